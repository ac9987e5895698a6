format_version: 1
title: IEEE Reliability Test System of 1979, 24 buses
kind: study
grid: case24_ieee_rts
failures: failures.csv
ccf: ccf.csv
profile: profile.csv

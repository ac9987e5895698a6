format_version: 1
title: Roy Billinton Test System, 6 buses
kind: study
grid: grid.m
failures: failures.csv
profile: ../ieee-rts/profile.csv

format_version: 1
title: IEEE 14-bus test system
kind: study
grid: case14
failures: failures.csv

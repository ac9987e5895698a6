format_version: 1
title: Two buses, two generators and one load, small enough to check by hand
kind: study
grid: grid.m
failures: failures.csv

format_version: 1
title: Five-bus example with an overloaded line and a low voltage
kind: study
grid: grid.m
failures: failures.csv
ccf: ccf.csv

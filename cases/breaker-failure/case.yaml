format_version: 1
title: Main, backup and breaker-failure protection in time
kind: esd
files: [model.yaml]

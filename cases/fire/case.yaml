format_version: 1
title: Fire with a sprinkler and an escape route
kind: event-tree
files: [model.yaml]

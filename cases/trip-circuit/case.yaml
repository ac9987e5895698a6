format_version: 1
title: Trip circuit with one CT, one relay and two breakers (also a protection scheme)
kind: event-tree
files: [model.yaml]

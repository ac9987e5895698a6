format_version: 1
title: Two engines and two generators, with a shared event
kind: fault-tree
files: [model.yaml]

format_version: 1
title: Line protection with two independent chains
kind: fault-tree
files: [model.yaml]

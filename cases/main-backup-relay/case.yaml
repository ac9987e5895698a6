format_version: 1
title: Line protection with a main and a backup relay
kind: fault-tree
files: [model.yaml]

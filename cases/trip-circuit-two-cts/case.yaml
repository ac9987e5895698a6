format_version: 1
title: The trip circuit with a second current transformer
kind: event-tree
files: [model.yaml]

format_version: 1
title: An overloaded conductor heats up while the operator reacts
kind: esd
files: [model.yaml]

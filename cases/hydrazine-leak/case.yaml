format_version: 1
title: Hydrazine leak on a spacecraft
kind: esd
files: [model.yaml]

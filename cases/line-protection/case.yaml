format_version: 1
title: Line protection with main and backup relays, false trips and priced redundancy
kind: protection
files: [scheme.yaml]

format_version: 1
title: Two rural feeders, with priced candidates of eight kinds
kind: plan
grid: grid.json
failures: failures.csv
damage: damage.csv
candidates: candidates.csv

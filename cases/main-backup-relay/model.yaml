format_version: 1
name: main-backup-relay
top: fault is not cleared

gates:
  fault is not cleared: {or: [breaker, current transformer, battery, wiring, both relays fail]}
  both relays fail: {and: [relay A, relay B]}

events:
  breaker: {lognormal: {median: 300e-6, error_factor: 3}}
  current transformer: {lognormal: {median: 30e-6, error_factor: 3}}
  battery: {lognormal: {median: 50e-6, error_factor: 3}}
  wiring: {lognormal: {median: 64e-6, error_factor: 3}}
  relay A: {lognormal: {median: 290e-6, error_factor: 3}}
  relay B: {lognormal: {median: 290e-6, error_factor: 3}}

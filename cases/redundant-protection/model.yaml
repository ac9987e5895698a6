format_version: 1
name: redundant-protection
top: fault is not cleared

gates:
  fault is not cleared: {or: [breaker, both chains fail]}
  both chains fail: {and: [chain A fails, chain B fails]}
  chain A fails: {or: [current transformer A, battery A, wiring A, relay A]}
  chain B fails: {or: [current transformer B, battery B, wiring B, relay B]}

events:
  breaker: {lognormal: {median: 300e-6, error_factor: 3}}
  current transformer A: {lognormal: {median: 30e-6, error_factor: 3}}
  battery A: {lognormal: {median: 50e-6, error_factor: 3}}
  wiring A: {lognormal: {median: 64e-6, error_factor: 3}}
  relay A: {lognormal: {median: 290e-6, error_factor: 3}}
  current transformer B: {lognormal: {median: 30e-6, error_factor: 3}}
  battery B: {lognormal: {median: 50e-6, error_factor: 3}}
  wiring B: {lognormal: {median: 64e-6, error_factor: 3}}
  relay B: {lognormal: {median: 290e-6, error_factor: 3}}

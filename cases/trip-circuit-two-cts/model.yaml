format_version: 1
name: trip-circuit-two-cts
initiator: fault

components:
  CT1: {probability: 0.03, label: current transformer 1}
  CT2: {probability: 0.03, label: current transformer 2}
  R: {probability: 0.02, label: relay}
  TC1: {probability: 0.04, label: trip coil 1}
  TC2: {probability: 0.04, label: trip coil 2}
  # A breaker that gets no trip signal has no node, and stays closed.
  CB1: {probability: 0.03, label: breaker 1, when_skipped: fails}
  CB2: {probability: 0.03, label: breaker 2, when_skipped: fails}

reductions:
  - end: CT1 fails and CT2 fails
  - end: R fails
  - end: TC1 fails and TC2 fails
  - {skip: CB1, when: TC1 fails}
  - {skip: CB2, when: TC2 fails}

outcomes:
  both_fail: CB1 fails and CB2 fails
  both_operate: CB1 operates and CB2 operates
  cb1_fails: CB1 fails
  cb1_operates: CB1 operates
  cb2_fails: CB2 fails
  cb2_operates: CB2 operates

format_version: 1
name: engine-generators
top: T

gates:
  T: {and: [no output 1, no output 2], label: No power from either generator}
  no output 1: {or: [E1, G1], label: No power from generator 1}
  no output 2: {or: [G2, no drive], label: No power from generator 2}
  no drive: {and: [E1, E2], label: Neither engine drives generator 2}

events:
  E1: {probability: 0.02, label: Engine 1 fails}
  E2: {probability: 0.02, label: Engine 2 fails}
  G1: {probability: 0.01, label: Generator 1 fails}
  G2: {probability: 0.01, label: Generator 2 fails}

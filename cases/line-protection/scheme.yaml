format_version: 1
name: line-protection

devices:
  CT: {kind: current_transformer, probability: 30e-6, false_trip_rate_per_year: 0.001}
  DC: {kind: battery, probability: 50e-6, label: station battery}
  wiring: {kind: wiring, probability: 64e-6, false_trip_rate_per_year: 0.002}
  main: {kind: relay, probability: 290e-6, needs: [CT, DC], false_trip_rate_per_year: 0.01}
  backup: {kind: relay, probability: 290e-6, needs: [CT, DC], false_trip_rate_per_year: 0.01}
  coil: {kind: trip_coil, probability: 120e-6, needs: (main or backup) and wiring and DC}
  CB: {kind: breaker, probability: 180e-6, needs: coil, false_trip_rate_per_year: 0.0005}

candidates:
  CT2: {duplicates: CT, cost: 9000}
  DC2: {duplicates: DC, cost: 25000}
  wiring2: {duplicates: wiring, cost: 4000}
  third_relay: {duplicates: backup, cost: 12000}
  coil2: {duplicates: coil, cost: 2500}
  CB2: {duplicates: CB, cost: 150000}

target: {outcome: fails_to_clear, at_most: 2.5e-4}

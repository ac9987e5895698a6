format_version: 1
name: breaker-failure
time_unit: ms

initiator: {name: fault, label: a fault on the line, frequency_per_year: 0.5, next: protections}

nodes:
  protections: {output_and: [main_fails, backup_fails]}
  main_fails: {gate: main_protection, yes: stop, no: main_trips}
  main_trips: {delay: 20, next: trip}
  backup_fails: {gate: backup_protection, yes: stop, no: backup_trips}
  backup_trips: {delay: 300, next: trip}
  trip: {input: or, next: breaker, otherwise: remote_trips}

  breaker:
    diagram: interruption
    exits: {opened: by_main, timed_out: bus_trip_fails}
  by_main: {test: main_trips, yes: cleared_by_main, no: cleared_by_backup}

  bus_trip_fails: {gate: breaker_failure_protection, yes: remote_trips, no: bus_trips}
  bus_trips: {delay: {uniform: {low: 40, high: 60}}, next: cleared_by_bus_trip}
  remote_trips: {delay: 800, next: cleared_remotely}

end_states:
  cleared_by_main: main protection opens the line
  cleared_by_backup: backup protection opens the line
  cleared_by_bus_trip: breaker-failure protection opens the bus
  cleared_remotely: the neighbouring stations open their lines

diagrams:
  interruption:
    label: the breaker against the breaker-failure timer
    initiator: {name: trip_signal, next: in_time}
    nodes:
      in_time: {race: clearing, against: timer, yes: opened, no: timed_out}
      clearing: {delay: {exponential: {mean: 40}}}
      timer: {delay: 100}
    end_states: [opened, timed_out]

fault_tree:
  gates:
    main_protection: {or: [main_relay, main_ct, battery]}
    backup_protection: {or: [backup_relay, backup_ct, battery]}
    breaker_failure_protection: {or: [breaker_failure_relay, battery]}
  events:
    main_relay: 0.02
    backup_relay: 0.02
    breaker_failure_relay: 0.02
    main_ct: 0.03
    backup_ct: 0.03
    battery: 1e-3

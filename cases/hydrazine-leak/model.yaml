format_version: 1
name: hydrazine-leak

initiator: {name: leak, label: hydrazine leaks, probability: 1e-2, next: not_isolated}

nodes:
  not_isolated:
    label: the leak is not isolated
    probability: 1e-4
    yes: critical_damage
    no: instruments_damaged
  instruments_damaged:
    label: scientific instruments are damaged
    probability: 1e-5
    yes: loss_of_science
    no: isolated
  critical_damage:
    label: equipment that flight depends on is damaged
    probability: 1e-4
    yes: loss_of_vehicle
    no: propellant_lost
  propellant_lost:
    label: too little propellant is left
    probability: 1e-4
    yes: loss_of_vehicle
    no: loss_of_equipment

end_states: [isolated, loss_of_science, loss_of_equipment, loss_of_vehicle]

format_version: 1
name: conductor-overload
time_unit: min

initiator: {name: overload, label: a parallel line trips, next: limit_first}

parameters:
  final_temperature: 130
  time_constant: 10

variables:
  temperature:
    label: of the conductor, in °C
    initial: 50
    derivative: (final_temperature - temperature) / time_constant

nodes:
  limit_first: {race: limit, against: operator, yes: overheated, no: relieved}
  limit: {boundary: {variable: temperature, above: 100}}
  operator:
    label: the operator reduces the flow
    delay: {exponential: {mean: 5}}

end_states: [relieved, overheated]

format_version: 1
name: fire
initiator: fire starts

components:
  spreads:
    label: the fire spreads quickly
    states: {yes: 0.1, no: rest}
  sprinkler:
    states: {fails: 0.3, operates: rest}
  escape:
    label: people can escape
    states: {no: 0.5, yes: rest}

reductions:
  - end: spreads no
  - end: sprinkler operates

outcomes:
  fatalities: spreads yes and sprinkler fails and escape no
  damage: spreads yes and sprinkler fails and escape yes
  controlled: spreads yes and sprinkler operates
  contained: spreads no

format_version: 1
name: every feature
label: Uses each key of the format
top: [trip fails, alarm]
mission_time_hours: 1000

gates:
  trip fails: {or: [vote, blocked, both, {and: [yes, {not: no}]}], label: Schütz öffnet nicht}
  vote: {atleast: 2, of: [s1, s2, s3]}
  blocked: {inhibit: surge, condition: on}
  both: {and: [pump 1, pump 2, in service]}
  alarm: {xor: [some, link, other]}
  some: {cardinality: [1, 2], of: [yes, no, wear]}
  link: {transfer: tested}

events:
  s1: q
  s2: q
  s3: {probability: q, label: Sensor 3}
  yes: 1e-3
  no: 2 %
  on: {uniform: {lower: 0.1, upper: 0.3}}
  surge: {exponential: {rate_per_year: 0.5}}
  pump 1: {repairable: {rate_per_hour: rate, repair_hours: 20, on_demand: 1e-3}}
  pump 2: {probability: {min: [0.5, {mul: [2, q]}]}}
  wear: {weibull: {scale_hours: 9000, shape: 1.5}}
  tested: {periodic_test: {rate_per_hour: 1e-5, interval_hours: 720, first_test_hours: 100}}
  in service: {house: true}
  other: {undeveloped: 1e-4}

common_cause_groups:
  sensors: {members: [s1, s2, s3], mgl: [0.1, 0.3]}
  flood: {members: [pump 1, pump 2], probability: 1e-5}

parameters:
  q: {lognormal: {median: 0.01, error_factor: 3}}
  rate: {value: 1e-4, label: From the maker}

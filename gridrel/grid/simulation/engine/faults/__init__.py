"""The consequences of sampled faults, taken from the fault response."""

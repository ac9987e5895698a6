from .bounds import bound_outcomes as bound_outcomes
from .linked import solve_as_gates as solve_as_gates

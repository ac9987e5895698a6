"""The load flows of all contingencies before corrective action, in batches."""

import numpy as np

from gridrel._core.arrays import IntArray
from gridrel._core.workers import Workers
from gridrel.grid.outage_state.uncorrected import UncorrectedFlows
from gridrel.grid.security.contingencies import Contingencies
from gridrel.grid.security.limits import FlowResults, FlowSummary, Limits, Violations

# A batch has about this many nodes in all its states, and takes about 0.1 s.
_NODES_PER_BATCH = 200_000


def split_into_batches(solver: UncorrectedFlows, states: IntArray) -> list[IntArray]:
    size = max(_NODES_PER_BATCH // len(solver.rows.row), 1)
    return np.split(states, range(size, len(states), size))


def solve_contingency_flows(
    solver: UncorrectedFlows, limits: Limits, contingencies: Contingencies, workers: Workers
) -> FlowResults:
    """Solve every state of `contingencies`. Only the summaries are kept, so that memory stays bounded."""

    def solve_batch(_: None, states: IntArray) -> FlowResults:
        is_out = contingencies.build_outage_masks(states)
        results = limits.summarize_flows(solver.solve_states(is_out), is_out)
        violations = results.violations._replace(state=states[results.violations.state])
        return results._replace(violations=violations, highest_state=states[results.highest_state])

    batches = split_into_batches(solver, np.arange(len(contingencies.members)))
    summaries, violations, highest, states = zip(
        *workers.map(solve_batch, None, batches, "Load flows"), strict=True
    )
    highest_value, highest_state = highest[0], states[0]
    for values, value_states in zip(highest[1:], states[1:], strict=True):
        highest_state = np.where(values > highest_value, value_states, highest_state)
        highest_value = np.maximum(values, highest_value)
    return FlowResults(
        FlowSummary._make(map(np.concatenate, zip(*summaries, strict=True))),
        Violations._make(map(np.concatenate, zip(*violations, strict=True))),
        highest_value,
        highest_state,
    )

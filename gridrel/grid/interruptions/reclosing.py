"""The reclosing operations onto permanent faults, which IEEE Std 1366 counts in MAIFI but not in MAIFI_E.

A breaker with n `reclose_attempts` opens and closes n times before it locks out. A temporary fault is gone at
the first attempt, so its one operation is the momentary event itself.
"""

from dataclasses import replace

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel.grid.network.switchgear import SwitchKind
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    Scenario,
    create_model_accumulator,
    merge_accumulators,
)
from gridrel.grid.response.islands import find_island_units, generate_island_records
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.records import accumulate_records, build_record_table
from gridrel.grid.response.solver.accumulator import Accumulator, Metric
from gridrel.grid.response.solver.arrays import FailureMode

# It exceeds every number of attempts. As a power of two, it cancels without a rounding error.
_OFFSET = 16.0


def append_operation_counts(model: ResponseModel, accumulator: Accumulator) -> Accumulator:
    """Return `accumulator` with one more metric: the momentary events plus the operations before lockout."""
    reclosed = _solve_active_faults(model)

    def append_column(name: str) -> FloatArray:
        metrics, faults = getattr(accumulator, name), getattr(reclosed, name)
        operations = _OFFSET * faults[:, Metric.INTERRUPTIONS] - faults[:, Metric.HOURS]
        return np.column_stack((metrics, metrics[:, Metric.MOMENTARY] + operations))

    return accumulator._replace(
        **{name: append_column(name) for name in ("loads", "total", "ideal", "excess")}
    )


def _solve_active_faults(model: ResponseModel) -> Accumulator:
    """Return the metrics of the active faults, with `_OFFSET` minus the number of attempts as the duration.

    The faults are solved as temporary ones with that reclosing time. A load returns with the first breaker
    that can supply it, which is then the one with the most attempts.
    """
    arrays, switchgear = model.arrays, model.graph.switchgear
    attempts = np.nan_to_num(switchgear.reclose_attempts) * (switchgear.kind == SwitchKind.BREAKER)
    if not attempts.any():
        return create_model_accumulator(arrays)
    sites = np.flatnonzero(arrays.sites.mode == FailureMode.ACTIVE)
    arrays = arrays._replace(
        grid=arrays.grid._replace(reclose_hours=_OFFSET - np.append(attempts, 0.0)[model.graph.switch]),
        sites=arrays.sites._replace(mode=np.full_like(arrays.sites.mode, FailureMode.TEMPORARY)),
        failures=arrays.failures._replace(repair_hours=np.full(len(model.owner), np.inf)),
        demand=arrays.demand._replace(momentary_hours=0.0),
    )
    accumulator = create_model_accumulator(arrays)
    EffectSolver(arrays).accumulate_sites(accumulator, sites)
    scenario = Scenario(arrays, sites, 1.0, model.series.root.steps)
    records = generate_island_records(replace(model, arrays=arrays), find_island_units(model)[0], [scenario])
    # An island that fails later does so after the lockout.
    table = build_record_table(record for record in records if not record.limit)
    merge_accumulators(accumulator, accumulate_records(arrays, table))
    return accumulator

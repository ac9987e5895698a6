"""Interruptions that are calculated outside the effect kernel: those of overloads and islands."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.kernels.references import create_reference
from gridrel.grid.response.effect_solver import create_model_accumulator
from gridrel.grid.response.model import ModelArrays
from gridrel.grid.response.solver.accumulator import Accumulator, accumulate_interruptions
from gridrel.grid.response.solver.arrays import NONE


class Record(NamedTuple):
    """Interruptions of one load by one failure. A negative `rate` cancels some that the kernel found."""

    load: int
    failure: int
    rate: float
    duration_hours: float
    power_mw: float
    # "switching", "reclosing", "repair" or "island".
    ended_by: str
    # "overload" or "island" if that limit causes the interruption.
    limit: str = ""
    stuck: str = ""
    failed_ties: str = ""
    # The name of the outage that the failure overlaps, and its failure index unless it is planned.
    during_outage_of: str = ""
    outage_failure: int = NONE
    # The kernel's index of the switch or group that `stuck` names.
    stuck_node: int = NONE


def build_record_table(records: Iterable[Record]) -> pd.DataFrame:
    dtypes = {
        key: {int: np.int64, float: float}.get(kind, object) for key, kind in Record.__annotations__.items()
    }
    return pd.DataFrame(list(records), columns=Record._fields).astype(dtypes)


def accumulate_records(arrays: ModelArrays, records: pd.DataFrame, column: str = "failure") -> Accumulator:
    """Return the metrics of `records`, attributed to the failures in `column`."""
    accumulator = create_model_accumulator(arrays)
    for stuck, rows in records.groupby("stuck_node"):
        load, failure, rate, hours, power_mw = (
            np.array(rows[key]) for key in ("load", column, "rate", "duration_hours", "power_mw")
        )
        is_repair = np.array(rows["ended_by"] == "repair")
        # The kernel adds to `ideal` by failure. With a stuck switch, that sum is the switch's excess.
        target = (
            accumulator if stuck == NONE else accumulator._replace(ideal=np.zeros_like(accumulator.ideal))
        )
        references = create_reference(arrays.demand), create_reference(target)
        accumulate_interruptions(load, failure, rate, hours, power_mw, is_repair, *references)
        if stuck != NONE:
            accumulator.excess[stuck] += target.ideal.sum(axis=0)
    return accumulator

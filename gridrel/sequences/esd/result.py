"""The result of an event sequence diagram."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridrel._core.lazy import pd
from gridrel._core.result import Result
from gridrel.sequences.esd.model import EventSequenceDiagram

Row = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class EsdResult(Result):
    """The end states and sequences of an event sequence diagram, from `analyze_esd`.

    Its tables are:

    - `end_states`: the probability given the initiator, and the absolute probability or the frequency.
    - `sequences`: depth first, with `yes` before `no`. An exact list follows a loop until it starts over, and
      ends there with "(repeats from NODE)". A simulation lists the sequences that it followed.
    - `levels`: for each use of a lower diagram, its `entries` per history, and each end state's probability
      and mean time given an entry. "(unfinished)" is the fraction in which the diagram above ended first.
    - `end_state_cut_sets`, `sequence_cut_sets`, `importance`, `component_importance`, `group_importance`:
      on request, if no time passes.
    - `fault_trees`: the exact probability of each linked gate on its own.
    - `events`: how often a history takes each exit of each node, on average.
    - `times`, `time_distribution`: statistics and the distribution function of the time to each end state.

    Simulated values have their confidence interval as `lower` and `upper`.

    Attributes:
        diagram: The model that was analyzed.
        histories: How many were simulated. It is None where the result is exact.
        seed: That of the simulation, or None.
        confidence: The level of `intervals`, or None.
        time_unit: That of all times. It is empty where no time passes.
        times: The sorted times at which histories came to each end state, as many as its probability times
            `histories`. The table "times" also covers end states that are too rare for that.
        warnings: Warnings about the model and the results.
        exact_end_states: The end states whose probability depends on no sampled time or branch.
        branch_threshold: Discrete branches at least this probable were followed exactly. It is None where the
            result is exact, or where all branches were sampled.
    """

    format_name = "gridrel-esd"

    diagram: EventSequenceDiagram
    histories: int | None
    seed: int | None
    confidence: float | None
    time_unit: str
    times: Mapping[str, np.ndarray]
    warnings: tuple[str, ...]
    _rows: Mapping[str, list[Row]]
    exact_end_states: tuple[str, ...] = ()
    branch_threshold: float | None = None

    def __repr__(self) -> str:
        return f"<EsdResult {self.diagram.name!r}: {self.end_states}>"

    @property
    def end_states(self) -> dict[str, float]:
        """The probability of each end state, given the initiating event."""
        return self._get_end_state_column("probability") or {}

    @property
    def intervals(self) -> dict[str, tuple[float, float]] | None:
        """The confidence interval of each of `end_states`, where they were simulated."""
        if self.histories is None:
            return None
        return {row["end_state"]: (row["lower"], row["upper"]) for row in self._rows["end_states"]}

    @property
    def absolute_end_states(self) -> dict[str, float] | None:
        """`end_states` times the probability of the initiating event, where it has one."""
        return self._get_end_state_column("absolute_probability")

    @property
    def frequencies_per_year(self) -> dict[str, float] | None:
        """How often each end state comes about, where the initiating event has a frequency."""
        return self._get_end_state_column("frequency_per_year")

    def rows(self, table: str) -> list[Row]:
        """Return one of the `tables()` as plain rows, which need no pandas."""
        return self._rows.get(table, [])

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: pd.DataFrame(rows) for name, rows in self._rows.items() if rows}

    def _get_end_state_column(self, column: str) -> dict[str, float] | None:
        return {row["end_state"]: row[column] for row in self._rows["end_states"] if column in row} or None

    def _build_content(self) -> Mapping[str, Any]:
        initiator = self.diagram.initiator
        return {
            "name": self.diagram.name,
            "initiator": initiator.name,
            "initiator_probability": initiator.probability,
            "frequency_per_year": initiator.frequency_per_year,
            "method": "exact" if self.histories is None else "simulation",
            "histories": self.histories,
            "seed": self.seed,
            "confidence": self.confidence,
            "time_unit": self.time_unit or None,
            "end_states": self.end_states,
            "intervals": self.intervals,
            "exact_end_states": self.exact_end_states,
            "branch_threshold": self.branch_threshold,
            "absolute_end_states": self.absolute_end_states,
            "frequencies_per_year": self.frequencies_per_year,
            **{name: rows for name, rows in self._rows.items() if name != "end_states"},
        }

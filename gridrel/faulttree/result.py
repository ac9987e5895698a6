"""Results of a fault tree analysis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gridrel._core.lazy import pd
from gridrel._core.result import Result
from gridrel._core.text import format_quoted_names
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import InputError, LimitError, format_suggestion
from gridrel.faulttree.bdd.families import EventSets
from gridrel.faulttree.bdd.importance import Importance
from gridrel.faulttree.bdd.inclusion_exclusion import Bound
from gridrel.faulttree.measures.over_time import Jump, TimePoint
from gridrel.faulttree.metric import Contribution, GroupImportance
from gridrel.faulttree.model import FaultTree
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.faulttree.uncertainty import SweepPoint, Uncertainty, VarianceShare

_MAX_GATES_WITH_PROBABILITIES = 500
_NODE_LIMIT_FOR_GATES = 2_000_000
_FAMILY_FIELDS = ("cut_sets", "path_sets", "prime_implicants")
_METRIC_FIELDS = ("probability", "lower", "upper", "rare_event", "mcub", "coherent")
_MOMENT_COLUMNS = ("figure", "method", "value", "lower", "upper")
_FREQUENCY_FIELDS = ("frequency_per_year", "pfh", "mean_duration_hours", "importance_basis")


@dataclass(frozen=True)
class TopEventResult:
    """The results of one top event.

    `lower` and `upper` equal `probability` unless some events have none. Those count as 0 elsewhere.

    They also differ where `truncated` is true: the tree was over the node limit, and `probability` is an
    estimate within them. `fixed_flags` are the events of probability 0 or 1 that were fixed as house events
    are. Their importance is NaN where it was not computed.

    `rare_event` and `mcub` are over the cut sets within the limits that `cut_sets` states. What was not asked
    for, or was over a limit that a warning names, is None or empty.

    `importance_basis` names what `events`, `components`, `groups` and `cut_set_contributions` refer to:
    "probability", "average_unavailability" or "frequency". `frequency_per_year` is the mean over the mission.
    It leaves out the cut sets in which no event has a rate, whose probability is `probability_without_rate`.

    `probability` is at the mission time, and `average_unavailability` is its mean over the mission. Without a
    mission time, `frequency_per_year` and `mean_duration_hours` are those of the steady state. `over_time` is
    the probability against time, and `at_tests` that just `before` and `after` each test.

    `cut_sets`, `path_sets` and `prime_implicants` each have a `count`, the counts `by_order`, and the most
    probable sets as `listed`. `coherent` is true if no event reaches the top negated. `uncertainty` has the
    exact moments, the `shares` of the variance, and `sampled` values with 95 % intervals. `sweep` has the
    mean and variance for each of `error_factors`.
    """

    name: str
    probability: float
    lower: float
    upper: float
    coherent: bool
    events: tuple[Importance, ...] = field(repr=False)
    rare_event: float | None = None
    mcub: float | None = None
    inclusion_exclusion: tuple[Bound, ...] = field(default=(), repr=False)
    cut_sets: EventSets | None = field(default=None, repr=False)
    path_sets: EventSets | None = field(default=None, repr=False)
    prime_implicants: EventSets | None = field(default=None, repr=False)
    structure_function: str | None = field(default=None, repr=False)
    disjoint_products: str | None = field(default=None, repr=False)
    over_time: tuple[TimePoint, ...] = field(default=(), repr=False)
    uncertainty: Uncertainty | None = field(default=None, repr=False)
    sweep: tuple[SweepPoint, ...] = field(default=(), repr=False)
    average_unavailability: float | None = None
    at_tests: tuple[Jump, ...] = field(default=(), repr=False)
    truncated: bool = False
    fixed_flags: tuple[str, ...] = field(default=(), repr=False)
    frequency_per_year: float | None = None
    mean_duration_hours: float | None = None
    probability_without_rate: float | None = field(default=None, repr=False)
    frequency_uncertainty: Uncertainty | None = field(default=None, repr=False)
    importance_basis: str = field(default="probability", repr=False)
    components: tuple[GroupImportance, ...] = field(default=(), repr=False)
    groups: tuple[GroupImportance, ...] = field(default=(), repr=False)
    cut_set_contributions: tuple[Contribution, ...] = field(default=(), repr=False)

    @property
    def pfh(self) -> float | None:
        """The mean frequency per hour, which IEC 61508 calls PFH."""
        return None if self.frequency_per_year is None else self.frequency_per_year / HOURS_PER_YEAR

    def to_dict(self) -> dict[str, Any]:
        content = {name: _serialize_value(value) for name, value in vars(self).items()}
        return {**content, "pfh": self.pfh, "cut_sets_by_order": self.cut_sets and self.cut_sets.by_order}


@dataclass(frozen=True, repr=False)
class FaultTreeResult(Result):
    """The analysis of a fault tree. `result[name]` is one top event, and `result.top` the only one.

    `mission_time_hours` is None where no result depends on time. `labels` and `event_probabilities` cover
    each event, also those that were added for common causes and priority ANDs. `stands_for` gives the
    members or the gate that each added event represents. `initiator_frequencies` are per year.
    """

    format_name = "gridrel-fault-tree"

    tree: FaultTree
    top_events: tuple[TopEventResult, ...]
    mission_time_hours: float | None
    labels: Mapping[str, str]
    warnings: Sequence[str]
    event_probabilities: Mapping[str, float] = field(default_factory=dict)
    stands_for: Mapping[str, Sequence[str]] = field(default_factory=dict)
    initiator_frequencies: Mapping[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> TopEventResult:
        for top in self.top_events:
            if top.name == name:
                return top
        hint = format_suggestion(str(name), (top.name for top in self.top_events))
        raise KeyError(f"{name!r} is not among the top events that were analyzed.{hint}")

    def __repr__(self) -> str:
        probabilities = ", ".join(f"{top.name!r}: {top.probability:.6g}" for top in self.top_events)
        return f"<FaultTreeResult {probabilities}>"

    @property
    def top(self) -> TopEventResult:
        if len(self.top_events) > 1:
            names = format_quoted_names([top.name for top in self.top_events])
            raise InputError(f"there are several top events: {names}. Choose one, as in result[name].")
        return self.top_events[0]

    @cached_property
    def gate_probabilities(self) -> dict[str, float]:
        """The probability of each gate, computed on first use.

        It is empty for a tree of over 500 gates, or whose gates have large diagrams.
        """
        names = [gate.name for gate in self.tree.gates_below(top.name for top in self.top_events)][::-1]
        if len(names) > _MAX_GATES_WITH_PROBABILITIES:
            return {}
        hours = self.mission_time_hours
        try:
            diagram = Diagram(self.tree, names, mission_time_hours=hours, node_limit=_NODE_LIMIT_FOR_GATES)
            return {name: diagram.compute_probability(diagram[name]) for name in names}
        except LimitError:
            return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        tables, by_top = {}, {top.name: self._build_rows(top) for top in self.top_events}
        for name, (columns, _) in by_top[self.top_events[0].name].items():
            rows = [(top, *row) for top, top_tables in by_top.items() for row in top_tables[name][1]]
            if rows or name in ("events", "cut_sets"):
                tables[name] = pd.DataFrame(rows, columns=["top_event", *columns])
        return tables

    def _build_rows(self, top: TopEventResult) -> dict[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]:
        """Return the columns and rows that one top event contributes to each table."""
        sets, uncertainty = top.cut_sets, top.uncertainty or Uncertainty()
        cut_set_limits = (sets.count, sets.max_order, sets.cutoff) if sets else (None,) * 3
        formulas = {"structure_function": top.structure_function, "disjoint_products": top.disjoint_products}
        return {
            "top_events": (
                (
                    *_METRIC_FIELDS,
                    "cut_sets",
                    "max_order",
                    "cutoff",
                    "mission_time_hours",
                    "average_unavailability",
                    "truncated",
                    *_FREQUENCY_FIELDS,
                ),
                [
                    (
                        *(getattr(top, name) for name in _METRIC_FIELDS),
                        *cut_set_limits,
                        self.mission_time_hours,
                        top.average_unavailability,
                        top.truncated,
                        *(getattr(top, name) for name in _FREQUENCY_FIELDS),
                    )
                ],
            ),
            "events": (
                ("event", "label", *Importance._fields[1:]),
                [(measures.event, self.labels[measures.event], *measures[1:]) for measures in top.events],
            ),
            "components": (GroupImportance._fields, top.components),
            "groups": (GroupImportance._fields, top.groups),
            "cut_set_contributions": (Contribution._fields, top.cut_set_contributions),
            **{name: _build_family_rows(getattr(top, name)) for name in _FAMILY_FIELDS},
            "cut_sets_by_order": (("order", "cut_sets"), enumerate(sets.by_order if sets else (), 1)),
            "inclusion_exclusion": (Bound._fields, top.inclusion_exclusion),
            "formulas": (("form", "text"), [item for item in formulas.items() if item[1]]),
            "over_time": (TimePoint._fields, top.over_time),
            "at_tests": (Jump._fields, top.at_tests),
            "uncertainty": (_MOMENT_COLUMNS, _build_moment_rows(uncertainty)),
            "frequency_uncertainty": (
                _MOMENT_COLUMNS,
                _build_moment_rows(top.frequency_uncertainty or Uncertainty()),
            ),
            "variance_shares": (VarianceShare._fields, uncertainty.shares),
            "error_factor_sweep": (SweepPoint._fields, top.sweep),
        }

    def _build_content(self) -> Mapping[str, Any]:
        return {
            "name": self.tree.name,
            "mission_time_hours": self.mission_time_hours,
            "top_events": [top.to_dict() for top in self.top_events],
        }


def _build_moment_rows(uncertainty: Uncertainty) -> list[Sequence[Any]]:
    moments = uncertainty.get_exact_moments().items()
    rows: list[Sequence[Any]] = [
        (name, "exact", value, value, value) for name, value in moments if value is not None
    ]
    if sampled := uncertainty.sampled:
        estimates = {"mean": sampled.mean, "variance": sampled.variance}
        estimates |= {f"percentile_{percent}": estimate for percent, estimate in sampled.percentiles.items()}
        rows += [(name, "sampled", *estimate) for name, estimate in estimates.items()]
    return rows


def _build_family_rows(sets: EventSets | None) -> tuple[Sequence[str], list[Sequence[Any]]]:
    columns = ("events", "order", "probability", "sets_in_all", "max_order", "cutoff")
    if sets is None:
        return columns, []
    limits = (sets.count, sets.max_order, sets.cutoff)
    return columns, [
        (event_set.events, len(event_set.events), event_set.probability, *limits) for event_set in sets.listed
    ]


def _serialize_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return [row if isinstance(row, str) else row._asdict() for row in value]
    return value.to_dict() if isinstance(value, EventSets | Uncertainty) else value

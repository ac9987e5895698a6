"""The result of an event tree."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from gridrel._core.estimates import Interval
from gridrel._core.lazy import pd
from gridrel._core.result import Result
from gridrel.errors import CodedWarning
from gridrel.sequences.eventtree.model import CONSEQUENCE_PREFIX, EventTree
from gridrel.sequences.eventtree.paths import PathList

if TYPE_CHECKING:
    from gridrel.faulttree.bdd.families import EventSets
    from gridrel.faulttree.bdd.importance import Importance
    from gridrel.faulttree.metric import GroupImportance
    from gridrel.faulttree.uncertainty import Uncertainty

Row = dict[str, Any]


def format_count(count: int) -> str:
    return f"{count:,}" if count < 10**21 else f"{Decimal(count):.3e}"


@dataclass(frozen=True)
class SequenceCutSets:
    """For each outcome and each listed path, the smallest sets of failures that alone bring it about."""

    outcomes: dict[str, EventSets]
    paths: tuple[EventSets, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "outcomes": {name: sets.to_dict() for name, sets in self.outcomes.items()},
            "paths": [sets.to_dict() for sets in self.paths],
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        def build_table(key: str, families: dict[Any, EventSets]) -> pd.DataFrame:
            rows = [
                (
                    owner,
                    cut_set.events,
                    len(cut_set.events),
                    cut_set.probability,
                    sets.count,
                    sets.max_order,
                    sets.cutoff,
                )
                for owner, sets in families.items()
                for cut_set in sets.listed
            ]
            columns = [key, "events", "order", "probability", f"cut_sets_of_{key}", "max_order", "cutoff"]
            return pd.DataFrame(rows, columns=columns)

        return {
            "outcome_cut_sets": build_table("outcome", self.outcomes),
            "path_cut_sets": build_table("path", dict(enumerate(self.paths))),
        }


@dataclass
class OutcomeSolution:
    """A solver's results, as `EventTreeResult` describes them. Consequences are among the outcomes."""

    outcomes: dict[str, float]
    paths: list[float] = field(default_factory=list)
    warnings: list[CodedWarning] = field(default_factory=list)
    cut_sets: SequenceCutSets | None = None
    bounds: dict[str, Interval] = field(default_factory=dict)
    phases: dict[str, dict[str, float]] = field(default_factory=dict)
    importance: dict[str, tuple[Importance, ...]] = field(default_factory=dict)
    uncertainty: dict[str, Uncertainty] = field(default_factory=dict)
    frequency_uncertainty: dict[str, Uncertainty] = field(default_factory=dict)
    component_importance: dict[str, tuple[GroupImportance, ...]] = field(default_factory=dict)
    group_importance: dict[str, tuple[GroupImportance, ...]] = field(default_factory=dict)
    initiators: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class EventTreeResult(Result):
    """The outcomes and paths of an event tree, from `analyze_event_tree`.

    Where a mapping goes by outcome, a consequence stands in it too, as "consequence:NAME".

    Attributes:
        tree: The model that was analyzed.
        outcomes: The probability of each, given the initiating event, or any of several.
        path_count: The number of paths, or None where they could not be counted.
        paths: Each with its steps, probability and outcomes, or None where they were not listed.
        cut_sets: Those of each outcome and path, or None if they were not computed.
        warnings: Warnings about the model and the results.
        consequences: The probability of each.
        bounds: By outcome, proven bounds where a probability is not exact: events have no data, or the
            decision diagram is over its limit.
        phases: By phase, the probability of each outcome if the initiating event comes in that phase.
        importance: By outcome and on request, the importance of each failure that it depends on.
        uncertainty: By outcome, the moments and percentiles of its probability, where that is uncertain.
        frequency_uncertainty: The same of its frequency per year.
        component_importance: By outcome, the importance of each component, with all its events together.
        group_importance: By outcome, the importance of each group of events.
        initiators: By each of the tree's `initiators`, the probability of each outcome given that one.
    """

    format_name = "gridrel-event-tree"

    tree: EventTree
    outcomes: dict[str, float]
    path_count: int | None
    paths: PathList | None
    cut_sets: SequenceCutSets | None
    warnings: tuple[str, ...]
    consequences: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, Interval] = field(default_factory=dict)
    phases: dict[str, dict[str, float]] = field(default_factory=dict)
    importance: dict[str, tuple[Importance, ...]] = field(default_factory=dict)
    uncertainty: dict[str, Uncertainty] = field(default_factory=dict)
    frequency_uncertainty: dict[str, Uncertainty] = field(default_factory=dict)
    component_importance: dict[str, tuple[GroupImportance, ...]] = field(default_factory=dict)
    group_importance: dict[str, tuple[GroupImportance, ...]] = field(default_factory=dict)
    initiators: dict[str, dict[str, float]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<EventTreeResult {self.tree.name!r}: {self.outcomes}>"

    @property
    def frequencies_per_year(self) -> dict[str, float] | None:
        """How often each outcome comes about, where the initiating event has a frequency."""
        return self._to_frequencies(self.outcomes)

    @property
    def consequence_frequencies_per_year(self) -> dict[str, float] | None:
        """How often each consequence comes about, where the initiating event has a frequency."""
        return self._to_frequencies(self.consequences)

    def _to_frequencies(self, probabilities: Mapping[str, float]) -> dict[str, float] | None:
        frequency = self.tree.point_frequency_per_year
        return None if frequency is None else {name: frequency * p for name, p in probabilities.items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        frequency = self.tree.point_frequency_per_year
        outcomes = list(self._iter_probability_rows("outcome", self.outcomes))
        tables = {
            "outcomes": pd.DataFrame(outcomes, columns=None if outcomes else ["outcome", "probability"])
        }
        if self.paths is not None:
            tables["paths"] = self.paths.to_frame()
        if frequency is not None:
            for table in tables.values():
                table["frequency_per_year"] = table["probability"] * frequency
        optional_rows = {
            "consequences": self._iter_probability_rows("consequence", self.consequences, CONSEQUENCE_PREFIX),
            "phases": self._iter_phase_rows(),
            "initiators": self.iter_initiator_rows(),
            **{
                key: [{"outcome": name, **row} for name, rows in by_outcome.items() for row in rows]
                for key, by_outcome in self.serialize_importance().items()
            },
            "uncertainty": self._iter_uncertainty_rows(),
            "variance_shares": (
                {"outcome": name, **row._asdict()}
                for name, item in self.uncertainty.items()
                for row in item.shares
            ),
        }
        tables |= {name: pd.DataFrame(rows) for name, item in optional_rows.items() if (rows := list(item))}
        if frequency is not None and "consequences" in tables:
            tables["consequences"]["frequency_per_year"] = tables["consequences"]["probability"] * frequency
        if self.cut_sets is not None:
            tables |= self.cut_sets.tables()
        return tables

    def iter_initiator_rows(self) -> Iterator[Row]:
        """Yield the probability of each outcome given each initiator, and the frequency that this adds."""
        for initiator in self.tree.initiators if self.initiators else ():
            frequency = initiator.point_frequency_per_year
            for name, probability in self.initiators[initiator.name].items():
                yield {
                    "initiator": initiator.name,
                    "initiator_frequency_per_year": frequency,
                    "outcome": name,
                    "probability": probability,
                    "frequency_per_year": frequency * probability,
                }

    def serialize_importance(self) -> dict[str, dict[str, list[Row]]]:
        """Return the rankings of failures, of components and of groups, as plain rows by outcome."""
        return {
            key: {name: [row._asdict() for row in rows] for name, rows in getattr(self, key).items()}
            for key in ("importance", "component_importance", "group_importance")
        }

    def _iter_probability_rows(
        self, key: str, probabilities: Mapping[str, float], prefix: str = ""
    ) -> Iterator[Row]:
        for name, probability in probabilities.items():
            bounds = self.bounds[prefix + name]._asdict() if self.bounds else {}
            yield {key: name, "probability": probability, **bounds}

    def _iter_phase_rows(self) -> Iterator[Row]:
        frequency = self.tree.point_frequency_per_year
        for phase in self.tree.phases if self.phases else ():
            for name, probability in self.phases[phase.name].items():
                row: Row = {
                    "phase": phase.name,
                    "time_fraction": phase.time_fraction,
                    "outcome": name,
                    "probability": probability,
                }
                if frequency is not None:
                    row["frequency_per_year"] = frequency * phase.time_fraction * probability
                yield row

    def _iter_uncertainty_rows(self) -> Iterator[Row]:
        for quantity, by_outcome in (
            ("probability", self.uncertainty),
            ("frequency_per_year", self.frequency_uncertainty),
        ):
            for name, uncertainty in by_outcome.items():
                exact = uncertainty.get_exact_moments().items()
                records = [
                    (statistic, "exact", value, value, value)
                    for statistic, value in exact
                    if value is not None
                ]
                if sampled := uncertainty.sampled:
                    estimates = {"mean": sampled.mean, "variance": sampled.variance}
                    estimates |= {
                        f"percentile_{percent}": estimate for percent, estimate in sampled.percentiles.items()
                    }
                    records += [
                        (statistic, "sampled", *estimate) for statistic, estimate in estimates.items()
                    ]
                for record in records:
                    cells = zip(("figure", "method", "value", "lower", "upper"), record, strict=True)
                    yield {"outcome": name, "quantity": quantity, **dict(cells)}

    def _build_content(self) -> Mapping[str, Any]:
        frequency = self.tree.point_frequency_per_year
        paths = []
        for path in self.paths or ():
            row = {
                "path": path.number,
                "events": path.events,
                "probability": path.probability,
                "outcomes": path.outcomes,
            }
            if frequency is not None:
                row["frequency_per_year"] = frequency * path.probability
            paths.append(row)
        return {
            "name": self.tree.name,
            "initiator": self.tree.initiator,
            "frequency_per_year": frequency,
            "outcomes": self.outcomes,
            "frequencies_per_year": self.frequencies_per_year,
            "path_count": self.path_count,
            "paths": paths,
            "cut_sets": None if self.cut_sets is None else self.cut_sets.to_dict(),
            "consequences": self.consequences,
            "consequence_frequencies_per_year": self.consequence_frequencies_per_year,
            "bounds": self.bounds,
            "phases": [
                {
                    "phase": phase.name,
                    "time_fraction": phase.time_fraction,
                    "outcomes": self.phases[phase.name],
                }
                for phase in self.tree.phases
                if self.phases
            ],
            "initiators": list(self.iter_initiator_rows()),
            **self.serialize_importance(),
            "uncertainty": {name: uncertainty.to_dict() for name, uncertainty in self.uncertainty.items()},
            "frequency_uncertainty": {
                name: uncertainty.to_dict() for name, uncertainty in self.frequency_uncertainty.items()
            },
        }

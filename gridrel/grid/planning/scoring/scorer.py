"""`Scorer`: the yearly metrics of a schedule, as a sum of terms that each depend on few candidates."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray

# By candidate index: the year from whose start it is in service.
type Schedule = Mapping[int, int]

# The first rows of an array of metrics by year: the objective's index and the interruption cost.
INDEX, COST = 0, 1
# The runtime of one look-up and of one evaluation of a term in Python.
_LOOKUP_RUNTIME, TERM_RUNTIME = 3e-5, 1e-4


@dataclass
class RuntimeMeter:
    """The estimated runtime so far, in seconds. It is counted, so every run gives the same plan."""

    total: float = 0.0
    evaluation_count: int = 0

    def add_evaluation(self, runtime: float) -> None:
        self.total += runtime
        self.evaluation_count += 1


class CandidateClasses(NamedTuple):
    """The candidates that the search treats specially."""

    # Their benefit needs a switch, as a tie's does.
    enablers: frozenset[int]
    # They may relieve a limit, which screening ignores.
    adds_capacity: frozenset[int]
    # Renewals and spares, whose effects add up.
    asset_changes: frozenset[int]
    # Their effect depends on their age.
    dated: frozenset[int]


class Term(ABC):
    """A part of the metrics on which only `candidates` have an effect."""

    def __init__(self, candidates: frozenset[int], runtime: float, meter: RuntimeMeter) -> None:
        """`runtime` estimates the runtime of evaluating a new selection."""
        self.candidates, self.runtime, self.meter = candidates, runtime, meter
        self._cache: dict[frozenset[tuple[int, int]], FloatArray] = {}

    def evaluate_schedule(self, schedule: Schedule) -> FloatArray:
        """Return the metrics by row and year. The caller must not modify them."""
        key = frozenset((index, schedule[index]) for index in self.candidates.intersection(schedule))
        self.meter.total += _LOOKUP_RUNTIME
        if key not in self._cache:
            self.meter.total += TERM_RUNTIME
            self._cache[key] = self.calculate_metrics(dict(key))
        return self._cache[key]

    @abstractmethod
    def calculate_metrics(self, schedule: Schedule) -> FloatArray:
        """Return the metrics for `schedule`, which holds only members of `candidates`."""

    def calculate_event_metrics(
        self, schedule: Schedule, discount: FloatArray
    ) -> tuple[list[str], FloatArray]:
        """Return event names, and the discounted metrics by row and name. "" stands for no single event."""
        return [""], (self.evaluate_schedule(schedule) @ discount)[:, None]

    def calculate_max_reduction(self, schedule: Schedule) -> FloatArray:
        """Return, by year, an upper limit on what further candidates can subtract from the index."""
        return np.asarray(self.evaluate_schedule(schedule)[INDEX])


class Scorer:
    """Sums terms. `fine_terms` have the same sum as `terms`, and are split by the asset that is changed."""

    def __init__(
        self, terms: Sequence[Term], fine_terms: Sequence[Term], asset_changes: frozenset[int]
    ) -> None:
        self.terms, self.fine_terms, self._asset_changes = terms, fine_terms, asset_changes
        self._terms_by_candidate, self._fine_terms_by_candidate = map(_index_terms, (terms, fine_terms))

    @property
    def is_additive(self) -> bool:
        """Whether a renewal or a spare is evaluated without solving any fault again."""
        return bool(self._asset_changes)

    def evaluate_schedule(self, schedule: Schedule) -> FloatArray:
        return np.asarray(np.sum([term.evaluate_schedule(schedule) for term in self.terms], axis=0))

    def find_terms(self, candidates: Iterable[int]) -> list[Term]:
        """Return the terms that `candidates` affect."""
        indices = sorted(candidates)
        is_fine = self._asset_changes.issuperset(indices)
        terms = self._fine_terms_by_candidate if is_fine else self._terms_by_candidate
        return list(dict.fromkeys(term for index in indices for term in terms[index]))

    def find_changed_terms(self, before: Schedule, after: Schedule) -> list[Term]:
        return self.find_terms({index for index, _ in before.items() ^ after.items()})

    def calculate_change(self, before: Schedule, after: Schedule) -> FloatArray | float:
        """Return the metrics of `after` minus those of `before`."""
        return sum(
            (
                term.evaluate_schedule(after) - term.evaluate_schedule(before)
                for term in self.find_changed_terms(before, after)
            ),
            0.0,
        )


def _index_terms(terms: Sequence[Term]) -> dict[int, list[Term]]:
    terms_by_candidate = defaultdict(list)
    for term in terms:
        for index in term.candidates:
            terms_by_candidate[index].append(term)
    return terms_by_candidate


def split_into_periods(schedule: Schedule, year_count: int) -> list[tuple[frozenset[int], int, int]]:
    """Return the periods in which nothing is built: the candidates in service, the start and the stop."""
    starts = sorted({0, *schedule.values()})
    return [
        (frozenset(index for index, year in schedule.items() if year <= start), start, stop)
        for start, stop in zip(starts, [*starts[1:], year_count], strict=True)
    ]

"""The constraints on a schedule, and the order of preference among schedules."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray
from gridrel.grid.candidate import Candidate
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.scoring.scorer import INDEX, Schedule

# Relative differences below this are rounding errors.
TOLERANCE = 1e-10


class Plan(NamedTuple):
    """A schedule with its metrics. A lower `loss` is better, and then a lower `present_cost`."""

    schedule: Schedule
    metrics: FloatArray
    loss: float
    present_cost: float


class Problem:
    """What to minimise, and within which limits.

    The loss is the discounted index. For the net present value it includes the present cost of the projects,
    and with a target it counts only the excess over the target.
    """

    def __init__(
        self, candidates: Sequence[Candidate], options: PlanOptions, baseline: FloatArray, is_dynamic: bool
    ) -> None:
        """`baseline` has the metrics of the empty schedule, and `is_dynamic` is true if years differ."""
        self.candidate_count, self.year_count, self.target = (
            len(candidates),
            options.year_count,
            options.target,
        )
        self.counts_cost = options.objective == "npv"
        self.budget, self.yearly_budget, self.max_projects = (
            math.inf if limit is None else limit * (1 + 1e-12)
            for limit in (options.budget, options.yearly_budget, options.max_projects)
        )
        self.discount = (1 + options.discount) ** -np.arange(self.year_count, dtype=float)
        self.capital: list[float] = np.nan_to_num(
            [candidate.cost for candidate in candidates], nan=1.0
        ).tolist()
        # By candidate and year of construction.
        self.present_costs = calculate_present_costs(
            candidates, self.capital, options.discount, self.year_count
        )
        # If all years are alike, a project that is worth building is best built at once.
        self.build_year_count = self.year_count if is_dynamic or options.yearly_budget is not None else 1
        self.min_present_costs = self.present_costs[:, : self.build_year_count].min(axis=1).tolist()
        index_by_name = {candidate.name: index for index, candidate in enumerate(candidates)}
        self.requires = [{index_by_name[name] for name in candidate.requires} for candidate in candidates]
        self.excludes = [{index_by_name[name] for name in candidate.excludes} for candidate in candidates]
        self._order_duplicates(candidates)
        self.baseline = baseline
        self.scale = float(baseline[INDEX] @ self.discount) or 1.0
        self._target_margin = TOLERANCE * float(baseline[INDEX].max())

    def create_plan(self, schedule: Schedule, metrics: FloatArray) -> Plan:
        present_cost = math.fsum(self.present_costs[index, year] for index, year in schedule.items())
        loss = float(self.calculate_losses(metrics[INDEX]).sum()) + self.counts_cost * present_cost
        return Plan(schedule, metrics, loss, present_cost)

    def calculate_losses(self, index_values: FloatArray) -> FloatArray:
        """Return the discounted loss of each year, without the costs of the projects."""
        if self.target is not None:
            excess = index_values - self.target
            index_values = np.where(excess > self._target_margin, excess, 0.0)
        return np.asarray(index_values * self.discount)

    def is_better(self, plan: Plan, other: Plan) -> bool:
        if abs(plan.loss - other.loss) > TOLERANCE * self.scale:
            return plan.loss < other.loss
        if not math.isclose(plan.present_cost, other.present_cost, rel_tol=TOLERANCE):
            return plan.present_cost < other.present_cost
        return len(plan.schedule) < len(other.schedule)

    def calculate_size(self, indices: Sequence[int]) -> float:
        """Return how much of the scarce resource `indices` use, for ranking them by gain per size."""
        if self.max_projects < math.inf and self.budget == self.yearly_budget == math.inf:
            return len(indices)
        if self.counts_cost and self.budget == self.yearly_budget == math.inf:
            return 1.0
        return max(sum(self.capital[index] for index in indices), 1e-100)

    def is_admissible(self, selection: Iterable[int]) -> bool:
        """Return whether `selection` keeps the exclusions, the total budget and the number of projects."""
        members = set(selection)
        capital = [self.capital[index] for index in members]
        return (
            len(members) <= self.max_projects
            and sum(capital) <= min(self.budget, self.yearly_budget * self.year_count)
            and max(capital, default=0.0) <= self.yearly_budget
            and all(self.excludes[index].isdisjoint(members) for index in members)
        )

    def add_requirements(self, indices: Iterable[int], schedule: Schedule) -> list[int]:
        """Return those of `indices` and of all that they require that `schedule` lacks."""
        pending, closure = list(indices), dict[int, None]()
        while pending:
            if (index := pending.pop()) not in schedule and index not in closure:
                closure[index] = None
                pending += sorted(self.requires[index])
        return list(closure)

    def remove_project(self, schedule: Schedule, removed: int) -> Schedule:
        """Return `schedule` without `removed` and without the projects that require it."""
        remaining = {index: year for index, year in schedule.items() if index != removed}
        while unsupported := [index for index in remaining if not self.requires[index] <= remaining.keys()]:
            remaining = {index: year for index, year in remaining.items() if index not in unsupported}
        return remaining

    def insert_projects(self, schedule: Schedule, indices: Sequence[int], year: int) -> Schedule | None:
        """Return `schedule` with `indices` in service by `year`, each as late as the yearly budget allows."""
        result, spent = dict(schedule), self._sum_by_year(schedule)
        for index in indices:
            while year >= 0 and spent[year] + self.capital[index] > self.yearly_budget:
                year -= 1
            if year < 0:
                return None
            result[index] = year
            spent[year] += self.capital[index]
        is_ordered = all(
            result[other] <= result[index] for index in indices for other in self.requires[index]
        )
        return result if is_ordered else None

    def find_open_years(self, schedule: Schedule, indices: Sequence[int]) -> BoolArray:
        """Return, by year, whether the budgets until then leave enough for `indices`."""
        is_open = np.arange(self.year_count) < self.build_year_count
        if self.yearly_budget < math.inf:
            remaining = np.cumsum(self.yearly_budget - self._sum_by_year(schedule))
            is_open &= remaining >= sum(self.capital[index] for index in indices)
        return is_open

    def _sum_by_year(self, schedule: Schedule) -> FloatArray:
        capital = [self.capital[index] for index in schedule]
        return np.bincount(np.array(list(schedule.values()), int), capital, self.year_count).astype(float)

    def _order_duplicates(self, candidates: Sequence[Candidate]) -> None:
        """Let each of several identical candidates require the previous one, which removes the symmetry."""
        required, previous = set[int]().union(*self.requires), dict[str, int]()
        for index, candidate in enumerate(candidates):
            if not (candidate.excludes or index in required or candidate.scheme):
                key = repr(candidate._replace(name="", location=""))
                if key in previous:
                    self.requires[index].add(previous[key])
                previous[key] = index


def calculate_present_costs(
    candidates: Sequence[Candidate], capital: Sequence[float], rate: float, year_count: int
) -> FloatArray:
    """Return the present cost of each candidate for each year of construction.

    One with a lifetime costs its annuity in each year of service. That accounts for its replacement within
    the horizon, and for its residual value. One without costs its capital once.
    """
    discount = (1 + rate) ** -np.arange(year_count, dtype=float)
    remaining_years = np.cumsum(discount[::-1])[::-1]
    life_years = np.array([candidate.life_years for candidate in candidates], float)[:, None]
    upkeep = np.array([candidate.yearly_cost for candidate in candidates], float)[:, None]
    annuity = rate / (1 + rate) / (1 - (1 + rate) ** -life_years) if rate else 1 / life_years
    factors = np.where(np.isfinite(life_years), annuity * remaining_years, discount)
    return np.asarray(np.array(capital, float)[:, None] * factors + upkeep * remaining_years)

"""What a plan and each of its projects are worth, and how that depends on uncertain data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.units import Z_ERROR_FACTOR
from gridrel.grid.outages.distributions import find_uncertainty_groups, sample_rate_factors
from gridrel.grid.planning.result import Project
from gridrel.grid.planning.scoring.failure_rates import find_events
from gridrel.grid.planning.scoring.horizon import list_event_sets
from gridrel.grid.planning.scoring.scorer import COST, INDEX, Schedule, Scorer
from gridrel.grid.planning.scoring.suite import ScorerSuite
from gridrel.grid.planning.search.problem import TOLERANCE
from gridrel.grid.planning.search.solve import SearchResult

_FULL_RUN_RUNTIME, _ALTERNATIVES_RUNTIME = 3.0, 1.0
_MAX_SAMPLED_VALUES = 10_000_000


class Appraisal(NamedTuple):
    projects: list[Project]
    net_present_value: float
    robustness: dict[str, float]


class _Difference(NamedTuple):
    """What one schedule saves compared with another."""

    # By row of the metrics and year.
    savings: FloatArray
    # The discounted savings by row of the metrics, with a column for each event name.
    by_event: pd.DataFrame
    extra_present_cost: float


def appraise_plan(suite: ScorerSuite, result: SearchResult, has_costs: bool) -> Appraisal:
    """Compare the plan with no plan, with itself less each project, and with each project's replacement."""
    portfolio, search, plan = suite.portfolio, result.search, result.plan
    problem, schedule, effort = search.problem, plan.schedule, portfolio.options.effort
    model = suite.precise if search.scorer is suite.full else search.scorer
    is_model_exact = np.allclose(model.evaluate_schedule(schedule), plan.metrics, rtol=1e-9, atol=0)
    is_full_affordable = len(schedule) * suite.runner.estimate_runtime(schedule) <= _FULL_RUN_RUNTIME * effort
    scorer = suite.full if is_full_affordable and not is_model_exact else model

    def compare_schedules(
        with_project: Schedule, other: Schedule, savings: FloatArray | float
    ) -> _Difference:
        costs = [problem.create_plan(item, plan.metrics).present_cost for item in (with_project, other)]
        savings = np.zeros_like(plan.metrics) + savings
        return _Difference(
            savings,
            _attribute_savings(model, with_project, other, savings, problem.discount),
            costs[0] - costs[1],
        )

    differences = [compare_schedules(schedule, {}, result.baseline.metrics - plan.metrics)]
    replacements: dict[int, _Difference] = {}
    search.max_runtime = portfolio.meter.total + _ALTERNATIVES_RUNTIME * effort * (not result.is_interrupted)
    with progress.track_task("Appraising projects", 2 * len(schedule)) as advance:
        for index in schedule:
            if search.has_runtime_left and index not in search.alternatives:
                search.find_alternative(search.evaluate_schedule(schedule), index)
                if not search.has_runtime_left:
                    del search.alternatives[index]
            if index in search.alternatives:
                with_project, other = search.alternatives[index]
                replacements[index] = compare_schedules(
                    with_project.schedule, other.schedule, other.metrics - with_project.metrics
                )
            advance(1)
        for index in schedule:
            reduced = {other: year for other, year in schedule.items() if other != index}
            differences.append(
                compare_schedules(schedule, reduced, scorer.calculate_change(schedule, reduced))
            )
            advance(1)
    index_savings, values = _sample_differences(suite, [*differences, *replacements.values()])
    advantages = values if problem.counts_cost else index_savings
    replacement_rows = {index: row for row, index in enumerate(replacements, len(differences))}
    unit, projects = 1.0 if has_costs else math.nan, []
    for row, (index, year) in enumerate(schedule.items(), 1):
        savings, _, present_cost = differences[row]
        share = math.nan
        if index in replacements and problem.target is not None:
            share = 1.0 if problem.is_better(*search.alternatives[index]) else 0.5
        elif index in replacements and advantages.size:
            margin = np.minimum(advantages[row], advantages[replacement_rows[index]])
            share = float((np.sign(margin * (abs(margin) > TOLERANCE * problem.scale)).mean() + 1) / 2)
        candidate = portfolio.candidates[index]
        # A candidate without a price has no net value.
        price_unit = math.nan if math.isnan(candidate.cost) else unit
        projects.append(
            Project(
                candidate=index,
                year=year,
                yearly_benefit=unit * float(savings[COST, year]),
                improvement=float(savings[INDEX, year]),
                net_present_value=price_unit * float(savings[COST] @ problem.discount - present_cost),
                payback_years=price_unit
                * calculate_payback(candidate.cost, savings[COST, year:] - candidate.yearly_cost),
                probability_pays=price_unit * float((values[row] > 0).mean()) if values.size else math.nan,
                plan_share=share,
            )
        )
    if any(math.isnan(portfolio.candidates[index].cost) for index in schedule):
        unit = math.nan
    robustness = {}
    if unit == 1 and schedule and values.size:
        low, high = np.percentile(values[0], (5, 95)).tolist()
        robustness = {
            "probability_pays": float((values[0] > 0).mean()),
            "net_present_value_p05": low,
            "net_present_value_p95": high,
        }
    return Appraisal(
        projects,
        unit * float(differences[0].savings[COST] @ problem.discount - plan.present_cost),
        robustness,
    )


def calculate_payback(cost: float, net_benefits: FloatArray) -> float:
    """Return the years until the undiscounted `net_benefits` reach `cost`, or NaN. The last one continues."""
    cumulative = np.append(0.0, np.cumsum(net_benefits))
    if not cost > 0:
        return 0.0
    is_repaid = cumulative[1:] >= cost
    year = int(is_repaid.argmax()) if is_repaid.any() else len(net_benefits) - 1
    return (
        float(year + (cost - cumulative[year]) / net_benefits[year]) if net_benefits[year] > 0 else math.nan
    )


def _attribute_savings(
    model: Scorer, with_project: Schedule, other: Schedule, savings: FloatArray, discount: FloatArray
) -> pd.DataFrame:
    """Return the discounted `savings` by event. What `model` does not explain belongs to the name ""."""
    names, parts = [""], [np.zeros((len(savings), 1))]
    for term in model.find_changed_terms(with_project, other):
        for sign, schedule in ((-1, with_project), (1, other)):
            term_names, metrics = term.calculate_event_metrics(schedule, discount)
            names += term_names
            parts.append(sign * metrics)
    values = np.hstack(parts)
    values[:, 0] = savings @ discount - values.sum(axis=1)
    return pd.DataFrame(values, columns=names)


def _sample_differences(
    suite: ScorerSuite, differences: Sequence[_Difference]
) -> tuple[FloatArray, FloatArray]:
    """Return, by difference and sample, the discounted saving of the index and the net present value.

    The savings are linear in the failure rates. All differences share the samples.
    """
    options, event_sets = suite.portfolio.options, list_event_sets(suite.events)
    sigma = (
        np.log(np.nan_to_num(np.concatenate([item.error_factor for item in event_sets]), nan=1.0))
        / Z_ERROR_FACTOR
    )
    shapes, group = find_uncertainty_groups(*event_sets)
    # The last entry stands for the events whose rates are certain.
    sigma, group = np.append(sigma, 0.0), np.append(group, -1)
    table = pd.concat([difference.by_event for difference in differences], axis=1)
    event = find_events(suite.events, table.columns.tolist())
    events, column = np.unique(
        np.where((sigma > 0) | (group >= 0), np.arange(len(sigma)), -1)[event], return_inverse=True
    )
    rows = np.repeat(
        np.arange(len(differences)), [difference.by_event.shape[1] for difference in differences]
    )
    count = min(options.samples, _MAX_SAMPLED_VALUES // max(len(events), len(differences)))
    generator = np.random.default_rng(options.seed)
    price_factors = np.exp(
        np.log(options.value_of_lost_load_error_factor) / Z_ERROR_FACTOR * generator.standard_normal(count)
    )
    factors = np.exp(sigma[events, None] * generator.standard_normal((len(events), count)))
    factors *= sample_rate_factors(shapes, generator, count)[group[events]]
    index_savings, cost_savings = (
        coo_array((table.to_numpy()[kind], (rows, column)), (len(differences), len(events))).tocsr() @ factors
        for kind in (INDEX, COST)
    )
    extra_costs = np.array([difference.extra_present_cost for difference in differences])
    return index_savings, cost_savings * price_factors - extra_costs[:, None]

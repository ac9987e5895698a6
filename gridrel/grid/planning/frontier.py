"""The curve of the index against the capital that is spent."""

import heapq
from dataclasses import replace

import numpy as np

from gridrel._core import progress
from gridrel.grid.planning.scoring.scorer import INDEX, Schedule
from gridrel.grid.planning.scoring.suite import ScorerSuite
from gridrel.grid.planning.search.local_search import LocalSearch
from gridrel.grid.planning.search.problem import Problem
from gridrel.grid.planning.search.solve import SearchResult

_EXTENSION_RUNTIME, _POINTS_RUNTIME = 0.5, 1.5
_MIN_POINT_COUNT, _MAX_POINT_COUNT = 8, 60
# Up to this many projects, all gains are evaluated again after each step.
_MAX_RESORTED_PROJECTS = 20
# The curve continues to this multiple of the plan's capital.
_BUDGET_FACTOR = 2


def order_projects(suite: ScorerSuite, search: LocalSearch, schedule: Schedule) -> list[int]:
    """Return the projects in an order in which each reduces today's index most for its size."""
    problem, built = search.problem, dict[int, int]()
    accurate = suite.screen if search.scorer is suite.screen else suite.first_year
    # Without limits, ties seem to make renewals and spares useless, so screening would misorder those.
    is_affordable = 3 * len(schedule) * max(term.runtime for term in accurate.terms) < _POINTS_RUNTIME
    is_accurate = {index: is_affordable or index in suite.classes.asset_changes for index in schedule}

    def calculate_key(index: int) -> tuple[float, int]:
        scorer = accurate if is_accurate[index] else suite.screen
        change = np.zeros_like(problem.baseline) + scorer.calculate_change(built, built | {index: 0})
        size = problem.calculate_size([index]) if problem.max_projects < np.inf else problem.capital[index]
        return change[INDEX, 0] / max(size, 1e-100), index

    queue: list[tuple[float, int]] = []
    while len(built) < len(schedule):
        if not queue:
            queue = sorted(
                calculate_key(index)
                for index in schedule.keys() - built.keys()
                if set(problem.add_requirements([index], built)) == {index}
            ) or [(0.0, min(schedule.keys() - built.keys()))]
        key = calculate_key(heapq.heappop(queue)[1])
        if queue and key > queue[0]:
            heapq.heappush(queue, key)
            continue
        built[key[1]] = 0
        changes_gains = key[1] in suite.classes.enablers or len(schedule) <= _MAX_RESORTED_PROJECTS
        if changes_gains or any(key[1] in problem.requires[index] for index in schedule):
            queue.clear()
    return list(built)


def build_frontier(suite: ScorerSuite, result: SearchResult) -> list[dict[str, float]]:
    """Return today's index as the plan's projects, and then the best further ones, are added one by one."""
    portfolio, runner = suite.portfolio, suite.runner
    order = order_projects(suite, result.search, result.plan.schedule)
    plan_count = len(order)
    if not result.is_interrupted:
        order += _find_further_projects(suite, result)
    scorer = suite.screen if result.search.scorer is suite.screen else suite.first_year
    point_count = int(_POINTS_RUNTIME * portfolio.options.effort / sum(term.runtime for term in scorer.terms))
    steps = np.linspace(0, len(order), np.clip(point_count, _MIN_POINT_COUNT, _MAX_POINT_COUNT)).round()
    costs = np.cumsum([0.0, *(portfolio.candidates[index].cost for index in order)])
    # Steps of equal cost give each expensive project a point.
    equal_cost_steps = np.searchsorted(costs, np.linspace(0, costs[-1], _MIN_POINT_COUNT)).clip(1, len(order))
    counts = sorted({0, plan_count, *steps.astype(int).tolist(), *equal_cost_steps.tolist()})
    values = []
    with progress.track_task("Budgets", len(counts)) as advance:
        for count in counts:
            values.append(scorer.evaluate_schedule(dict.fromkeys(order[:count], 0))[INDEX, 0])
            advance(1)
    # The curve passes through the full runs of the baseline and of the plan.
    residuals = [
        runner.get_metrics(runner.run_analysis(dict.fromkeys(order[:count], 0)))[INDEX]
        - values[counts.index(count)]
        for count in (0, plan_count)
    ]
    corrected = (values + np.interp(counts, (0, plan_count), residuals)).clip(0).tolist()
    return [
        {"cost": float(costs[count]), "project_count": count, portfolio.metric_keys[INDEX]: value}
        for count, value in zip(counts, corrected, strict=True)
    ]


def _find_further_projects(suite: ScorerSuite, result: SearchResult) -> list[int]:
    """Return the candidates that a greater budget would add, whether or not they pay."""
    portfolio, capital, schedule = suite.portfolio, result.search.problem.capital, result.plan.schedule
    options = portfolio.options
    spent = max(sum(capital[index] for index in schedule), 2 * float(np.median(capital or 0.0)))
    relaxed = replace(
        options,
        objective="cost" if options.objective == "npv" else options.objective,
        budget=_BUDGET_FACTOR * spent,
        yearly_budget=None,
        max_projects=None,
        target=None,
    )
    problem = Problem(portfolio.candidates, relaxed, result.baseline.metrics, is_dynamic=False)
    search = LocalSearch(problem, suite.screen, suite.screen, suite.classes, portfolio.meter)
    plan = search.evaluate_schedule(dict.fromkeys(schedule, 0))
    search.max_runtime = portfolio.meter.total + _EXTENSION_RUNTIME * options.effort
    extended = search.extend_plan(plan, range(len(capital)), seeks_partners=False)
    return [index for index in extended.schedule if index not in schedule]

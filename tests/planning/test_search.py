"""Plans of mixed kinds on seeded small grids, against a full run of every affordable set."""

from functools import cache
from itertools import combinations
from threading import Event

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from gridrel._core.workers import Workers
from gridrel.grid.candidate import Candidate
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.run import run_interruptions
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.search import solve
from gridrel.grid.planning.search.local_search import LocalSearch
from tests.interruptions.grids import build_line_net
from tests.planning.planning_runs import read_case, run_plan
from tests.planning.two_feeders import FAILURES, create_two_feeders
from tests.tolerance import approx

BUDGET = 8


@cache
def enumerate_plans(seed):
    """Return a case of two feeders, its candidates, and the cost and SAIDI of each admissible set."""
    generator = np.random.default_rng(seed)
    ends = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (int(generator.integers(1, 3)), 6)]
    net = build_line_net(ends, [(0, "l", 0, "CB", True), (0, "l", 3, "CB", True), (4, "l", 4, "DS", True)])
    net.load["customers"], net.load["p_mw"] = generator.integers(1, 200, 6), generator.uniform(0.2, 1, 6)
    rates = {
        "failure_rate_per_year": generator.uniform(0.05, 0.5, 6),
        "repair_hours": generator.uniform(4, 12, 6),
    }
    failures = pd.concat([FAILURES, pd.DataFrame({"element": "line", "index": range(6)} | rates)])
    first, second = generator.integers(0, 3, 2).tolist()
    rows = [
        Candidate("disconnector", "disconnector", element="line", row=2, bus=2),
        Candidate("remote", "remote", element="line", row=1, bus=1, switching_hours=0.02),
        Candidate("fuse", "fuse", element="line", row=5, bus=ends[5][0], excludes=("battery",)),
        Candidate("tie", "tie", bus=5, to_bus=3, length_km=0.3),
        Candidate("renewal", "renewal", element="line", row=first, failure_rate_factor=0.3),
        Candidate("spare", "spare", element="line", row=second, repair_hours=2, requires=("remote",)),
        Candidate("battery", "battery", bus=3, p_mw=1.5, max_e_mwh=3, excludes=("fuse",)),
    ]
    rows = [row._replace(cost=float(generator.integers(2, 5))) for row in rows]
    case, results = read_case(net, failures), []
    for built in (built for count in range(len(rows) + 1) for built in combinations(rows, count)):
        names, cost = {row.name for row in built}, sum(row.cost for row in built)
        if cost <= BUDGET and all(
            names >= {*row.requires} and names.isdisjoint(row.excludes) for row in built
        ):
            options = InterruptionOptions(order=1, transfer="unlimited", samples=0)
            with Workers(1) as workers:
                study = run_interruptions(build_candidates(case, built).case, options, workers)
            results.append((cost, study.system["saidi"]))
    return case, rows, results


def run_saidi_plan(case, rows, **options):
    return run_plan(case, rows, objective="saidi", order=1, transfer="unlimited", **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_matches_exhaustive_search(seed, monkeypatch):
    case, rows, results = enumerate_plans(seed)
    values = sorted(saidi for _, saidi in results)
    plan = run_saidi_plan(case, rows, budget=BUDGET)
    assert plan.optimal and plan.cost <= BUDGET and plan.planned["saidi"] == approx(values[0], rel=1e-9)

    target = values[len(values) // 4] * (1 + 1e-6)
    plan = run_saidi_plan(case, rows, target=target)
    assert plan.optimal and plan.target_met
    assert plan.cost == min(cost for cost, saidi in results if saidi <= target)

    monkeypatch.setattr(solve, "_ENUMERATION_RUNTIME", 0)
    plan = run_saidi_plan(case, rows, budget=BUDGET)
    assert not plan.optimal and plan.planned["saidi"] == approx(values[0], rel=0.05)


def create_renewals():
    """Return renewals that halve each line's rate. They save 1/6, 1/6 and 1/12 of the SAIDI of 5/6."""
    return [
        Candidate(f"r{line}", "renewal", 10 + line, element="line", row=line, failure_rate_factor=0.5)
        for line in range(3)
    ]


def test_unreachable_target_gives_lowest_index():
    useless = Candidate("useless", "disconnector", 1, element="line", row=2, bus=3)
    plan = run_saidi_plan(
        read_case(create_two_feeders(), FAILURES), [*create_renewals(), useless], target=0.1
    )
    assert plan.target_met is False and plan.optimal and plan.planned["saidi"] == approx(5 / 12)
    assert sorted(plan.projects["name"]) == ["r0", "r1", "r2"]
    assert "target_not_met" in [warning.code for warning in plan.warnings]
    assert [(row["cost"], row["saidi"]) for row in plan.frontier[:4]] == [
        (cost, approx(saidi)) for cost, saidi in ((0, 5 / 6), (10, 4 / 6), (21, 3 / 6), (33, 5 / 12))
    ]


def test_cancellation_keeps_best_plan(monkeypatch):
    cancel, record_plan = Event(), LocalSearch.record_plan

    def record_and_cancel(search, plan):
        cancel.set()
        return record_plan(search, plan)

    monkeypatch.setattr(LocalSearch, "record_plan", record_and_cancel)
    with gridrel.listening(cancel=cancel):
        plan = run_saidi_plan(read_case(create_two_feeders(), FAILURES), create_renewals())
    assert plan.interrupted and not plan.optimal
    assert plan.projects["name"].tolist() == ["r0"] and plan.planned["saidi"] == approx(4 / 6)


@pytest.mark.slow
def test_contingency_plan_matches_closed_form():
    net = build_line_net([(0, 1)], [])
    net.load["p_mw"] = 1.0
    pp.create_gen(net, 0, 0.0, min_p_mw=0, max_p_mw=5)
    rates = pd.DataFrame({"element": ["line", "gen"], "failure_rate_per_year": [8.76, 0], "repair_hours": 10})
    rows = [Candidate(name, "line", 5, element="line", row=0) for name in "ab"]
    rows.append(Candidate("renewal", "renewal", 2, element="line", row=0, failure_rate_factor=0.1))
    case, probability = read_case(net, pd.concat([FAILURES[1:], rates])), 1 / 101
    for budget, expected in ((6, probability**2), (7, probability / 1001)):
        plan = run_plan(case, rows, objective="unreliability", check="contingency", flow="dc", budget=budget)
        assert plan.planned["unreliability"] == approx(expected, rel=1e-4) and plan.optimal

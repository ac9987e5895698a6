"""The choice of load levels, against a check of every step, and the outages that are solved once."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import run_interruption_study
from gridrel.grid.response import contraction
from gridrel.grid.response.levels import diverse_levels, scenarios
from gridrel.grid.response.overloads import levels, shedding
from gridrel.grid.response.overloads.equivalence import OutageReducer
from gridrel.grid.response.overloads.shedding import SheddingSolver
from tests.interruptions.grids import NO_FAILURES, build_line_net
from tests.interruptions.test_overlaps import RATING_MW, build_parallel_net, run_study
from tests.interruptions.test_time_series import build_backup_net
from tests.tolerance import approx

LOAD_COUNT, STEP_COUNT = 12, 8760


def build_diverse_series(net, total_mw):
    """Split the load at bus 1 into loads with a common daily cycle and independent noise."""
    pp.create_loads(net, [1] * (LOAD_COUNT - 1), 0.1)
    cycle = 1 + 0.3 * np.sin(np.arange(STEP_COUNT) * 2 * np.pi / 24)
    values = cycle[:, None] * np.random.default_rng(0).gamma(4, 1 / 4, (STEP_COUNT, LOAD_COUNT))
    return pd.DataFrame(values * total_mw / LOAD_COUNT).add_prefix("load:")


def build_failures(line_rate_per_year):
    """Each load loses 4 h a year with the source. Line 0 takes 10 h to repair."""
    rows = [
        {"element": "line", "index": 0, "failure_rate_per_year": line_rate_per_year, "repair_hours": 10},
        {"element": "ext_grid", "index": 0, "failure_rate_per_year": 1, "repair_hours": 4},
    ]
    return pd.concat([NO_FAILURES, pd.DataFrame(rows)])


def count_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)

    def record_call(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, record_call)
    return calls


@pytest.mark.parametrize("total_mw", [1.6, 1.9])
def test_sampled_transfers_match_check_of_every_step(monkeypatch, total_mw):
    monkeypatch.setattr(scenarios, "_MAX_SMALL_AREA", 0)
    strata, net = count_calls(monkeypatch, diverse_levels, "_Stratum"), build_backup_net()
    series = build_diverse_series(net, total_mw)
    hours = 4 + 0.3 * np.where(series.sum(axis=1) > np.sqrt(3) * 20 * 0.06, 10, 1)
    study = run_interruption_study(net, failures=build_failures(0.3), profiles=series, order=1)
    assert strata
    assert hours.mean() > 1.04 * 4.3
    assert study.system["saidi"] == approx(hours.mean(), rel=0.02)
    assert study.loads["energy_not_supplied_mwh"].tolist() == approx(
        series.mul(hours, axis=0).mean().tolist(), rel=0.02
    )


@pytest.mark.parametrize("total_mw", [8.0, 10.0])
@pytest.mark.slow
def test_sampled_overloads_match_check_of_every_step(monkeypatch, total_mw):
    """All loads are at one bus with one priority, so each loses a part of any excess."""
    monkeypatch.setattr(levels, "_MAX_SMALL_SIZE", 0)
    strata, net = count_calls(monkeypatch, diverse_levels, "_Stratum"), build_parallel_net(1.0)
    series = build_diverse_series(net, total_mw)
    excess_mw = series.sum(axis=1) - RATING_MW
    study = run_study(net, failures=build_failures(0.3), profiles=series, order=1)
    assert strata
    assert 3 * (excess_mw > 0).mean() > 0.04 * 4
    assert study.loads["outage_hours_per_year"].tolist() == approx(
        [4 + 3 * (excess_mw > 0).mean()] * LOAD_COUNT, rel=0.02
    )


def test_rare_outage_needs_few_levels(monkeypatch):
    calls = count_calls(monkeypatch, SheddingSolver, "solve_point")
    demand_mw = 4 + 10 * np.random.default_rng(0).random(STEP_COUNT) ** 2
    profiles = pd.DataFrame({"load:0": demand_mw})
    study = run_study(build_parallel_net(1.0), failures=build_failures(0.005), profiles=profiles, order=1)
    assert study.system["saidi"] == approx(4 + 0.05 * (demand_mw > RATING_MW).mean(), rel=0.005)
    assert len(calls) < 15


def test_equivalent_outages_give_same_result(monkeypatch):
    """Each circuit has a node and a disconnector between its breaker and the busbar, as in SimBench."""
    switches = [(bus, "b", far, "DS", True) for bus, far in ((0, 2), (1, 3), (0, 4), (1, 5))]
    switches += [(bus, "l", line, "CB", True) for bus, line in ((2, 0), (3, 0), (4, 1), (5, 1))]
    net = build_line_net([(2, 3), (4, 5)], switches, loads={1: 18.0}, max_i_ka=0.3, ohm=0.01)
    calls = count_calls(monkeypatch, SheddingSolver, "solve_point")
    reduced = run_interruption_study(net, order=1)
    monkeypatch.setattr(OutageReducer, "reduce_outage", lambda _, components: tuple(components))
    full = run_interruption_study(net, order=1)
    assert len(calls[0][2]) < len(calls[1][2])
    assert "overload" in set(full.cut_sets(0)["limit"])
    assert reduced.components["energy_not_supplied_mwh"].tolist() == approx(
        full.components["energy_not_supplied_mwh"].tolist(), rel=1e-4
    )


def test_own_warm_starts_preserve_result(monkeypatch):
    """In the last steps, the demand exceeds the rating of both circuits together."""
    net = build_parallel_net(1.0)
    pp.create_load(net, 1, 1.0)
    profiles = pd.DataFrame({"load:0": np.linspace(2, 20, 24), "load:1": np.linspace(1, 6, 24)})
    options = {"failures": build_failures(1.0), "profiles": profiles, "order": 1}
    expected = run_study(net, **options).system
    monkeypatch.setattr(shedding, "_SCREEN_OPERATIONS", -1)
    calls = count_calls(monkeypatch, SheddingSolver, "_build_screen")
    actual = run_study(net, **options).system
    assert calls
    assert expected["saidi"] > 8
    assert actual["energy_not_supplied_mwh"] == approx(expected["energy_not_supplied_mwh"], rel=1e-3)


def test_warns_of_few_samples_for_costly_outage(monkeypatch):
    monkeypatch.setattr(levels, "_MAX_SMALL_SIZE", 0)
    monkeypatch.setattr(levels, "_MAX_SOLUTION_COST", 0)
    net = build_parallel_net(1.0)
    study = run_study(net, failures=build_failures(3.0), profiles=build_diverse_series(net, 8.0), order=1)
    (warning,) = [warning for warning in study.warnings if warning.code == "overloads_sampled"]
    assert list(warning.elements) == ["line:0"]


def test_contraction_preserves_levels_with_schemes(monkeypatch):
    profiles = pd.DataFrame({"load:0": np.linspace(4, 14, 24)})
    options = {
        "failures": build_failures(1.0),
        "profiles": profiles,
        "protection": "main-1-main-2",
        "order": 1,
    }
    expected = run_study(build_parallel_net(1.0), **options).system["saidi"]
    for name in ("_MAX_AREA", "_FIXED_COST", "_COST_PER_NODE"):
        monkeypatch.setattr(contraction, name, 0)
    assert run_study(build_parallel_net(1.0), **options).system["saidi"] == approx(expected)

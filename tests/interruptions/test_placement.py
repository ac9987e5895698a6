"""Device placement, against evaluating every subset of the candidates with the reference calculator."""

import copy
from itertools import combinations

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import InputError, run_interruption_study
from gridrel.grid.planning.search import solve
from tests.interruptions.grids import NO_FAILURES, build_line_failures, build_line_net, build_open_ring
from tests.interruptions.reference_calculator import ReferenceCalculator
from tests.tolerance import approx

REMOTE_HOURS = 1 / 60


def generate_feeders(seed):
    """Return two feeders, their failures as a table and as a list, and candidates of every kind."""
    rng = np.random.default_rng(seed)
    ends = [(0, 1), (0, 2), *((bus - 2 * int(rng.integers(1, 2 + (bus > 4))), bus) for bus in range(3, 9))]
    switches = [(0, "l", 0, "CB", True), (0, "l", 1, "CB", True), (7, "b", 8, "LBS", False)]
    net = build_line_net(ends, [*switches, *((ends[line][0], "l", line, "DS", True) for line in (2, 5))])
    net.load["customers"], net.load["p_mw"] = rng.integers(1, 200, 8), rng.random(8)
    rates = rng.uniform(0.05, 0.5, (2, 8))
    table = pd.DataFrame(
        {
            "element": "line",
            "index": range(8),
            "failure_rate_per_year": rates[0],
            "temporary_rate_per_year": rates[1],
            "repair_hours": 6.0,
        }
    )
    failures = [
        ([f"line:{line_index}"], mode, rates[row, line_index], 6.0)
        for row, mode in enumerate(("active", "temporary"))
        for line_index in range(8)
    ]
    lines = rng.permutation([3, 4, 6, 7]).tolist()
    candidates = [{"kind": "remote", "element": "switch", "index": index} for index in (0, 2, 3)]
    candidates += [
        {"kind": kind, "element": "line", "index": line, "bus": ends[line][0]}
        for kind, line in zip(("remote", "disconnector", "recloser", "fuse"), lines, strict=True)
    ]
    candidates.append({"kind": "tie", "bus": 5, "to_bus": 6})
    for candidate in candidates:
        candidate["cost"] = float(rng.integers(1, 5))
    return net, pd.concat([NO_FAILURES, table]), failures, candidates


def calculate_saidi(net, failures, built):
    rows = net.switch.to_dict("records")
    for candidate in built:
        hours = REMOTE_HOURS if candidate["kind"] in ("remote", "recloser") else 1.0
        if candidate.get("element") == "switch":
            rows[candidate["index"]] = rows[candidate["index"]] | {"switching_hours": hours}
        else:
            is_tie, kind = (
                candidate["kind"] == "tie",
                {"recloser": "CB", "fuse": "fuse"}.get(candidate["kind"], "DS"),
            )
            location = {
                "bus": candidate["bus"],
                "et": "b" if is_tie else "l",
                "element": candidate["to_bus" if is_tie else "index"],
            }
            rows.append(location | {"type": kind, "closed": not is_tie, "switching_hours": hours})
    upgraded_net = copy.copy(net)
    upgraded_net["switch"] = pd.DataFrame(rows)
    return np.average(
        ReferenceCalculator(upgraded_net).calculate_metrics(failures)[:, 1], weights=net.load["customers"]
    )


@pytest.mark.parametrize(
    ("seed", "limit"),
    [
        (0, {"devices": 2}),
        *(
            pytest.param(seed, limit, marks=pytest.mark.slow)
            for seed in range(1, 5)
            for limit in ({"devices": 3}, {"budget": 6})
        ),
    ],
)
def test_placement_equals_exhaustive_search(seed, limit, monkeypatch):
    net, table, failures, candidates = generate_feeders(seed)
    sets = [
        built
        for count in range(limit.get("devices", 6) + 1)
        for built in combinations(candidates, count)
        if sum(candidate["cost"] for candidate in built) <= limit.get("budget", np.inf)
    ]
    best = min(calculate_saidi(net, failures, built) for built in sets)
    study = run_interruption_study(net, failures=table, candidates=pd.DataFrame(candidates), order=1, **limit)
    placement = study.placement
    assert placement.is_proven_best and placement.confirmed["saidi"] == approx(best, rel=1e-10)
    assert study.system["saidi"] - placement.devices["gain"].sum() == approx(best, rel=1e-10)
    assert placement.devices["saidi"].iloc[-1] == approx(best, rel=1e-10)

    monkeypatch.setattr(solve, "_ENUMERATION_RUNTIME", 0)
    greedy = run_interruption_study(
        net, failures=table, candidates=pd.DataFrame(candidates), order=1, **limit
    ).placement
    assert not greedy.is_proven_best and greedy.devices["cost"].sum() <= limit.get("budget", np.inf)
    assert study.system["saidi"] - greedy.confirmed["saidi"] > 0.9 * (study.system["saidi"] - best)


def test_selects_tie_that_is_not_overloaded():
    net = build_open_ring()
    net["switch"] = net.switch.iloc[:5]
    for max_i_ka in (0.001, 1.0):
        pp.create_line_from_parameters(net, 3, 5, 1, 0.1, 0.1, 0, max_i_ka, in_service=False)
    candidates = pd.DataFrame({"kind": "tie", "element": "line", "index": [5, 6]})
    study = run_interruption_study(net, failures=build_line_failures(), candidates=candidates, devices=2)
    assert study.placement.devices["device"].tolist() == ["tie:line:6"]
    ideal_saidi = run_interruption_study(build_open_ring(), failures=build_line_failures()).system["saidi"]
    # The tie's own 0.1 faults a year interrupt three of the five loads for an hour.
    assert study.placement.confirmed["saidi"] == approx(ideal_saidi + 0.1 * 3 / 5)


def test_counts_failures_of_candidate_tie():
    net = build_line_net([(0, 1), (0, 2)], [(0, "l", line, "CB", True) for line in (0, 1)])
    pp.create_line_from_parameters(net, 1, 2, 10, 0.1, 0.1, 0, 1, in_service=False)
    pp.create_switch(net, 1, 0, "l")
    candidates = pd.DataFrame({"kind": ["tie"], "element": "line", "index": 2})
    for tie_rate, expected_devices in ((0.1, ["tie:line:2"]), (1.0, [])):
        rates = {"index": range(3), "failure_rate_per_year": [0.1, 0.1, tie_rate], "repair_hours": 5}
        failures = pd.concat([NO_FAILURES, pd.DataFrame({"element": "line"} | rates)])
        study = run_interruption_study(net, failures=failures, candidates=candidates, devices=1, order=1)
        assert study.placement.devices["device"].tolist() == expected_devices
        # The tie saves load 1 four hours 0.1 times a year, and each of its own faults costs it one hour.
        assert study.placement.confirmed["saidi"] == approx(min(0.5, 0.5 + (tie_rate - 0.4) / 2))


def test_placed_fuse_uses_type_fail_probability():
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True)])
    switches = pd.DataFrame({"type": ["fuse"], "fail_probability": [0.25]})
    study = run_interruption_study(
        net, failures=build_line_failures(), switches=switches, place="fuse", devices=1, objective="saifi"
    )
    assert study.placement.confirmed["saifi"] == approx((0.1 + 0.25 * 0.1 + 0.2) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "needs the cost of each device"),
        ({"devices": 1, "place": "tie"}, "Ties are chosen among those that you name"),
        ({"devices": 1, "objective": "cost"}, "needs damage"),
        ({"place": "fuse"}, "Add devices or budget"),
        ({"devices": 1, "candidates": pd.DataFrame({"kind": ["reclozer"]})}, "Did you mean 'recloser'"),
        ({"devices": 1, "candidates": pd.DataFrame({"kind": ["tie"], "index": [1]})}, "line 1 is in service"),
    ],
)
def test_rejects_invalid_placement_options(options, message):
    with pytest.raises(InputError, match=message):
        run_interruption_study(
            build_open_ring(), failures=build_line_failures(), transfer="unlimited", **options
        )

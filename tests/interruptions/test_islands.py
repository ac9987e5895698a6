"""Islands that grid-forming units and batteries supply."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import InputError, run_interruption_study
from tests.interruptions.grids import (
    LOAD_METRICS,
    NO_FAILURES,
    build_line_failures,
    build_line_net,
    copy_empty_net,
)
from tests.tolerance import approx


def build_feeder(switch_type):
    return build_line_net(
        [(0, 1)], [(0, "l", 0, "CB", True), (1, "l", 0, switch_type, True)], loads={1: 10.0}
    )


def get_load_metrics(net, **options):
    study = run_interruption_study(net, failures=build_line_failures(1, 4), **options)
    metrics = study.loads.loc[0, LOAD_METRICS].tolist()
    assert study.cut_sets(0)[LOAD_METRICS].sum().tolist() == approx(metrics, abs=1e-12)
    assert study.components["saidi"].sum() == approx(metrics[1], abs=1e-12)
    return metrics[:2]


@pytest.mark.parametrize(
    ("unit_mw", "switch_type", "expected"),
    [
        ([0.05], "CB", [1, 4]),
        ([10], "CB", [0, 0]),
        ([10], "DS", [1, 1]),
        ([6, 6], "CB", [0, 0]),
        ([4, 4], "DS", [1, 4]),
    ],
)
def test_island_needs_enough_power(unit_mw, switch_type, expected):
    net = build_feeder(switch_type)
    for p_mw in unit_mw:
        pp.create_gen(net, 1, p_mw, start_probability=1.0)
    assert get_load_metrics(net) == approx(expected)
    assert get_load_metrics(net, islanding=False) == approx([1, 4])


def test_many_small_units_carry_island():
    net = build_feeder("CB")
    pp.create_sgens(net, [1] * 30, 0.0, max_p_mw=0.7, grid_forming=True, start_probability=0.9)
    # Fifteen must start. The binomial probability that fewer do is 4e-9.
    assert get_load_metrics(net) == approx([0, 0], abs=1e-7)


def test_start_probabilities_are_independent():
    net = build_feeder("CB")
    pp.create_sgens(net, [1, 1], 0.0, max_p_mw=12.0, grid_forming=True, start_probability=[0.9, 0.8])
    assert get_load_metrics(net) == approx([0.02, 0.08])
    net.sgen.loc[0, "start_probability"] = 90
    with pytest.raises(InputError, match="start_probability is 90"):
        get_load_metrics(net)


@pytest.mark.parametrize(
    ("is_grid_forming", "expected"), [(True, [2, 1 + 1.5]), (None, [2, 1 + 1.5]), (False, [1, 4])]
)
def test_empty_battery_causes_second_interruption(is_grid_forming, expected):
    net = build_feeder("DS")
    pp.create_storage(net, 1, 0.0, 15.0, max_p_mw=10, min_p_mw=-10, grid_forming=is_grid_forming)
    assert get_load_metrics(net) == approx(expected)


@pytest.mark.parametrize("case", ["none", "firm", "start-0.9", "power-limited", "battery"])
def test_rbts_bus6_feeder_matches_reference(reference, case):
    branches, switches, loads, profile, sources, expected = (
        pd.read_csv(reference / "islanding" / f"{name}.csv")
        for name in ("branches", "switches", "loads", "profile", "island_sources", "expected")
    )
    net, buses = copy_empty_net(), pd.Index(np.unique(branches[["from_bus", "to_bus"]]))
    pp.create_buses(net, len(buses), 20.0)
    pp.create_ext_grid(net, buses.get_loc("B1"))
    pp.create_lines_from_parameters(
        net, *(buses.get_indexer(branches[end]) for end in ("from_bus", "to_bus")), 1.0, 0.01, 0.01, 0, 1
    )
    lines = pd.Index(branches["name"]).get_indexer(switches["to"])
    pp.create_switches(net, buses.get_indexer(switches["bus"]), lines, "l", type=switches["type"].tolist())
    pp.create_loads(
        net,
        buses.get_indexer(loads["bus"]),
        loads["peak_mw"].to_numpy(),
        customers=loads["customers"].to_numpy(),
    )
    power_mw, energy_mwh, probability = sources.set_index("case").loc[case]
    unit = {
        "bus": buses.get_loc("B31"),
        "p_mw": 0.0,
        "max_p_mw": power_mw,
        "grid_forming": True,
        "start_probability": probability,
    }
    if case == "battery":
        pp.create_storage(net, max_e_mwh=energy_mwh, min_p_mw=-power_mw, **unit)
    elif case != "none":
        pp.create_sgen(net, **unit)
    rates = branches[["failure_rate_per_year", "repair_hours"]].assign(element="line", index=branches.index)
    study = run_interruption_study(
        net, failures=pd.concat([NO_FAILURES, rates]), load_profile=profile["share_of_peak"].tolist()
    )
    hours = study.loads["outage_hours_per_year"].set_axis(loads["name"])
    actual = [study.system["saidi"], hours["LP40"], study.system["energy_not_supplied_mwh"]]
    assert actual == approx(expected.set_index("case").loc[case].iloc[1:].tolist(), rel=1e-8)


def test_assumes_breaker_at_grid_forming_end_bus():
    net = build_line_net([(0, 1)], [], loads={1: 10.0})
    pp.create_storage(net, 1, 0.0, 100.0, max_p_mw=10, min_p_mw=-10)
    assert get_load_metrics(net) == approx([0, 0])
    assert get_load_metrics(net, assume="complete") == approx([1, 4])


def test_battery_without_power_is_refused_only_if_grid_forming():
    net = build_feeder("CB")
    pp.create_storage(net, 1, 0.0, 100.0)
    assert get_load_metrics(net) == approx([1, 4])
    net.storage["grid_forming"] = True
    with pytest.raises(InputError, match="needs its power"):
        get_load_metrics(net)

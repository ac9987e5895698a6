"""Contracted models, lumped secondary grids and sampled overlaps, against the full calculation."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import run_interruption_study
from gridrel.grid.response import contraction
from gridrel.grid.response.effect_solver import EffectSolver, create_model_accumulator
from gridrel.grid.response.overlaps import bound_overlap_change
from tests.interruptions.grids import (
    LOAD_METRICS,
    build_line_failures,
    build_line_net,
    build_open_ring,
    generate_random_grid,
)
from tests.tolerance import approx

SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]


def run_random_study(seed, **options):
    net, table, ccf, _ = generate_random_grid(seed, 25)
    return run_interruption_study(
        net, failures=table, ccf=ccf, transfer="unlimited", assume="complete", workers=1, **options
    )


def build_tied_feeders(count):
    """Build two feeders of `count` lines, with a switch at each line end and a tie at their ends."""
    ends = [(0 if bus % count == 0 else bus, bus + 1) for bus in range(2 * count)]
    switches = [
        (bus, "l", line, "DS" if bus else "CB", True) for line, pair in enumerate(ends) for bus in pair
    ]
    return build_line_net(ends, [*switches, (count, "b", 2 * count, "LBS", False)], max_i_ka=5, ohm=0.001)


@pytest.mark.parametrize("seed", SEEDS)
def test_contraction_preserves_metrics(seed):
    arrays = run_random_study(seed, order=1, value_of_lost_load_per_mwh=100, longer_than=2).model.arrays
    sites = np.random.default_rng(seed).permutation(len(arrays.sites.mode))
    expected, actual = create_model_accumulator(arrays), create_model_accumulator(arrays)
    EffectSolver(arrays).accumulate_sites(expected, np.sort(sites))
    for chunk in np.array_split(sites, len(sites) // 2):
        part = contraction.contract_model(contraction.select_sites(arrays, np.sort(chunk)))
        assert len(part.arrays.grid.role) < len(arrays.grid.role)
        accumulator = create_model_accumulator(part.arrays)
        EffectSolver(part.arrays).accumulate_sites(accumulator, part.selected)
        part.add_accumulator(actual, accumulator, arrays.demand.p_mw)
    for actual_values, expected_values in zip(actual, expected, strict=True):
        assert actual_values == approx(expected_values, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_overlap_bound_holds(seed):
    first, second = (run_random_study(seed, order=order) for order in (1, 2))
    change = abs(second.loads[LOAD_METRICS[:2]] - first.loads[LOAD_METRICS[:2]]).to_numpy()
    assert (change <= bound_overlap_change(first.model, 1.0) + 1e-12).all()


def test_long_feeder_matches_closed_form():
    count = 400
    study = run_interruption_study(
        build_tied_feeders(count), failures=build_line_failures(0.01, 5), transfer="unlimited", order=1
    )
    parts = contraction.split_model(study.model.arrays, np.arange(2 * count))
    assert max(len(part.arrays.grid.role) for part in parts) < study.model.graph.size / 4
    assert study.loads["outage_hours_per_year"].tolist() == approx([0.01 * count] * 2 * count)
    assert study.cut_sets(7)["outage_hours_per_year"].tolist() == approx([0.01] * count)


def test_sampled_second_failures_match_all_pairs(monkeypatch):
    net, options = build_tied_feeders(30), {"failures": build_line_failures(0.1, 48), "transfer": "unlimited"}
    exact = run_interruption_study(net, order=2, **options)
    monkeypatch.setattr("gridrel.grid.response.overlaps._MAX_INTERACTING_SITES", 20)
    monkeypatch.setattr("gridrel.grid.response.overlaps._MAX_EXHAUSTIVE_SITES", {(False, False): 0})
    study = run_interruption_study(net, **options)
    assert "overlaps_sampled" in [warning.code for warning in study.warnings]
    assert study.system["saidi"] == approx(exact.system["saidi"], rel=0.02)


def test_large_radial_grid_has_no_relevant_pairs():
    net = build_tied_feeders(320)
    net.switch = net.switch[net.switch["closed"]]
    maintenance = pd.DataFrame([{"element": "line", "index": 0, "start_hour": 0, "duration_hours": 24}])
    study = run_interruption_study(
        net, failures=build_line_failures(0.01, 5), order=2, maintenance=maintenance
    )
    assert study.system["saifi"] == approx(0.01 * 320)
    assert study.cut_sets(0)["interruptions_per_year"].sum() == approx(0.01 * 320)


def test_copied_study_traces_sequences():
    study = run_interruption_study(build_open_ring(), failures=build_line_failures())
    expected, copied = study.switching_sequence("line:0").stages, deepcopy(study)
    study.switching_sequence("line:4")
    assert copied.switching_sequence("line:0").stages == expected


def build_ring_with_secondary_grid():
    """Build the open ring with 0.2 MW and a generator behind two cables at bus 3. Return its last bus too."""
    net = build_open_ring(ohm=1.5)
    buses = pp.create_buses(net, 3, 0.4)
    pp.create_transformer(net, 3, buses[0], "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, buses[:2], buses[1:], 0.04, "NAYY 4x150 SE")
    pp.create_loads(net, buses[1:], 0.08, 0.02)
    pp.create_sgen(net, buses[2], 0.03)
    return net, buses[2]


@pytest.mark.parametrize("limit", ["voltage", "current"])
def test_secondary_grid_limits_transfer(limit):
    """The transfer of bus 3 alone is just within, and then just beyond, a limit of the secondary grid."""
    net, last_bus = build_ring_with_secondary_grid()
    after = deepcopy(net)
    after.switch.loc[[2, 5], "closed"] = [False, True]
    after.sgen["in_service"] = False
    pp.runpp(after, numba=False, lightsim2grid=False)
    failures = build_line_failures(0.0)
    failures = pd.concat([failures, build_line_failures(1.0, 5).tail(1).assign(index=1)])
    hours = []
    for margin in (1.001, 0.999):
        if limit == "voltage":
            net.bus["min_vm_pu"] = 0.5
            net.bus.loc[last_bus, "min_vm_pu"] = after.res_bus.at[last_bus, "vm_pu"] / margin
        else:
            net.line.loc[5, "max_i_ka"] = after.res_line.at[5, "i_ka"] * margin
        study = run_interruption_study(net, failures=failures, order=1)
        assert study.model.arrays.network.is_lumped[last_bus]
        hours.append(study.loads["outage_hours_per_year"].iloc[-1])
    assert hours == approx([1, 5])


@pytest.mark.parametrize(("max_i_ka", "is_limited"), [(0.4, False), (0.22, True)])
def test_chains_match_load_flow_of_every_fault(monkeypatch, max_i_ka, is_limited):
    """Each feeder has 5 MW, with laterals, remote-controlled switches and devices that can fail."""
    count, rng = 40, np.random.default_rng(0)
    net = build_tied_feeders(count)
    laterals = pp.create_buses(net, 20, 20.0)
    pp.create_lines_from_parameters(net, rng.integers(1, 2 * count, 20), laterals, 1.0, 0.1, 0.1, 0.0, 1.0)
    pp.create_loads(net, laterals, 0.1)
    net.load["p_mw"], net.line["max_i_ka"] = 0.1, max_i_ka
    net.switch["switching_hours"] = rng.choice([0.2, 1.0], len(net.switch), p=[0.1, 0.9])
    net.switch["fail_probability"] = 0.1 * (net.switch["type"] != "DS")
    arrays = run_interruption_study(net, order=1).model.arrays
    sites = np.arange(len(arrays.sites.mode))
    expected, actual = create_model_accumulator(arrays), create_model_accumulator(arrays)
    EffectSolver(arrays).accumulate_sites(expected, sites)
    monkeypatch.setattr(contraction, "_MAX_AREA", 50)
    monkeypatch.setattr(contraction, "_FIXED_COST", 0)
    checked_count = 0
    for part in contraction.split_model(arrays, sites):
        accumulator = create_model_accumulator(part.arrays)
        EffectSolver(part.arrays).accumulate_sites(accumulator, part.selected)
        part.add_accumulator(actual, accumulator, arrays.demand.p_mw)
        checked_count += len(part.selected) * (part.arrays.grid.transfer == arrays.grid.transfer)
    assert (checked_count > len(sites) / 5) == is_limited
    assert checked_count < 0.8 * len(sites)
    for actual_values, expected_values in zip(actual, expected, strict=True):
        assert actual_values == approx(expected_values, rel=1e-9, abs=1e-12)

"""Agreement with the contingency check, the intervals, stopping, capacity credits and comparisons."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from gridrel.grid.simulation.engine import system as system_module
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.solver.recorders import MAX_EVENTS
from gridrel.io import read_grid
from gridrel.io.cases import find_case
from gridrel.protection import Device, Scheme
from tests.contingency.grids import add_line, create_cached_net, create_radial_net, create_substation_net
from tests.simulation.systems import (
    add_battery,
    add_tie,
    assert_within_sampling_error,
    build_failure_table,
    create_single_bus_net,
    get_warning_codes,
    run_test_simulation,
)
from tests.tolerance import approx

RBTS = {"failures": find_case("rbts", "study").failures, "load_profile": "rbts"}
DAY = np.tile([0.5, 0.8, 1.0, 0.7], 30)


def create_random_grid(seed):
    """Create a congested mesh with priorities, wind, an equivalent, a DC line and a phase shift."""
    rng, net = np.random.default_rng(seed), create_cached_net()
    pp.create_buses(net, 6, 110.0)
    for start, end in [(0, 1), (1, 2), (2, 3), (3, 0), (1, 3), (3, 4), (4, 5), (2, 4)]:
        add_line(net, start, end, mva=rng.uniform(40, 90), x_ohm=rng.uniform(5, 20))
    pp.create_transformer_from_parameters(
        net, 0, 2, 60.0, 110.0, 110.0, 0.0, 10.0, 0.0, 0.0, shift_degree=2.0
    )
    pp.create_gens(net, [0, 0, 2, 4], rng.uniform(50, 80, 4))
    pp.create_loads(net, [1, 2, 3, 5], rng.uniform(25, 50, 4), priority=rng.integers(0, 2, 4))
    pp.create_sgen(net, 3, 15.0)
    pp.create_ward(net, 1, 4.0, 0.0, 1.0, 0.0)
    add_tie(net, 0, 4, 10.0)
    keys = [
        *(f"line:{index}" for index in range(8)),
        *(f"gen:{index}" for index in range(4)),
        "sgen:0",
        "bus:3",
        "trafo:0",
    ]
    return net, {key: (rng.uniform(0.01, 0.06), 8.0) for key in keys}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
@pytest.mark.parametrize("flow", ["dc", "none"])
@pytest.mark.slow
def test_matches_contingency_check(seed, flow):
    net, outages = create_random_grid(seed)
    ccf = pd.DataFrame(
        {"group": ["tower"], "members": "line:0 line:3 gen:2", "probability": 0.01, "repair_hours": 4}
    )
    inputs = {
        "failures": build_failure_table(outages),
        "ccf": ccf,
        "load_profile": DAY,
        "flow": flow,
        "per_series": True,
    }
    study = gridrel.run_study(net, check="contingency", accuracy=0.002, max_order=1, **inputs)
    result = gridrel.run_simulation(net, years=600 if flow == "dc" else 60_000, **inputs)
    for key in ("lole_hours", "eens_mwh"):
        assert_within_sampling_error(
            result.system, key, study.system[key], 0.001 * study.system[key], max_relative_error=0.35
        )
    for load, row in study.loads[study.loads["unreliability"] > 0.005].iterrows():
        assert_within_sampling_error(
            result.loads.loc[load], "lole_hours", row["unreliability"] * len(DAY), max_relative_error=0.6
        )
    total = result.system["eens_mwh"]
    assert (result.loads["eens_mwh"].sum(), result.components["eens_mwh"].sum()) == approx((total, total))
    assert net.res_load_simulation.equals(result.loads)


@pytest.mark.parametrize("seed", [0, 1, 2, "substation"])
def test_screen_preserves_yearly_results(seed, monkeypatch):
    if seed == "substation":
        net, keys = (
            create_substation_net(),
            ["line:4", "line:1", "line:9", "line:2", "trafo:8", "trafo3w:3", "switch:1", "gen:0"],
        )
        outages, options = dict.fromkeys(keys, (0.05, 8.0)), {"load_profile": DAY, "max_loading_percent": 25}
    else:
        (net, outages), rng = create_random_grid(seed), np.random.default_rng(seed)
        series = {key: DAY * rng.uniform(20, 50, len(DAY)) for key in ("load:0", "load:2", "sgen:0", "gen:3")}
        options = {"profiles": pd.DataFrame(series), "load_profile": DAY}
    screened, build = run_test_simulation(net, outages, years=15, **options), system_module.build_screen
    monkeypatch.setattr(
        system_module, "build_screen", lambda *arguments: build(*arguments)._replace(is_usable=False)
    )
    solved = run_test_simulation(net, outages, years=15, **options)
    assert screened.system["states_solved"] < solved.system["states_solved"] and solved.system["eens_mwh"] > 0
    pd.testing.assert_frame_equal(screened.years, solved.years, rtol=1e-6)


def test_attributes_loss_to_causing_outage():
    net = create_radial_net(60.0, lines=1)
    net.ext_grid["max_p_mw"] = 100.0
    pp.create_gen(net, 0, 5.0)
    result = run_test_simulation(net, {"line:0": (0.02, 10.0), "gen:0": (0.5, 10.0)}, years=20)
    assert result.components[["component", "eens_share"]].to_numpy().tolist() == [["line:0", 1.0]]
    assert set(result.events["cause"]) == {"isolation"} and result.events["out"].str.contains("line:0").all()
    assert result.events["energy_mwh"].sum() == approx(result.years["eens_mwh"].sum())


def test_stuck_breaker_takes_out_bus():
    """Either line's breaker sticks in one fault of five, and its bus is then out for the switching time."""
    net = create_radial_net()
    pp.create_load(net, 0, 1.0)
    scheme = Scheme("s", [Device("R", "relay", 0.0), Device("CB", "breaker", 0.2, needs="R")])
    options = {"protection": scheme, "switching_hours": 3.0, "years": 400}
    result, faults = run_test_simulation(net, {"line:0": (0.02, 10.0)}, **options), 8760 * 0.02 / 10
    # The near load is lost with its own bus, and the far one with either.
    for load, ends in ((1, 1), (0, 2)):
        assert_within_sampling_error(
            result.loads.loc[load], "lolf_per_year", ends * 0.2 * faults, max_relative_error=0.15
        )
        assert_within_sampling_error(
            result.loads.loc[load], "lole_hours", ends * 0.2 * faults * 3, max_relative_error=0.2
        )
    assert set(result.components["component"]) == {"line:0"}
    unprotected = run_test_simulation(net, {"line:0": (0.002, 1.0)}, flow="none", **options)
    assert unprotected.system["eens_mwh"] == 0 and "option_without_effect" in get_warning_codes(unprotected)


def test_false_trips_take_out_branch():
    relay = Device("R", "relay", 0.0, false_trip_rate_per_year=2.0)
    options = {"protection": Scheme("s", [relay, Device("CB", "breaker", 0.0, needs="R")]), "years": 400}
    metrics = run_test_simulation(create_radial_net(lines=1), false_trip_hours=0.5, **options).system
    # A radial line has a breaker at its supply end only.
    assert_within_sampling_error(metrics, "lolf_per_year", 2.0, max_relative_error=0.15)
    assert_within_sampling_error(metrics, "lole_hours", 2.0 * 0.5, max_relative_error=0.2)


@pytest.mark.parametrize("clock", ["continuous", "steps"])
@pytest.mark.slow
def test_control_variate_matches_expectation(clock):
    """A wrong expectation would bias every metric. The grid has bus outages and weather years."""
    net, outages = create_random_grid(0)
    outages |= {"bus:0": (0.02, 3.0), "bus:2": (0.05, 30.0), "bus:5": (0.1, 2.0)}
    ccf = pd.DataFrame({"group": ["fire"], "members": "bus:1 bus:4", "probability": 0.05, "repair_hours": 4})
    profiles = pd.DataFrame({"weather_year": [1, 1, 1, 2, 2, 2], "load:3": [10, 80, 30, 90, 60, 5]})
    options = {"load_uncertainty_percent": 10, "step_hours": 2, "clock": clock, "years": 6000}
    sample = run_test_simulation(net, outages, ccf=ccf, profiles=profiles, **options)._sample
    controls = sample.years[:, Metric.CONTROL_HOURS :]
    error = controls.std(axis=0) / np.sqrt(len(controls))
    assert (abs(controls.mean(axis=0) - sample.design.expected_control) < 4 * error).all()
    assert (error < 0.025 * sample.design.expected_control).all()


@pytest.mark.parametrize("clock", ["continuous", "steps"])
def test_thinning_preserves_yearly_results(clock):
    """A storage unit of zero capacity disables thinning without changing the results."""
    net, outages = create_random_grid(1)
    outages |= {f"gen:{index}": (0.3, 6.0) for index in range(4)}
    options = {
        "ccf": pd.DataFrame(
            {"group": ["g"], "members": "gen:0 gen:2", "probability": 0.1, "repair_hours": 4}
        ),
        "maintenance": pd.DataFrame({"element": ["gen"], "index": 1, "start_hour": 20, "hours": 30}),
        "derating": pd.DataFrame({"element": ["gen"], "index": 3, "available_mw": 20, "probability": 0.2}),
        "load_profile": DAY * np.repeat([0.05, 0.3, 1.0, 0.05], 30),
    }
    thinned = run_test_simulation(net, outages, flow="none", clock=clock, years=200, **options)
    add_battery(net, 0, 1.0, 0.0)
    full = run_test_simulation(net, outages, flow="none", clock=clock, years=200, **options)
    assert thinned.system["lolf_per_year"] > 2
    for name in ("years", "components"):
        pd.testing.assert_frame_equal(getattr(thinned, name), getattr(full, name), rtol=1e-9)


def test_reports_stop_reason_and_retains_largest_events():
    net, outages = create_single_bus_net([100], 50.0), {"gen:0": (0.01, 5.0)}
    converged = run_test_simulation(net, outages, flow="none", accuracy=0.03)
    assert converged.system["stopped_by"] == "accuracy" and 0.02 < converged.system["accuracy"] <= 0.03
    assert len(converged.events) == MAX_EVENTS < converged.system["shortage_events"]
    assert converged.events["energy_mwh"].min() > 5 * 50
    truncated = run_test_simulation(net, outages, flow="none", accuracy=0.03, years=50)
    assert (truncated.system["stopped_by"], truncated.system["years"], get_warning_codes(truncated)) == (
        "years",
        50,
        ["accuracy_not_reached"],
    )
    pd.testing.assert_frame_equal(truncated.years, converged.years.head(50))


def test_default_years_cover_distribution():
    net, outages = create_single_bus_net([100], 50.0), {"gen:0": (0.1, 50.0)}
    explicit, default = (
        run_test_simulation(net, outages, accuracy=accuracy).system for accuracy in (0.02, None)
    )
    assert explicit["years"] < 500 and (default["years"], default["stopped_by"]) == (2000, "accuracy")


def test_upper_bound_is_positive_without_sampled_loss():
    result = run_test_simulation(
        create_radial_net(), dict.fromkeys(("line:0", "line:1"), (1e-6, 5.0)), years=100
    )
    assert result.system["eens_mwh"] == 0 and result.system["eens_mwh_upper"] > 1e-12 * 8760 * 60
    assert {"few_losses", "rare_outages"} <= set(get_warning_codes(result))


def test_outage_history_is_independent_of_design():
    net, outages = create_radial_net(lines=1), {"line:0": (0.01, 5.0)}
    before = run_test_simulation(net, outages, years=30)
    pp.create_gen(net, 0, 5.0)
    after = run_test_simulation(net, outages | {"gen:0": (0.3, 2.0)}, years=30)
    pd.testing.assert_frame_equal(before.years, after.years)
    assert not run_test_simulation(net, outages, years=30, seed=1).years.equals(before.years)


def create_rbts_with_battery():
    net = read_grid("rbts")
    add_battery(net, 6, 10.0, 40.0, name="Battery")
    return net


def test_result_is_independent_of_thread_count():
    first, second = (
        gridrel.run_simulation(create_rbts_with_battery(), accuracy=0.2, workers=n, **RBTS) for n in (1, 3)
    )
    assert first.to_json() == second.to_json()


@pytest.mark.slow
def test_cluster_matches_local_result():
    distributed = pytest.importorskip("distributed")
    options = {"years": 300, "elcc": "Battery", **RBTS}
    expected = gridrel.run_simulation(create_rbts_with_battery(), **options).to_json()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert (
            gridrel.run_simulation(create_rbts_with_battery(), scheduler=client, **options).to_json()
            == expected
        )


def test_energy_limited_battery_credit():
    net = create_single_bus_net([100])
    add_battery(net, 0, 20.0, 20.0, name="Battery")
    pp.create_sgens(net, [0, 0], [3.0, 4.0])
    credits = run_test_simulation(
        net, profiles=pd.DataFrame({"load:0": [50, *[130] * 4]}), elcc="Battery,sgen:0+sgen:1"
    ).elcc
    assert credits["elcc_mw"].tolist() == approx([20 / 4, 7], abs=0.005)
    assert (credits["elcc_mw_upper"] - credits["elcc_mw_lower"] < 0.01).all()
    with pytest.raises(gridrel.InputError, match=r"'Batery', which is no generating.*Did you mean 'Battery'"):
        run_test_simulation(net, elcc="Batery")
    result = run_test_simulation(net, elcc="Battery")
    assert np.isnan(result.elcc.at[0, "elcc_mw"]) and "no_capacity_credit" in get_warning_codes(result)


def test_paired_comparison_resolves_overlapping_intervals():
    outages = {f"gen:{index}": (0.05, 20.0) for index in range(3)}
    before, after = (
        run_test_simulation(create_single_bus_net([50, 50, 50], mw), outages, flow="none", years=100)
        for mw in (90, 89.5)
    )
    assert after.system["eens_mwh_upper"] > before.system["eens_mwh"]
    change = gridrel.compare_studies(before, after).system.set_index("figure")
    assert change["verdict"].tolist() == ["same", "better", "same", "same", "same"]
    assert_within_sampling_error(
        change.loc["eens_mwh", ["change", "change_lower", "change_upper"]]
        .abs()
        .sort_values()
        .set_axis(["fall_lower", "fall", "fall_upper"]),
        "fall",
        0.5 * 8760 * (3 * 0.05**2 * 0.95 + 0.05**3),
        max_relative_error=0.4,
    )
    with pytest.raises(gridrel.InputError, match="damaged"):
        gridrel.compare_studies(before, after.to_dict() | {"sampling_errors": None})


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "years"), [("none", 500), ("none", 3000), ("dc", 250)])
def test_interval_coverage(flow, years, monkeypatch):
    """The RBTS's losses are rare and very skewed. Its exact figures are by convolution and enumeration."""
    exact = {"none": (1.0915605, 9.8613507, 0.22820673), "dc": (11.085649, 132.69302, 1.234855)}[flow]
    coverage_rates = measure_coverage(
        "rbts", dict(zip(("lole_hours", "eens_mwh", "lolf_per_year"), exact, strict=True)), flow, years
    )
    assert ((coverage_rates >= 0.9) & (coverage_rates < 0.995)).all(), coverage_rates


def measure_coverage(case, exact, flow, years, seeds=200):
    from dataclasses import replace

    from gridrel._core.workers import Workers
    from gridrel.grid.simulation.engine.sampling import simulate_years
    from gridrel.grid.simulation.metrics import calculate_system_metrics

    system, hits = gridrel.run_simulation(case, load_profile=case, flow=flow, years=2)._system, []
    with Workers(1) as workers:
        for seed in range(seeds):
            system.options = replace(system.options, seed=seed)
            metrics = calculate_system_metrics(
                system, simulate_years(system.build_design(), years, None, workers)[0]
            )
            hits.append(
                [metrics[f"{key}_lower"] <= value <= metrics[f"{key}_upper"] for key, value in exact.items()]
            )
    return np.mean(hits, axis=0)

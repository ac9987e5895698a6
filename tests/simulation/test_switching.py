"""Tripping, restoration, overlaps, islands and storms, against closed forms."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import gridrel
from tests.interruptions.grids import (
    NO_FAILURES,
    build_line_failures,
    build_line_net,
    build_open_ring,
    generate_random_grid,
)
from tests.simulation.systems import add_battery, assert_within_sampling_error
from tests.tolerance import approx

ESTIMATORS = pytest.mark.parametrize("estimator", ["plain", "auto"])


def build_failures(**rate_and_hours):
    """Build a table in which only the given elements fail, as in `line_0=(rate, repair_hours)`."""
    rows = [(*key.rsplit("_", 1), *values) for key, values in rate_and_hours.items()]
    table = pd.DataFrame(rows, columns=["element", "index", "failure_rate_per_year", "repair_hours"])
    no_unit_failures = pd.DataFrame({"element": ["gen"], "failure_rate_per_year": 0.0})
    return pd.concat([NO_FAILURES, no_unit_failures, table.astype({"index": int})])


def calculate_unavailability(rate, hours):
    return rate * hours / (8760 + rate * hours)


def build_feeder(far_switch="DS"):
    return build_line_net([(0, 1)], [(0, "l", 0, "CB", True), (1, "l", 0, far_switch, True)], loads={1: 2.0})


def build_standby_net(switching_hours):
    """Build a load with a normal feed on line 0, and a standby feed on line 1."""
    switches = [(0, "l", 0, "CB", True), (1, "l", 0, "DS", True), (0, "l", 1, "CB", True)]
    net = build_line_net([(0, 1), (0, 1)], [*switches, (1, "l", 1, "LBS", False)], loads={1: 2.0})
    net.switch["switching_hours"] = switching_hours
    return net


@ESTIMATORS
def test_restores_by_switching_and_weighs_by_customers(estimator):
    net, frequency = build_open_ring(), 2 * (1 - calculate_unavailability(2, 10))
    net.load["customers"] = [10, 30, 60, 50, 50]
    failures = build_failures(line_1=(2, 10))
    result = gridrel.run_simulation(net, failures=failures, years=3000, estimator=estimator)
    # Bus 1 returns from upstream and bus 3 through the tie. Bus 2 waits for the repair.
    hours = frequency * np.array([1, 10, 1, 0, 0])
    for load in range(3):
        assert_within_sampling_error(result.loads.loc[load], "lole_hours", hours[load])
    assert_within_sampling_error(result.system, "saifi", frequency / 2, max_relative_error=0.06)
    assert_within_sampling_error(result.system, "saidi", hours @ [10, 30, 60, 50, 50] / 200)
    assert_within_sampling_error(result.system, "eens_mwh", hours.sum(), max_relative_error=0.08)
    assert result.components["component"].tolist() == ["line:1"] and result.loads.at[4, "lolf_per_year"] == 0
    assert result.years["saidi"].mean() == approx(result.system["saidi"], rel=0.06)
    event, steps = result.events.iloc[0], result.event_steps()
    assert (event["out"], event["cause"], event["peak_mw"]) == ("line:1", "isolation", approx(3))
    inside = steps[
        steps["start_hour"].between(event["start_hour"], event["start_hour"] + event["duration_hours"])
    ]
    assert (inside["end_hour"] - inside["start_hour"]) @ inside["shed_mw"] == approx(event["energy_mwh"])


def test_yearly_indices_are_compound_poisson():
    result = gridrel.run_simulation(build_feeder(), failures=build_failures(line_0=(3, 2)), years=20_000)
    counts = np.arange(1, 40)
    for limit in (1, 3, 6):
        assert (result.years["saifi"] <= limit).mean() == approx(stats.poisson.cdf(limit, 3), abs=0.012)
    for row in result.distribution.query(
        "figure == 'saidi' and statistic in ('p50', 'p90', 'p99')"
    ).itertuples():
        probability = np.exp(-3) + stats.poisson.pmf(counts, 3) @ stats.gamma.cdf(row.value, counts, scale=2)
        expected = int(row.statistic[1:]) / 100
        assert probability == approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / 20_000))


def test_storms_widen_spread_of_saifi():
    """The count of faults is a Markov-modulated Poisson process, whose variance has a closed form."""
    normal_hours, adverse_hours, rate, fraction = 2000.0, 50.0, 4.0, 0.7
    weather = pd.DataFrame(
        {"normal_hours": [normal_hours], "adverse_hours": adverse_hours, "share_in_adverse": fraction}
    )
    result = gridrel.run_simulation(
        build_feeder(), failures=build_failures(line_0=(rate, 0.1)), weather=weather, years=10_000
    )
    adverse, decay = (
        adverse_hours / (normal_hours + adverse_hours),
        8760 / normal_hours + 8760 / adverse_hours,
    )
    difference = rate * (fraction / adverse - (1 - fraction) / (1 - adverse))
    variance = rate + 2 * adverse * (1 - adverse) * difference**2 / decay * (1 - 1 / decay)
    assert variance > 1.8 * rate and result.years["saifi"].var() == approx(variance, rel=0.07)
    assert result.system["saifi"] == approx(rate, rel=0.002)


@pytest.mark.parametrize("is_repaired", [True, False])
def test_control_variate_has_expectation_under_weather(is_repaired):
    weather = pd.DataFrame(
        {
            "normal_hours": [200],
            "adverse_hours": 30,
            "share_in_adverse": 0.9,
            "repair_in_adverse": is_repaired,
        }
    )
    options = {"failures": build_failures(line_0=(40, 12)), "weather": weather, "years": 1000}
    controlled, plain = (
        gridrel.run_simulation(build_feeder(), estimator=name, **options).system for name in ("auto", "plain")
    )
    for key in ("saifi", "saidi"):
        assert_within_sampling_error(plain, key, controlled[key], max_relative_error=0.04)


def test_standby_feed_fails_while_it_carries_load():
    """With instant switching, the load is off exactly while both feeds are down."""
    failures, q = build_line_failures(5, 100), calculate_unavailability(5, 100)
    metrics = gridrel.run_simulation(build_standby_net(0.0), failures=failures, years=3000).system
    assert_within_sampling_error(metrics, "saidi", 8760 * q**2, max_relative_error=0.2)
    assert_within_sampling_error(metrics, "saifi", 8760 * q**2 / 50, max_relative_error=0.15)


def test_fault_during_maintenance_of_standby_feed():
    maintenance = pd.DataFrame({"element": ["line"], "index": 1, "start_hour": 1000, "duration_hours": 2190})
    options = {"failures": build_failures(line_0=(2, 10)), "maintenance": maintenance, "years": 2000}
    metrics = gridrel.run_simulation(build_standby_net(1.0), **options).system
    assert_within_sampling_error(metrics, "saidi", 2 * (0.75 * 1 + 0.25 * 10), max_relative_error=0.15)


def test_planned_interruption_is_no_part_of_saidi():
    maintenance = pd.DataFrame({"element": ["line"], "index": 0, "start_hour": 100, "duration_hours": 6})
    metrics = gridrel.run_simulation(build_feeder(), failures=NO_FAILURES, maintenance=maintenance).system
    assert [metrics[key] for key in ("eens_mwh", "lolf_per_year", "saifi", "saidi")] == approx([12, 1, 0, 0])


@ESTIMATORS
def test_transfer_depends_on_load_level(estimator):
    """The standby feed carries the load in the first half of the year, and not in the second."""
    net = build_standby_net(1.0)
    net.line.loc[1, "max_i_ka"] = 3.0 / (3**0.5 * 20)
    options = {"load_profile": np.repeat([1.0, 2.0], 4380), "estimator": estimator, "years": 3000}
    metrics = gridrel.run_simulation(net, failures=build_failures(line_0=(1, 8)), **options).system
    assert_within_sampling_error(metrics, "saidi", (1 + 8) / 2)
    assert_within_sampling_error(metrics, "eens_mwh", (1 * 2 + 8 * 4) / 2)


def test_temporary_faults_count_unless_momentary():
    net, failures = build_feeder(), build_line_failures(0.0, 5, temporary_rate_per_year=3.0)
    for reclose_hours, expected in ((0.5, [3, 1.5]), (0.01, [0, 0])):
        net.switch["reclose_hours"] = reclose_hours
        metrics = gridrel.run_simulation(net, failures=failures, years=300).system
        assert [metrics["saifi"], metrics["saidi"]] == approx(expected, rel=0.01)


def test_island_needs_start_and_ends_with_stored_energy():
    net = build_feeder("CB")
    add_battery(net, 1, 2.0, 6.0, soc_percent=0.0, start_probability=0.8)
    metrics = gridrel.run_simulation(net, failures=build_failures(line_0=(1, 4)), years=10_000).system
    # The battery lasts 3 h. An exponential repair time of 4 h then has 4 h left.
    probability = 0.2 + 0.8 * np.exp(-3 / 4)
    assert_within_sampling_error(metrics, "saifi", probability, max_relative_error=0.06)
    assert_within_sampling_error(metrics, "saidi", 4 * probability, max_relative_error=0.1)


@pytest.mark.slow
@ESTIMATORS
def test_counts_shortage_and_disconnection_once(estimator):
    """Two 3 MW units supply 5 MW. Faults and shortages are frequent, so they often coincide."""
    net = build_open_ring(sources=(), loads=dict.fromkeys(range(1, 6), 1.0))
    pp.create_gens(net, [0, 0], 0.0, max_p_mw=3.0, slack=[True, False])
    net.switch["switching_hours"] = 0.0
    failures = build_failures(line_1=(40, 50), gen_0=(60, 50))
    result = gridrel.run_simulation(net, failures=failures, years=400, estimator=estimator)
    line, unit = calculate_unavailability(40, 50), calculate_unavailability(60, 50)
    # While the line is out, bus 2 is off, and the other four loads lack 1 MW without the unit.
    expected = {
        "eens_mwh": line * (1 + unit) + (1 - line) * unit * 2,
        "lole_hours": line + unit - line * unit,
    }
    for key, value in expected.items():
        assert_within_sampling_error(result.system, key, 8760 * value, max_relative_error=0.04)
    for load, fraction in ((1, expected["lole_hours"]), (4, unit)):
        assert_within_sampling_error(
            result.loads.loc[load], "lole_hours", 8760 * fraction, max_relative_error=0.05
        )
    assert result.components["eens_mwh"].sum() == approx(result.system["eens_mwh"])
    assert len(pickle.dumps(result._sample.design)) > 0


@pytest.mark.slow
def test_stuck_breaker_disconnects_generation():
    """A fault on the spur behind a stuck breaker de-energises bus 1, and with it one of two units."""
    switches = [(bus, "l", line, "CB", True) for line, bus in ((0, 0), (0, 1), (1, 1))]
    net = build_line_net([(0, 1), (1, 2)], switches, sources=(), loads={0: 5.0})
    pp.create_gens(net, [0, 1], 0.0, max_p_mw=3.0, slack=[True, False])
    net.switch["fail_probability"] = [0, 0, 0.25]
    result = gridrel.run_simulation(
        net, failures=build_failures(line_1=(4, 10)), switching_hours=2, years=1500
    )
    assert_within_sampling_error(result.system, "eens_mwh", 4 * 0.25 * 2 * 2, max_relative_error=0.15)
    assert result.components["component"].tolist() == ["trip:bus:1"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_random_grid_matches_interruption_study(seed):
    net, failures, ccf, *_ = generate_random_grid(seed)
    options = {"failures": failures, "ccf": ccf, "transfer": "unlimited"}
    study = gridrel.run_interruption_study(net, order=2, **options)
    result = gridrel.run_simulation(net, years=4000, estimator="plain", **options)
    controlled = gridrel.run_simulation(net, years=4000, **options)
    for key in ("saifi", "saidi"):
        assert_within_sampling_error(result.system, key, study.system[key], 0.002 * study.system[key])
    expected, loads = study.loads["outage_hours_per_year"], controlled.loads
    is_within_interval = expected.between(loads["lole_hours_lower"], loads["lole_hours_upper"])
    assert (is_within_interval | np.isclose(loads["lole_hours"], expected, rtol=0.01)).all()


def test_risk_is_uniform_at_constant_demand():
    result = gridrel.run_simulation(build_feeder(), failures=build_failures(line_0=(1, 4)), years=200)
    assert result.risk["lolp"].tolist() == approx([result.system["lolp"]] * 12 * 24)


def test_comparison_gives_period_and_customer_indices():
    def simulate_week(repair_hours):
        failures = build_failures(line_0=(50, repair_hours))
        options = {"load_profile": np.ones(168), "per_series": True, "years": 500}
        return gridrel.run_simulation(build_feeder(), failures=failures, **options)

    comparison = gridrel.compare_studies(simulate_week(4), simulate_week(2))
    assert comparison.system.set_index("figure").at["saidi", "verdict"] == "better"
    assert "MWh in 168 hours." in comparison._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"step_hours": 1e-3, "load_profile": np.ones(8760)},
            "step_hours.* is 0.001 h. The limit is 1 minute",
        ),
        (
            {"load_profile": pd.Series(1.0, pd.date_range("2026-01-01", periods=8640, freq="10s"))},
            "3,153,600 steps .* limit of 2,000,000",
        ),
        (
            {"weather": pd.DataFrame({"normal_hours": [0.002], "adverse_hours": 0.001, "adverse_factor": 5})},
            "normal_hours 0.002 and adverse_hours 0.001",
        ),
    ],
)
def test_rejects_input_past_limits(options, message):
    with pytest.raises(gridrel.InputError, match=message):
        gridrel.run_simulation(build_feeder(), failures=build_failures(line_0=(1, 4)), **options)


@pytest.mark.parametrize("has_dispatch", [False, True])
def test_intact_overload_of_radial_branch_is_shed_only_under_strict_limits(has_dispatch):
    net, failures = build_feeder(), build_failures(line_0=(2, 10))
    net.line["max_i_ka"] = 1.5 / (np.sqrt(3) * net.bus["vn_kv"].iloc[0])
    if has_dispatch:
        pp.create_load(net, 0, 1.0)
        net.ext_grid["max_p_mw"] = 4.0
        pp.create_ext_grid(net, 0, max_p_mw=1.0)
    unavailability = calculate_unavailability(2, 10)

    result = gridrel.run_simulation(net, failures=failures, years=500)
    assert_within_sampling_error(result.system, "eens_mwh", 2 * 8760 * unavailability)
    assert [item.elements for item in result.warnings if item.code == "intact_overload_not_shed"] == [
        ("line:0",)
    ]

    strict = gridrel.run_simulation(net, failures=failures, years=500, strict_limits=True)
    assert strict.system["eens_mwh"] == approx(8760 * (0.5 + 1.5 * unavailability), rel=1e-3)


@pytest.mark.parametrize(("rating_mw", "shed_mw"), [(2.5, 0.0), (1.5, 0.5)])
def test_loop_is_checked_against_demand_behind_it(rating_mw, shed_mw):
    ends = [(0, 1), (1, 2), (1, 2)]
    switches = [(bus, "l", line, "CB", True) for line, pair in enumerate(ends) for bus in pair]
    net = build_line_net(ends, [*switches, (0, "l", 0, "DS", True)], loads={0: 10.0, 2: 2.0})
    net.line.loc[1:, "max_i_ka"] = rating_mw / (np.sqrt(3) * net.bus["vn_kv"].iloc[0])
    result = gridrel.run_simulation(net, failures=build_failures(line_1=(20, 10)), years=300)
    expected = shed_mw * 8760 * calculate_unavailability(20, 10)
    assert result.system["eens_mwh"] == approx(expected, rel=0.1)

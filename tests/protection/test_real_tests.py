"""Imperfect tests, renewals and handbook data, against IEC 61508-6, a Markov chain and closed forms."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import gridrel
from gridrel import InputError
from gridrel.faulttree import CommonCauseGroup, analyze_fault_tree
from gridrel.io import model_from_yaml, model_to_yaml
from gridrel.protection import Candidate, Device, DeviceGroup, Scheme, analyze_scheme
from gridrel.protection.dependability import compute_failure_to_clear
from tests.study.grids import create_simple_net
from tests.tolerance import approx

YEAR = 8760


def build_relay(name, rate=0.01, interval=YEAR, **keywords):
    return Device(name, "relay", failure_rate_per_year=rate, test_interval_hours=interval, **keywords)


def build_vote(relays, count=1, **keywords):
    needs = f"atleast({count}, {', '.join(relay.name for relay in relays)})"
    return Scheme("s", [*relays, Device("CB", "breaker", 0.0, needs=needs)], **keywords)


def compute_probability(scheme):
    return compute_failure_to_clear(scheme)


def parse_relay(keys, extra=""):
    text = f"devices:\n  R: {{kind: relay, {keys}}}\n  CB: {{kind: breaker, probability: 0, needs: R}}\n"
    return model_from_yaml("protection", text + extra)


def test_averages_untested_device_over_mission():
    wire = Device("W", "wiring", failure_rate_per_year=0.001)
    devices = [wire, build_relay("R", 0.001, needs="W"), Device("CB", "breaker", 0.0, needs="R")]
    result = analyze_scheme(Scheme("s", devices, mission_time_hours=20 * YEAR))
    survival = np.exp(-0.001 * np.arange(20)).mean() * -math.expm1(-0.002) / 0.002
    assert result.outcomes["fails_to_clear"] == approx(1 - survival, rel=1e-9)
    assert result.outcomes["fails_to_clear"] == approx(0.010428, abs=5e-7)
    assert result.devices[0]["probability"] == approx(1 + math.expm1(-0.02) / 0.02, rel=1e-9)
    assert result.devices[0]["rrw"] == approx((1 - survival) / (1 + math.expm1(-0.001) / 0.001), rel=1e-8)


def test_untested_pair_ages_together():
    relays = [Device(name, "relay", failure_rate_per_year=1e-7) for name in "AB"]
    result = analyze_scheme(build_vote(relays, mission_time_hours=10 * YEAR))
    assert result.outcomes["fails_to_clear"] == approx(1e-12 / 3, rel=1e-5)
    assert result.fault_tree.top.cut_sets.listed[0].probability == approx(1e-12 / 3, rel=1e-5)
    assert result.test_intervals is None


@pytest.mark.parametrize(
    ("mission", "interval"), [(YEAR, 4 * YEAR), (20 * YEAR, 3 * YEAR), (1e6, 24), (1, 1e5)]
)
def test_mission_time_need_not_match_test_interval(mission, interval):
    relays = [build_relay("A", 1e-7, interval), Device("B", "relay", failure_rate_per_year=1e-7)]
    scheme = build_vote(relays, 2, mission_time_hours=mission)
    assert compute_probability(scheme) == approx(1e-7 * (interval + mission) / 2 / YEAR, rel=1e-5)


def test_partial_proof_test():
    scheme = build_vote([build_relay("R", proof_test_coverage=0.9)], mission_time_hours=10 * YEAR)
    survival = np.exp(-0.001 * np.arange(10)).mean() * -math.expm1(-0.01) / 0.01
    result = analyze_scheme(scheme)
    assert result.outcomes["fails_to_clear"] == approx(1 - survival, rel=1e-9)
    assert result.outcomes["fails_to_clear"] == approx(0.0094468, abs=5e-8)


def test_duration_and_error_match_closed_form():
    relay = build_relay(
        "R", 0.3, 1000, test_duration_hours=20, test_error_probability=0.01, first_test_hours=300
    )
    rate = 0.3 / YEAR
    availability = 0.99 * -math.expm1(-rate * 980) / (rate * 1000)
    scheme = build_vote([relay])
    assert compute_probability(scheme) == approx(1 - availability, rel=1e-9)
    assert analyze_fault_tree(scheme.fault_tree()).top.average_unavailability == approx(
        1 - availability, rel=1e-8
    )


def test_simultaneous_tests_defeat_redundancy():
    first, second = (build_relay(name, 0.0, test_duration_hours=8) for name in "AB")
    group = CommonCauseGroup("g", "beta_factor", ["A", "B"], factors=[0.1])
    together = analyze_scheme(build_vote([first, second]))
    assert together.outcomes["fails_to_clear"] == approx(8 / YEAR, rel=1e-9)
    assert [(warning.code, warning.elements) for warning in together.warnings] == [
        ("tests_overlap", ("A", "B"))
    ]
    in_turn = build_vote([first, replace(second, first_test_hours=8)], common_cause_groups=[group])
    result = analyze_scheme(in_turn)
    assert result.outcomes["fails_to_clear"] == approx(0, abs=1e-13) and not result.warnings
    doubled = build_vote([first], candidates=[Candidate("B", "A")]).with_redundancy("B")
    assert compute_probability(doubled) == approx(0, abs=1e-13)


def calculate_iec_pfd(
    count, size, rate, coverage, beta, detected_beta, test_coverage, interval, life, repair
):
    """Return PFDavg of `count` out of `size` channels, by the equations of IEC 61508-6, annex B."""
    undetected, detected = rate * (1 - coverage), rate * coverage

    def calculate_down_time(divisor):
        hidden = (test_coverage * interval + (1 - test_coverage) * life) / divisor
        return (undetected * (hidden + repair) + detected * repair) / rate

    if count == size:
        return size * rate * calculate_down_time(2)
    order = size - count + 1
    independent_rate = (1 - beta) * undetected + (1 - detected_beta) * detected
    down_times = math.prod(calculate_down_time(divisor) for divisor in range(2, order + 2))
    common = detected_beta * detected * repair + beta * undetected * (
        (test_coverage * interval + (1 - test_coverage) * life) / 2 + repair
    )
    return math.perm(size, order) * independent_rate**order * down_times + common


@pytest.mark.parametrize(("count", "size"), [(1, 1), (2, 2), (1, 2), (2, 3), (1, 3)])
@pytest.mark.parametrize(("coverage", "test_coverage"), [(0, 1), (0.6, 1), (0.99, 1), (0.9, 0.9)])
def test_architectures_match_iec_61508_6(count, size, coverage, test_coverage):
    keys = {"self_test_coverage": coverage, "repair_hours": 8, "proof_test_coverage": test_coverage}
    relays = [build_relay(f"R{index}", None, failure_rate_fit=500, **keys) for index in range(size)]
    names = [relay.name for relay in relays]
    # The standard counts no common cause where one failure is enough.
    groups = (
        [DeviceGroup("g", "beta_factor", names, factors=[0.1], detected_beta_factor=0.05)]
        if count < size
        else []
    )
    scheme = build_vote(relays, count, common_cause_groups=groups, mission_time_hours=10 * YEAR)
    expected = calculate_iec_pfd(count, size, 5e-7, coverage, 0.1, 0.05, test_coverage, YEAR, 10 * YEAR, 8)
    assert compute_probability(scheme) == approx(expected, rel=5e-3)


def test_detected_beta_factor_applies_to_repair_time():
    relays = [
        Device(name, "relay", failure_rate_per_year=1e-6, self_test_coverage=1, repair_hours=24)
        for name in "AB"
    ]
    group = DeviceGroup("g", "beta_factor", ["A", "B"], factors=[0.1], detected_beta_factor=0.02)
    result = analyze_scheme(build_vote(relays, common_cause_groups=[group]))
    assert result.outcomes["fails_to_clear"] == approx(0.02 * 1e-6 * 24 / YEAR, rel=1e-6)
    assert result.common_causes[0]["devices"] == ["A", "B"]


def solve_markov_chain(count, size, rate, coverage, beta, test_coverage, test_count, repair_hours):
    """Return the mean unavailability of yearly tested channels, by a multiphase Markov chain.

    A channel's state is a bit mask: in repair (1), failed until the next test (2), failed until renewal (4).
    """
    states = list(itertools.product(range(8), repeat=size))
    index_by_state = {state: index for index, state in enumerate(states)}
    hidden = rate * (1 - coverage)
    mode_rates = {1: rate * coverage, 2: hidden * test_coverage, 4: hidden * (1 - test_coverage)}
    generator, test = np.zeros((2, len(states), len(states)))
    for state, index in index_by_state.items():
        test[index, index_by_state[tuple(mask & 5 | (mask & 2) >> 1 for mask in state)]] = 1
        for mode, mode_rate in mode_rates.items():
            generator[index, index_by_state[tuple(mask | mode for mask in state)]] += beta * mode_rate
        for channel, mask in enumerate(state):
            changes = [(mask | mode, (1 - beta) * mode_rate) for mode, mode_rate in mode_rates.items()]
            for new_mask, value in (*changes, (mask & 6, YEAR / repair_hours)):
                generator[index, index_by_state[*state[:channel], new_mask, *state[channel + 1 :]]] += value
    generator -= np.diag(generator.sum(axis=1))
    is_down = np.array([state.count(0) < count for state in states], float)
    # The last column of this exponential is the integral of the probability of being down.
    exponential = linalg.expm(np.block([[generator, is_down[:, None]], [np.zeros(len(states) + 1)]]))
    distribution, total = np.eye(len(states))[0], 0.0
    for _ in range(test_count):
        total += distribution @ exponential[:-1, -1]
        distribution = distribution @ exponential[:-1, :-1] @ test
    return total / test_count


def compute_partially_tested(count, size, rate, groups=()):
    keys = {"self_test_coverage": 0.6, "repair_hours": 8, "proof_test_coverage": 0.8}
    relays = [build_relay(f"R{index}", rate, **keys) for index in range(size)]
    return compute_probability(
        build_vote(relays, count, common_cause_groups=groups, mission_time_hours=10 * YEAR)
    )


@pytest.mark.parametrize(("count", "size"), [(1, 1), (1, 2), (2, 3)])
def test_matches_markov_chain_where_iec_equations_linearise(count, size):
    expected = solve_markov_chain(count, size, 0.5, 0.6, 0, 0.8, 10, 8)
    assert compute_partially_tested(count, size, 0.5) == approx(expected, rel=5e-4)
    assert calculate_iec_pfd(count, size, 0.5 / YEAR, 0.6, 0, 0, 0.8, YEAR, 10 * YEAR, 8) > 1.15 * expected


@pytest.mark.parametrize(("count", "size"), [(1, 2), (2, 3)])
def test_beta_factor_matches_markov_chain(count, size):
    """The chain splits the rate and the group splits the probability, which agree to first order."""
    group = CommonCauseGroup("g", "beta_factor", [f"R{index}" for index in range(size)], factors=[0.1])
    expected = solve_markov_chain(count, size, 0.01, 0.6, 0.1, 0.8, 10, 8)
    assert compute_partially_tested(count, size, 0.01, [group]) == approx(expected, rel=5e-3)


@pytest.mark.parametrize("duration", [None, 1e-3])
def test_alpha_factors_with_staggered_tests(duration):
    relays = [
        build_relay(name, 1e-6, first_test_hours=first, test_duration_hours=duration)
        for name, first in (("A", None), ("B", YEAR / 2))
    ]
    group = CommonCauseGroup("g", "alpha_factor", ["A", "B"], factors=[0.97, 0.03])
    (cause,) = analyze_scheme(build_vote(relays, common_cause_groups=[group])).common_causes
    # The staggered formula of NUREG/CR-5485, Q2 = alpha2 Qt, where Qt = Q1 + Q2 and Q1 = lambda1 T / 2.
    independent = 0.97 / 1.03 * 1e-6 / 2
    assert cause["probability"] == approx(0.03 * (independent + cause["probability"]), rel=1e-5)


def test_distribution_on_rate_matches_quadrature():
    scheme = parse_relay("failure_rate_per_year: {gamma: {shape: 2, rate: 4}}, test_interval_hours: 8760")
    top = analyze_scheme(scheme, samples=20_000).fault_tree.top
    density = stats.gamma(2, scale=0.25).pdf
    mean, _ = integrate.quad(lambda rate: (1 + math.expm1(-rate) / rate) * density(rate), 0, 20)
    assert top.probability == approx(1 + math.expm1(-0.5) / 0.5, rel=1e-9)
    assert top.uncertainty.sampled.mean.lower < mean < top.uncertainty.sampled.mean.upper < top.probability


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("probability: {lognormal: {mean: 1e-3, error_factor: 10}}", 1e-3),
        ("probability: {beta: {alpha: 1, beta: 499}}", 2e-3),
        ("failure_rate_fit: 1, test_interval_hours: 1000", 5e-7),
        ("failure_rate_fit: {lognormal: {mean: 1, error_factor: 3}}, test_interval_hours: 1000", 5e-7),
    ],
)
def test_handbook_forms(keys, expected):
    result = analyze_scheme(scheme := parse_relay(keys))
    assert result.outcomes["fails_to_clear"] == result.devices[0]["probability"] == approx(expected, rel=1e-6)
    assert model_from_yaml("protection", model_to_yaml(scheme)) == scheme


def test_new_keys_survive_export():
    relay = (
        "kind: relay, failure_rate_fit: {gamma: {shape: 2, scale: 500}}, test_interval_hours: 8760, "
        "proof_test_coverage: 0.9, test_duration_hours: 2, shared: false, "
        "test_error_probability: {beta: {alpha: 1, beta: 999}}, "
        "test_cost: 500, max_test_interval_hours: 52560, self_test_coverage: 0.8, repair_hours: 8, "
        "false_trip_rate_per_year: 0.01, false_signal_hours: 5, misoperation_probability: 1e-3"
    )
    text = f"""
mission_time_hours: 87600
external_faults_per_year: {{gamma: {{shape: 4, rate: 2}}}}
devices:
  A: {{{relay}}}
  B: {{{relay}, first_test_hours: 4380}}
  CB: {{kind: breaker, probability: 1e-4, needs: A or B, opens: zone}}
common_cause_groups: {{g: {{members: [A, B], beta_factor: 0.1, detected_beta_factor: 0.05}}}}
candidates: {{C: {{duplicates: A, min_votes: 2}}}}
target: {{at_most: 1e-3, max_misoperations_per_year: 0.1}}
"""
    scheme = model_from_yaml("protection", text)
    assert model_from_yaml("protection", model_to_yaml(scheme)) == scheme
    tree = model_from_yaml("fault-tree", model_to_yaml(scheme.fault_tree()))
    average = analyze_fault_tree(tree, samples=0).top.average_unavailability
    assert average == approx(compute_probability(scheme), rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("test_interval_hours: 100, proof_test_coverage: 0.9", "Give the scheme mission_time_hours"),
        ("test_interval_hours: 100, proof_test_coverage: 90", "proof_test_coverage is 90.0"),
        ("test_interval_hours: 100, test_duration_hours: 100", r"test_duration_hours \(100\) must be below"),
        ("self_test_coverage: 1, test_cost: 5", "test_cost needs a test_interval_hours"),
        ("self_test_coverage: 1, failure_rate_fit: 5", "either a probability or a failure_rate_per_year"),
        (
            "self_test_coverage: 1, misoperation_probability: 0.1",
            "needs the scheme's external_faults_per_year",
        ),
        ("self_test_coverage: 1, false_signal_hours: 2", "needs a false_trip_rate_per_year"),
        ("self_test_coverage: 1, opens: zone", "Only a breaker"),
        ("self_test_coverage: 1, false_trip_rate_per_year: {gamma: {shape: -1, scale: 1}}", "above 0"),
    ],
)
def test_rejects_invalid_test_keys(keys, message):
    with pytest.raises(InputError, match=message) as caught:
        parse_relay(f"failure_rate_per_year: 0.01, {keys}")
    assert caught.value.problems[0].path[:2] == ("devices", "R")


def test_grid_study_averages_untested_devices():
    net = create_simple_net([(0, 1)], loads=(1,))
    for element in ("bus", "ext_grid"):
        gridrel.create_failure_data(net, element, probability=0.0)
    gridrel.create_failure_data(net, "line", failure_rate_per_year=1.0, repair_hours=1e-12)
    scheme = build_vote(
        [Device(name, "relay", failure_rate_per_year=1e-4) for name in "AB"], mission_time_hours=10 * YEAR
    )
    study = gridrel.run_study(net, protection=scheme, check="none")
    # Only the source end must trip. It fails with (lambda M)^2 / 3, and then takes out its bus for one hour.
    assert study.unreliability == approx(1e-6 / 3 / YEAR, rel=2e-3)
    relays = study.components.query("element == 'device' and probability > 0")
    assert relays["probability"].tolist() == approx([5e-4] * 2, rel=1e-3)
    assert relays["nraw"].tolist() == approx([5e-4 / (1e-6 / 3)] * 2, rel=2e-3)

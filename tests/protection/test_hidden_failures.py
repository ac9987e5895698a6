"""Periodic tests, common causes and error factors, against closed forms and explicit integrals."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest

import gridrel.io
from gridrel import InputError, LimitError
from gridrel.faulttree import CommonCauseGroup, analyze_fault_tree
from gridrel.io import model_from_yaml, read_scheme
from gridrel.protection import Device, Scheme, Target, analyze_scheme
from gridrel.protection.dependability import compute_failure_to_clear
from gridrel.sequences import analyze_event_tree
from tests.protection.random_schemes import RandomScheme
from tests.tolerance import approx

YEAR = 8760


def build_relay(name, rate=0.01, years=1, **keywords):
    return Device(name, "relay", failure_rate_per_year=rate, test_interval_hours=years * YEAR, **keywords)


def build_scheme(relays, needs=None, breaker=0.0, **keywords):
    needs = needs or " or ".join(item.name for item in relays)
    return Scheme("s", [*relays, Device("CB", "breaker", breaker, needs=needs)], **keywords)


def build_beta_group(factor, *members):
    return {"common_cause_groups": [CommonCauseGroup("g", "beta_factor", members, factors=[factor])]}


def compute_failure_probability(scheme):
    return analyze_scheme(scheme).outcomes["fails_to_clear"]


def build_quadrature(years, steps_per_year=2):
    """Return Gauss-Legendre times and weights between the tests, which all fall on these steps."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    steps = years * steps_per_year
    times = (np.arange(steps)[:, None] + (nodes + 1) / 2).ravel() * YEAR / steps_per_year
    return times, np.tile(weights / 2, steps) / steps


def compute_unavailability(device, times):
    if device.probability is not None:
        return np.full(len(times), device.probability)
    rate = device.failure_rate_per_year / YEAR
    since = (times - (device.first_test_hours or 0)) % device.test_interval_hours
    hidden = np.exp(-rate * (1 - (device.self_test_coverage or 0)) * since)
    return 1 - hidden / (1 + rate * (device.repair_hours or 0))


@pytest.mark.parametrize(
    ("relays", "needs", "factor", "power"),
    [
        ([build_relay("A", 1e-6)], None, 1 / 2, 1),
        ([build_relay("A", 1e-6), build_relay("B", 1e-6)], None, 1 / 3, 2),
        ([build_relay("A", 1e-6), build_relay("B", 1e-6, first_test_hours=YEAR / 2)], None, 5 / 24, 2),
        ([build_relay("A", 1e-6), build_relay("B", 1e-6, first_test_hours=0)], None, 1 / 3, 2),
        ([build_relay(name, 1e-6) for name in "ABC"], None, 1 / 4, 3),
        ([build_relay(name, 1e-6) for name in "ABC"], "atleast(2, A, B, C)", 1, 2),
        (
            [build_relay(name, 1e-6, first_test_hours=index * YEAR / 3) for index, name in enumerate("ABC")],
            "atleast(2, A, B, C)",
            2 / 3,
            2,
        ),
    ],
)
def test_averages_scheme_rather_than_devices(relays, needs, factor, power):
    assert compute_failure_probability(build_scheme(relays, needs)) == approx(factor * 1e-6**power, rel=1e-5)


def test_self_test_leaves_only_repair_time():
    watched = build_relay("R1", self_test_coverage=0.9, repair_hours=48)
    scheme = build_scheme([watched, Device("R2", "relay", 0.01)], breaker=3e-4)
    result = analyze_scheme(scheme)
    assert result.devices[0]["probability"] == approx(0.1 * 0.01 / 2 + 0.01 * 48 / YEAR, rel=1e-3)
    assert 3.053e-4 < result.outcomes["fails_to_clear"] < 3.056e-4
    assert analyze_event_tree(scheme.event_tree()).outcomes == approx(result.outcomes, rel=1e-10)
    alarmed = Device("R", "relay", failure_rate_per_year=2, self_test_coverage=1, repair_hours=438)
    assert compute_failure_probability(build_scheme([alarmed])) == approx(0.1 / 1.1)


def test_untested_device_ages_over_mission_time():
    old = Device("B", "relay", failure_rate_per_year=0.1)
    scheme = build_scheme([build_relay("A", 0.2), old], mission_time_hours=3 * YEAR)
    times, weights = build_quadrature(3)
    expected = (np.expm1(-0.2 * (times / YEAR % 1)) * np.expm1(-0.1 * times / YEAR)) @ weights
    assert compute_failure_probability(scheme) == approx(expected, rel=1e-10)


def test_random_tested_schemes_agree_with_enumeration_at_each_time():
    times, weights = build_quadrature(6)
    for seed in range(25):
        rng = random.Random(seed)
        model = RandomScheme(rng)
        devices = [
            replace(
                item,
                probability=None,
                failure_rate_per_year=rng.uniform(0, 0.8),
                test_interval_hours=rng.choice([1, 2, 3]) * YEAR,
                first_test_hours=rng.choice([None, YEAR / 2, 4 * YEAR]),
                self_test_coverage=rng.choice([None, 0.6]),
                repair_hours=200,
            )
            if index == 0 or rng.random() < 0.6
            else item
            for index, item in enumerate(model.scheme.devices)
        ]
        scheme, q = (
            replace(model.scheme, devices=devices),
            {item.name: compute_unavailability(item, times) for item in devices},
        )
        probabilities = {
            failed: math.prod(q[name] if name in failed else 1 - q[name] for name in q) @ weights
            for failed in model.iter_failed_sets()
        }
        expected = sum(
            p for failed, p in probabilities.items() if not model.clears(model.find_operating_devices(failed))
        )
        result = analyze_scheme(scheme)
        top = result.fault_tree.top
        assert result.outcomes["fails_to_clear"] == top.probability == approx(expected, rel=1e-9), seed
        assert analyze_fault_tree(scheme.fault_tree()).top.average_unavailability == approx(
            expected, rel=1e-8
        )
        assert result.fault_tree.gate_probabilities["fails_to_clear"] == approx(expected, rel=1e-9), seed
        for path in result.event_tree.paths:
            matching = [
                p
                for failed, p in probabilities.items()
                if all((n in failed) == (s == "fails") for n, s in path.steps)
            ]
            assert path.probability == approx(sum(matching), rel=1e-9), seed
        for item in top.cut_sets.listed:
            assert item.probability == approx(math.prod(q[name] for name in item.events) @ weights, rel=1e-9)
        for item in top.events:
            lost = [
                failed
                for failed in probabilities
                if not model.clears(model.find_operating_devices(failed | {item.event}))
            ]
            assert item.raw * expected == approx(sum(probabilities[failed] for failed in lost), rel=1e-9), (
                seed
            )


def test_event_tree_of_tested_scheme_is_averaged(cli, tmp_path):
    relays = [build_relay("A", 1e-6), Device("B", "relay", failure_rate_per_year=1e-6)]
    scheme = build_scheme(relays, mission_time_hours=YEAR)
    gridrel.io.write_scheme(scheme, tmp_path / "s.yaml")
    outcomes = cli("event-tree", tmp_path / "s.yaml", "--json").json["outcomes"]
    assert outcomes["fails_to_clear"] == approx(1e-12 / 3, rel=1e-5)
    bundled = read_scheme("main-1-main-2")
    exported = model_from_yaml("event-tree", gridrel.io.model_to_yaml(bundled.event_tree()))
    assert analyze_event_tree(exported).outcomes == approx(analyze_scheme(bundled).outcomes, rel=1e-9)


def test_warns_of_truncated_test_cycle():
    result = analyze_scheme(
        build_scheme([build_relay("A", 1e-6), build_relay("B", 1e-6, years=math.sqrt(2))])
    )
    assert [item.code for item in result.warnings] == ["test_cycle_cut"]
    assert result.outcomes["fails_to_clear"] == approx(1e-12 * math.sqrt(2) / 4, rel=1e-3)
    with pytest.raises(LimitError, match="self_test_coverage"):
        build_scheme([build_relay("A", years=10), build_relay("B", years=1 / YEAR)])


def test_longest_interval_matches_closed_form():
    pair = build_scheme([build_relay("A", 1e-6), build_relay("B", 1e-6)], target=Target(at_most=3e-12))
    study = analyze_scheme(pair).test_intervals
    assert [point.fails_to_clear for point in study.curve] == approx(
        [(1e-6 * point.factor) ** 2 / 3 for point in study.curve], rel=1e-4
    )
    assert study.factor == approx(3, rel=1e-5)
    assert study.longest == ((("A", "B"), YEAR, approx(3 * YEAR, rel=1e-5), 3 * YEAR),)
    assert "is 26,280 hours (3 years)" in study.verdict


def test_longest_intervals_are_maximal():
    def build_with_intervals(relay_hours, coil_hours):
        devices = [
            Device(
                "A", "relay", failure_rate_per_year=0.02, test_interval_hours=relay_hours, repair_hours=24
            ),
            Device(
                "B",
                "relay",
                failure_rate_per_year=0.02,
                test_interval_hours=relay_hours,
                first_test_hours=relay_hours / 2,
            ),
            Device(
                "coil",
                "trip_coil",
                failure_rate_per_year=0.001,
                test_interval_hours=coil_hours,
                needs="A or B",
            ),
        ]
        return build_scheme(devices, "coil", 1e-4)

    def compute_probability(*hours):
        return compute_failure_to_clear(build_with_intervals(*hours))

    relays, coil = analyze_scheme(build_with_intervals(2 * YEAR, YEAR), at_most=2e-3).test_intervals.longest
    assert compute_probability(relays.longest_together_hours, coil.longest_together_hours) == approx(
        2e-3, rel=1e-8
    )
    assert (
        compute_probability(relays.longest_alone_hours, YEAR)
        <= 2e-3
        < compute_probability(relays.longest_alone_hours + YEAR, YEAR)
    )
    assert (
        compute_probability(2 * YEAR, coil.longest_alone_hours)
        <= 2e-3
        < compute_probability(2 * YEAR, coil.longest_alone_hours + YEAR)
    )


@pytest.mark.parametrize(
    ("bound", "message"), [(1e-4, "No test interval meets"), (0.9, "holds even with 438,000")]
)
def test_target_independent_of_interval(bound, message):
    assert (
        message
        in analyze_scheme(
            build_scheme([build_relay("A")], breaker=3e-4), at_most=bound
        ).test_intervals.verdict
    )


def test_beta_factor():
    scheme = build_scheme(
        [Device(name, "relay", 0.01) for name in "AB"], breaker=3e-4, **build_beta_group(0.05, "A", "B")
    )
    result, expected = analyze_scheme(scheme), 1 - (1 - 3e-4) * (1 - 0.05 * 0.01) * (1 - 0.0095**2)
    assert result.outcomes["fails_to_clear"] == approx(expected, rel=1e-12)
    assert result.fault_tree.top.probability == approx(expected, rel=1e-12)
    assert sum(path.probability for path in result.event_tree.paths) == approx(1)
    (cause,) = result.common_causes
    assert (cause["devices"], cause["probability"], cause["raw"]) == (
        ["A", "B"],
        approx(5e-4),
        approx(1 / expected),
    )


@pytest.mark.parametrize(("first", "fraction"), [(None, 1 / 2), (YEAR / 2, 1 / 4)])
def test_any_test_reveals_common_failure(first, fraction):
    relays = [build_relay("A", 1e-7), build_relay("B", 1e-7, first_test_hours=first)]
    assert compute_failure_probability(build_scheme(relays, **build_beta_group(0.1, "A", "B"))) == approx(
        0.1 * 1e-7 * fraction, rel=1e-5
    )


def test_mgl_group_in_vote():
    group = CommonCauseGroup("g", "mgl", ["A", "B", "C"], factors=[0.1, 0.3])
    scheme = build_scheme(
        [Device(name, "relay", 1e-7) for name in "ABC"], "atleast(2, A, B, C)", common_cause_groups=[group]
    )
    assert compute_failure_probability(scheme) == approx(1e-7 * (3 * 0.1 * 0.7 / 2 + 0.1 * 0.3), rel=1e-5)


def compute_corner_moments(function, count, factor):
    """Return the mean and variance of a function that is linear in each of `count` lognormal multipliers."""
    spread = (math.log(factor) / 1.645) ** 2
    mean = math.exp(spread / 2)
    deviation = mean * math.sqrt(math.expm1(spread))
    values = [
        function(*item) for item in itertools.product((mean - deviation, mean + deviation), repeat=count)
    ]
    return np.mean(values), np.var(values)


@pytest.mark.parametrize("is_tested", [True, False])
def test_exact_variance_and_sweep(is_tested):
    relays = [build_relay("A"), build_relay("B", first_test_hours=YEAR / 2), build_relay("C", years=2)]
    relays = relays if is_tested else [Device(name, "relay", 0.005) for name in "ABC"]
    times, weights = build_quadrature(2)

    def compute_average(*factors):
        a, b, c = (
            factor * compute_unavailability(item, times)
            for factor, item in zip(factors, relays, strict=False)
        )
        breaker = 1e-4 * (*factors, 1)[3]
        return (breaker + (1 - breaker) * (a * b + a * c + b * c - 2 * a * b * c)) @ weights

    scheme = build_scheme([replace(item, error_factor=3) for item in relays], "atleast(2, A, B, C)", 1e-4)
    top = analyze_scheme(scheme, error_factors=[2, 4]).fault_tree.top
    uncertainty, (mean, variance) = top.uncertainty, compute_corner_moments(compute_average, 3, 3)
    assert top.probability == approx(compute_average(1, 1, 1), rel=1e-9)
    assert (uncertainty.mean, uncertainty.variance) == approx((mean, variance), rel=1e-9)
    assert uncertainty.sampled.mean.lower < mean < uncertainty.sampled.mean.upper
    mean_factor = math.exp((math.log(3) / 1.645) ** 2 / 2)
    share = next(item for item in uncertainty.shares if item.event == "A")
    assert share.share == approx(
        compute_corner_moments(lambda a: compute_average(a, mean_factor, mean_factor), 1, 3)[1] / variance,
        rel=1e-8,
    )
    others = compute_corner_moments(lambda b, c: compute_average(mean_factor, b, c), 2, 3)[1]
    assert share.total_share == approx(1 - others / variance, rel=1e-8)
    for point in top.sweep:
        assert (point.mean, point.variance) == approx(
            compute_corner_moments(compute_average, 4, point.error_factor), rel=1e-9
        )
    (point,) = analyze_scheme(scheme, error_factors=[2], sweep_events="A").fault_tree.top.sweep
    assert point.variance == approx(
        compute_corner_moments(lambda a: compute_average(a, 1, 1), 1, 2)[1], rel=1e-9
    )


def test_group_members_share_uncertainty():
    relays = [build_relay("A", 1e-3, error_factor=2), build_relay("B", 1e-3, error_factor=2)]
    result = analyze_scheme(build_scheme(relays, **build_beta_group(0.0, "A", "B")), samples=50_000)
    mean = result.fault_tree.top.uncertainty.sampled.mean
    assert mean.lower < 1e-6 / 3 * math.exp(2 * (math.log(2) / 1.645) ** 2) < mean.upper
    assert [item.code for item in result.warnings] == ["no_exact_moments"]


def test_bundled_main_1_main_2():
    scheme, (times, weights) = read_scheme("main-1-main-2"), build_quadrature(4)
    q = {item.name: compute_unavailability(item, times) for item in scheme.devices}
    common = 0.02 * np.minimum(q["main1"], q["main2"])
    first, second = (1 - 0.9999 * 0.9998 * (1 - q[f"main{k}"] + common) * (1 - q[f"coil{k}"]) for k in "12")
    result = analyze_scheme(scheme)
    actual = result.outcomes["fails_to_clear"]
    assert actual == approx((1 - 0.9998 * (1 - common) * (1 - first * second)) @ weights, rel=1e-9)
    repair = 0.02 * 48 / YEAR
    other = 3e-4 + repair
    approximation = 2e-4 + 0.02 * (0.004 + repair) + 5 / 24 * 0.024**2 + other * 0.024 + other**2
    assert actual == approx(approximation, rel=0.02)
    assert not result.warnings


def test_bundled_two_out_of_three():
    def compute_vote(p):
        return 3 * p**2 - 2 * p**3

    result = analyze_scheme(read_scheme("two-out-of-three"))
    in_series = [compute_vote(1 - (1 - 5e-4) * (1 - 0.97 * 4e-3)), 0.03 * 4e-3, 5e-5, 2e-5, 1e-4, 2e-4]
    assert result.outcomes["fails_to_clear"] == approx(1 - math.prod(1 - q for q in in_series), rel=1e-10)
    quiet = (1 - compute_vote(-math.expm1(-0.02))) * math.exp(-0.0005)
    assert result.false_trip.top.probability == approx(1 - quiet, rel=1e-10)
    assert not result.warnings


@pytest.mark.parametrize(
    ("device", "group", "message"),
    [
        ("probability: 0.1, test_interval_hours: 10", "", "needs a failure_rate_per_year"),
        ("rate_per_year: 1, test_interval_hours: 0", "", "test_interval_hours is 0.0"),
        ("rate_per_year: 1, test_interval_hours: 9, self_test_coverage: 90", "", "from 0 to 1"),
        ("rate_per_year: 1, repair_hours: 8", "", "self_test_coverage: 1"),
        ("rate_per_year: 1, first_test_hours: 8", "", "needs a test_interval_hours"),
        ("probability: 0.1, error_factor: 0.5", "", "error_factor is 0.5"),
        ("probability: 0.1", "{members: [R, RR], beta: 0.1}", "no device 'RR'. Did you mean 'R'"),
        ("probability: 0.1", "{members: [R, CB], mgl: [0.1]}", "differ in probability"),
        ("probability: 0.1", "{members: [R, CB], probability: {exponential: {rate_per_year: 1}}}", "no time"),
    ],
)
def test_invalid_values_report_path(device, group, message):
    text = f"devices:\n  R: {{kind: relay, {device}}}\n  CB: {{kind: breaker, probability: 0, needs: R}}\n"
    with pytest.raises(InputError, match=message) as caught:
        model_from_yaml("protection", text + (group and f"common_cause_groups: {{g: {group}}}"))
    assert caught.value.problems[0].path == (("common_cause_groups", "g") if group else ("devices", "R"))

"""Imperfect periodic tests, against SCRAM, closed forms and Markov chains."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from gridrel import InputError
from gridrel.faulttree import (
    BasicEvent,
    CommonCauseGroup,
    Expression,
    FaultTree,
    Gate,
    analyze_fault_tree,
    exponential,
    periodic_test,
)
from gridrel.faulttree.expressions import MISSION_TIME
from gridrel.faulttree.solvers.demand import DemandCycle
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.io import read_fault_tree, write_fault_tree
from tests.faulttree.test_scram import run_scram
from tests.tolerance import approx


def build_tree(models, hours, kind="and"):
    events = [BasicEvent(f"e{index}", model) for index, model in enumerate(models)]
    gate = Gate("top", kind, [event.name for event in events])
    return FaultTree("t", [gate], events, mission_time_hours=hours)


def compute_demand_average(models, mission_hours=24, kind="and"):
    diagram = Diagram(build_tree(models, mission_hours, kind), ["top"])
    graph = diagram.extract_graph(diagram["top"])
    return DemandCycle(diagram.variables, graph.names).compute_average(graph.compute_probabilities).value


def test_reads_full_periodic_test(tmp_path):
    numbers = (1e-5, 1e-5, 0.1, 730, 365, 0.001, 4, None, 0.9, 0.001)
    arguments = "".join('<bool value="false"/>' if x is None else f'<float value="{x}"/>' for x in numbers)
    (tmp_path / "t.xml").write_text(
        '<opsa-mef><model-data><define-basic-event name="a">'
        f"<periodic-test>{arguments}<system-mission-time/></periodic-test>"
        "</define-basic-event></model-data></opsa-mef>"
    )
    top = analyze_fault_tree(read_fault_tree(tmp_path / "t.xml"), mission_time_hours=8760).top
    assert top.probability == approx(0.004526, rel=1e-4)  # SCRAM 0.16.


@pytest.mark.parametrize("hours", [40.5, 333.3, 2718.3])
def test_random_models_match_scram(scram, tmp_path, hours):
    random, models = np.random.default_rng(1), []
    for _ in range(40):
        rate, test_rate, repair_rate = 10 ** random.uniform(-4, -1, 3)
        interval, first_test = random.uniform(50, 300), random.uniform(1, 100)
        gamma, sigma, omega, fraction = random.uniform(0.05, 0.95, 4)
        duration, is_available = fraction * interval / 2, random.integers(2)
        arguments = (rate, test_rate, repair_rate, interval, first_test, gamma, duration, is_available)
        models.append(Expression("periodic-test", (*arguments, sigma, omega, MISSION_TIME)))
        models.append(
            periodic_test(
                rate / 10,
                interval,
                first_test_hours=first_test,
                repair_hours=random.choice([None, 1 / repair_rate]),
                proof_test_coverage=sigma,
                full_test_interval_hours=random.choice([None, 3 * interval]),
                test_duration_hours=duration * is_available,
                test_error_probability=omega / 10,
            )
        )
    events = [BasicEvent(f"e{index}", model) for index, model in enumerate(models)]
    gates = [Gate(f"g{event.name}", "or", [event.name]) for event in events]
    tree = FaultTree("t", gates, events, mission_time_hours=hours)
    write_fault_tree(tree, tmp_path / "t.xml")
    report = run_scram(scram, "--mission-time", hours, tmp_path / "t.xml")
    expected = {
        item.get("name")[1:]: float(item.get("probability")) for item in report.iter("sum-of-products")
    }
    assert Diagram(tree, ["ge0"]).variables.points == approx(expected, rel=1e-5)


def test_partial_proof_test_matches_quadrature():
    rate = 0.01 / 8760
    by_year = [
        integrate.quad(lambda t, year=year: -math.expm1(-rate * (t + 0.1 * 8760 * year)), 0, 8760)[0]
        for year in range(10)
    ]
    expected = sum(by_year) / 87_600
    assert expected == approx(0.0094468, rel=1e-5)
    model = periodic_test(rate, 8760, proof_test_coverage=0.9)
    assert analyze_fault_tree(build_tree([model], 87_600)).top.average_unavailability == approx(expected)
    overhauled = periodic_test(rate, 8760, proof_test_coverage=0.9, full_test_interval_hours=87_600)
    assert analyze_fault_tree(build_tree([overhauled], 175_200)).top.average_unavailability == approx(
        expected
    )
    assert compute_demand_average([overhauled]) == approx(expected)
    with pytest.raises(InputError, match=r"'e0'.*full_test_interval_hours"):
        compute_demand_average([model])


def test_test_duration_gives_optimal_interval():
    def compute_average(interval):
        model = periodic_test(1e-5, interval, test_duration_hours=2, test_error_probability=1e-3)
        return compute_demand_average([model])

    for interval in (100, 632, 8760):
        uptime = -math.expm1(-1e-5 * (interval - 2)) / 1e-5
        assert compute_average(interval) == approx(1 - 0.999 * uptime / interval, rel=1e-9)
    # The first-order optimum is sqrt(2 * duration / rate) = 632 h.
    assert compute_average(570) > compute_average(632) < compute_average(700)


@pytest.mark.parametrize(("first_test", "expected"), [(730, 4 / 730), (365, 0)])
def test_test_outage_is_no_common_cause(scram, tmp_path, first_test, expected):
    models = [
        periodic_test(1e-12, 730, first_test_hours=first, test_duration_hours=4)
        for first in (730, first_test)
    ]
    group = CommonCauseGroup("g", "beta_factor", ["e0", "e1"], factors=[0.1])
    tree = replace(build_tree(models, 732), common_cause_groups=[group])
    diagram = Diagram(tree, ["top"])
    graph = diagram.extract_graph(diagram["top"])
    average = DemandCycle(diagram.variables, graph.names).compute_average(graph.compute_probabilities)
    assert average.value == approx(expected, abs=1e-9)
    write_fault_tree(tree, tmp_path / "t.xml")
    report = run_scram(scram, "--mission-time", 732, tmp_path / "t.xml")
    assert float(report.find("results/sum-of-products").get("probability")) == approx(
        float(expected > 0), abs=1e-9
    )


def test_warns_about_mission_within_test_interval():
    result = analyze_fault_tree(build_tree([periodic_test(2e-5, 730)], 24))
    assert [warning.code for warning in result.warnings] == ["mission_shorter_than_test_interval"]


def test_demand_averages_standby_events_only():
    start, run = periodic_test(2e-5, 730), exponential(1e-4)
    assert compute_demand_average([start, run], kind="or") == approx(0.0096443, rel=1e-5)
    expected = integrate.quad(lambda t: math.expm1(-2e-5 * t) ** 2, 0, 730, epsabs=0)[0] / 730
    assert compute_demand_average([start, start]) == approx(expected, rel=1e-9)
    assert compute_demand_average([run]) == approx(-math.expm1(-24e-4))


def test_demand_meets_long_run_schedule():
    staggered = [periodic_test(1e-14, 1000), periodic_test(1e-14, 1000, first_test_hours=2500)]
    assert compute_demand_average(staggered) == approx(1e-22 * 5 / 24, rel=1e-9, abs=0)
    # A failure is found after 1 / sigma tests on average. Each renewal cycle has 1 / rate hours of uptime.
    rate, repair_rate, interval, sigma = 1e-7, 10.0, 1000, 0.25
    model = Expression(
        "periodic-test", (rate, rate, repair_rate, interval, 1, 0, 0, 1, sigma, 0, MISSION_TIME)
    )
    downtime = interval * (1 / sigma - 0.5) + 1 / repair_rate
    assert compute_demand_average([model]) == approx(downtime / (downtime + 1 / rate), rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"proof_test_coverage": 90}, r"proof_test_coverage \(90\)"),
        ({"test_error_probability": 2}, r"test_error_probability \(2\)"),
        ({"test_duration_hours": 730}, r"test duration \(730 h\)"),
        ({"proof_test_coverage": 0.9, "full_test_interval_hours": 10}, r"full_test_interval_hours \(10\)"),
    ],
)
def test_rejects_invalid_test_parameters(keywords, message):
    with pytest.raises(InputError, match=message):
        build_tree([periodic_test(1e-5, 730, **keywords)], 8760)

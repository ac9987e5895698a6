"""Frequency and duration, against Markov chains and the textbook formulas."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from tests.study.enumeration import StateEnumeration
from tests.study.grids import (
    create_failure_table,
    create_lattice_edges,
    create_random_grid,
    create_simple_net,
)
from tests.tolerance import approx


def create_line_rate_table(*rates_and_hours):
    lines = pd.DataFrame(rates_and_hours, columns=["failure_rate_per_year", "repair_hours"])
    other_elements = create_failure_table().query("element != 'line'")
    return pd.concat(
        [other_elements, lines.assign(element="line", index=range(len(lines)))], ignore_index=True
    )


def solve_stationary_distribution(failure_rates, repair_rates):
    states = np.arange(2 ** len(failure_rates))
    generator = np.zeros((len(states),) * 2)
    for bit, (failure, repair) in enumerate(zip(failure_rates, repair_rates, strict=True)):
        generator[states, states ^ 1 << bit] = np.where(states >> bit & 1, repair, failure)
    equations = (generator - np.diag(generator.sum(axis=1))).T
    equations[-1] = 1
    return np.linalg.solve(equations, np.eye(len(states))[-1]), generator


@pytest.mark.parametrize("seed", range(12))
def test_markov_chain(seed):
    net, failures, ccf = create_random_grid(400 + seed, max_events=10)
    rng, rates, hours = np.random.default_rng(seed), [], []
    tables = []
    for table in (failures, ccf):
        if table is not None:
            rate, repair = rng.uniform(0.1, 20, len(table)), 10 ** rng.uniform(0, 2.7, len(table))
            table["probability"] = rate * repair / (8760 + rate * repair)
            rates, hours = [*rates, *rate], [*hours, *repair]
            table = table.drop(columns="probability").assign(failure_rate_per_year=rate, repair_hours=repair)
        tables.append(table)
    states = StateEnumeration(net, failures, ccf)
    row_by_probability = {q: index for index, q in enumerate(pd.concat([failures, ccf])["probability"])}
    rows = [row_by_probability[q] for q in states.q.values()]
    probability, generator = solve_stationary_distribution(
        np.array(rates)[rows], 8760 / np.array(hours)[rows]
    )

    loads = gridrel.run_study(net, failures=tables[0], ccf=tables[1], check="none", switching=False).loads
    for load, lost in states.is_unsupplied.items():
        frequency = probability[~lost] @ generator[~lost][:, lost].sum(axis=1)
        assert loads.at[load, "interruptions_per_year"] == approx(frequency, rel=1e-7)
        assert loads.at[load, "outage_hours_per_year"] == approx(8760 * probability[lost].sum(), rel=1e-7)
        if frequency:
            duration = 8760 * probability[lost].sum() / frequency
            assert loads.at[load, "mean_duration_hours"] == approx(duration, rel=1e-7)


def test_series_and_parallel_formulas():
    """Compare with Billinton and Allan's formulas, which neglect terms of order rate x time / 8760."""
    failures = create_line_rate_table((0.2, 5), (0.3, 20))
    series = gridrel.run_study(create_simple_net([(0, 1), (1, 2)], loads=[2]), failures=failures).loads.loc[0]
    assert series["interruptions_per_year"] == approx(0.2 + 0.3, rel=1e-3)
    assert series["mean_duration_hours"] == approx((0.2 * 5 + 0.3 * 20) / 0.5, rel=1e-3)
    parallel = gridrel.run_study(create_simple_net([(0, 1), (0, 1)]), failures=failures).loads.loc[0]
    assert parallel["interruptions_per_year"] == approx(0.2 * 0.3 * (5 + 20) / 8760, rel=1e-3)
    assert parallel["mean_duration_hours"] == approx(5 * 20 / (5 + 20))


def test_customer_indices_and_cost():
    net = create_simple_net([(0, 1), (1, 2)], loads=[1, 2], p_mw=[2, 1])
    net.load["customers"] = [100, 300]
    pp.create_switches(net, [0, 1], [0, 1], "l", type="CB")
    study = gridrel.run_study(
        net, failures=create_line_rate_table((0.2, 5), (0.3, 20)), value_of_lost_load_per_mwh=1e4
    )
    saifi, saidi = (100 * 0.2 + 300 * 0.5) / 400, (100 * 1 + 300 * 7) / 400
    expected = {
        "saifi": saifi,
        "saidi": saidi,
        "caidi": saidi / saifi,
        "cost_per_year": 1e4 * (2 * 1 + 1 * 7),
    }
    assert {key: study.system[key] for key in expected} == approx(expected, rel=1e-3)
    assert 1 - study.system["asai"] == approx(saidi / 8760, rel=1e-3)
    net.load["customers"] = [100, None]
    with pytest.raises(gridrel.InputError, match="load 1: customers"):
        gridrel.run_study(net)


def test_frequency_is_blank_only_without_rate():
    failures = create_line_rate_table((0.2, 5))
    failures.loc[len(failures), ["element", "index", "probability"]] = "line", 1, 0.01
    study = gridrel.run_study(create_simple_net([(0, 1), (1, 2)], loads=[1, 2]), failures=failures)
    assert study.loads["interruptions_per_year"].isna().tolist() == [False, True]
    assert any("only a probability is given for line:1" in note for note in study.notes)
    assert study.to_dict()["loads"][1]["interruptions_per_year"] is None


def test_mission_time_leaves_annual_indices_blank():
    study = gridrel.run_study(
        create_simple_net([(0, 1)]), failures=create_line_rate_table((0.2, 5)), mission_time_hours=4380
    )
    assert study.unreliability == approx(1 - np.exp(-0.1))
    assert study.loads[["interruptions_per_year", "outage_hours_per_year"]].isna().all(axis=None)


def test_frequency_includes_short_outages():
    lines = create_lattice_edges(6)
    rates_and_hours = [(0.1, 1000)] + [(30, 0.05)] * len(lines)
    net = create_simple_net([(36, 0), *lines], sources=[36], loads=range(36))
    coarse, fine = (
        gridrel.run_study(
            net, failures=create_line_rate_table(*rates_and_hours), check="none", tolerance=tolerance
        ).loads
        for tolerance in (1e-4, 1e-8)
    )
    assert np.allclose(coarse["interruptions_per_year"], fine["interruptions_per_year"], rtol=1e-4, atol=0)
    assert coarse.at[35, "interruptions_per_year"] > 1.1 * coarse.at[0, "interruptions_per_year"]


@pytest.mark.parametrize(("per_series", "hours"), [(False, 8760), (True, 24)])
def test_indices_refer_to_reporting_period(per_series, hours):
    study = gridrel.run_study(
        create_simple_net([(0, 1)]),
        failures=create_line_rate_table((2, 10)),
        load_profile=[0.5, 1] * 12,
        per_series=per_series,
    )
    q, load = 20 / 8780, study.loads.loc[0]
    assert load["energy_not_supplied_mwh"] == approx(q * hours * 0.75)
    assert load["interruptions_per_year"] == approx(2 * (1 - q) * hours / 8760)
    assert ("Hours in the series" in study._repr_html_()) == per_series

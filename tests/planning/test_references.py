"""The optima of RBTS Bus 4 and of Garver's system, which enumeration and integer programs gave."""

import math

import pandapower as pp
import pandas as pd
import pytest

from gridrel.grid.candidate import Candidate
from tests.interruptions.reference_nets import build_reference_net
from tests.planning.planning_runs import read_case, run_plan
from tests.tolerance import approx

pytestmark = pytest.mark.slow
RULES = {"transfer": "unlimited", "order": 1}


def read_bus4(reference, *, first_feeder_only=False, **values):
    """Return the case, its net, and the candidate disconnectors with `values`."""
    directory = reference / "switch-placement"
    net, failures = build_reference_net(directory, "")
    if first_feeder_only:
        net.load["in_service"] = net.load["name"].isin([f"LP{number}" for number in range(1, 8)])
        net["switch"] = net.switch[net.switch["closed"]]
    bus, line = (dict(zip(net[table]["name"], net[table].index, strict=True)) for table in ("bus", "line"))
    rows = [
        Candidate(
            str(row.number), "disconnector", row.capital_cost, element="line", row=line[row.to]
        )._replace(bus=bus[row.bus], **values)
        for row in pd.read_csv(directory / "candidates.csv").itertuples()
    ]
    return read_case(net, failures, damage=directory / "damage.csv"), bus, line, rows


def read_expected(reference, name, key):
    return pd.read_csv(reference / "switch-placement" / f"{name}.csv").set_index(key)


def test_finds_least_total_cost(reference):
    case, _, _, rows = read_bus4(reference, life_years=20, yearly_cost=94)
    expected = read_expected(reference, "expected", "plan")
    plan = run_plan(case, rows, discount=0.08, horizon_years=20, **RULES)
    assert plan.optimal and len(plan.projects) == expected.at["optimum", "switch_count"]
    assert plan.baseline["cost_per_year"] == approx(expected.at["none", "interruption_cost"], rel=1e-8)
    assert plan.planned["cost_per_year"] == approx(expected.at["optimum", "interruption_cost"], rel=1e-8)
    saving = -expected["interruption_cost"].diff(2)["optimum"] - 27 * 94
    assert plan.net_present_value == approx(
        saving * sum(1.08**-year for year in range(20)) - 27 * 4700, rel=1e-8
    )


@pytest.mark.parametrize("count", [8, 14, 32])
def test_finds_frontier(reference, count):
    case, _, _, rows = read_bus4(reference)
    plan = run_plan(case, rows, objective="cost", budget=4700 * count, **RULES)
    expected = read_expected(reference, "expected_frontier", "switch_count").at[count, "interruption_cost"]
    assert plan.optimal and plan.planned["cost_per_year"] == approx(expected, rel=1e-8)


def test_finds_staged_optimum(reference):
    case, _, _, rows = read_bus4(reference)
    limits = {"budget": 12 * 4700, "yearly_budget": 3 * 4700}
    plan = run_plan(case, rows, horizon_years=20, growth=0.03, discount=0.08, **limits, **RULES)
    none, optimum = read_expected(reference, "expected_staged", "plan")["present_cost"]
    assert plan.optimal and plan.net_present_value == approx(none - optimum, rel=1e-8)
    assert plan.projects["year"].tolist() == sorted([0, 1, 2, 3] * 3)


@pytest.mark.parametrize("budget", [0, 10_000, 20_000, 25_000, 60_000])
def test_finds_mixed_portfolio(reference, budget):
    case, bus, line, switches = read_bus4(reference, first_feeder_only=True)
    costs = read_expected(reference, "portfolio_candidates", "candidate")["capital_cost"]
    rows = [row for row in switches if row.name in costs]
    rows.append(Candidate("tie", "tie", costs["tie"], bus=bus["B5"], to_bus=bus["B29"]))
    rows += [
        Candidate(name, "renewal", cost, element="line", row=line[name], failure_rate_factor=0.2)
        for name, cost in costs.items()
        if name in line
    ]
    plan = run_plan(case, rows, objective="cost", budget=budget, **RULES)
    expected = read_expected(reference, "expected_portfolio", "budget").at[budget, "interruption_cost"]
    assert plan.optimal and plan.planned["cost_per_year"] == approx(expected, rel=1e-8)


def test_garver_least_cost_without_shedding(reference):
    buses, corridors = (pd.read_csv(reference / "garver" / f"{name}.csv") for name in ("buses", "corridors"))
    net, rows = pp.create_empty_network(sn_mva=100), []
    pp.create_buses(net, 6, 230.0, index=buses["bus"])
    for row in buses.itertuples():
        if row.load_mw:
            pp.create_load(net, row.bus, row.load_mw)
        if row.max_generation_mw:
            limits = {"min_p_mw": 0, "max_p_mw": row.max_generation_mw}
            pp.create_gen(net, row.bus, row.fixed_generation_mw, slack=row.bus == 1, **limits)
    for row in corridors.itertuples():
        name, ends = f"{row.from_bus}-{row.to_bus}", {"bus": row.from_bus, "to_bus": row.to_bus}
        parameters = {"r_ohm_per_km": 0, "x_ohm_per_km": row.x_pu * 230**2 / 100, "c_nf_per_km": 0}
        pp.create_std_type(net, parameters | {"max_i_ka": row.rating_mw / 230 / math.sqrt(3)}, name)
        if row.existing_circuits:
            pp.create_line(net, row.from_bus, row.to_bus, 1.0, name)
        rows += [
            Candidate(f"{name}/{circuit}", "line", row.cost_per_circuit, std_type=name, length_km=1, **ends)
            for circuit in range(4)
        ]
    failures = pd.DataFrame({"element": ["bus", "line", "gen", "switch"], "probability": 0.0})
    plan = run_plan(read_case(net, failures), rows, objective="energy", target=0, flow="dc")
    assert plan.cost == 110 and plan.target_met and plan.analysis == "study"
    assert plan.planned["energy_not_supplied_mwh"] == 0 < plan.baseline["energy_not_supplied_mwh"]

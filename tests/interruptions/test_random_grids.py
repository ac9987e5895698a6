"""Seeded random grids against the reference calculator."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import InputError, run_interruption_study
from gridrel.faulttree import analyze_fault_tree
from gridrel.grid.response.overlaps import Outage, OverlapSolver
from tests.interruptions.grids import LOAD_METRICS, generate_random_grid
from tests.interruptions.island_calculator import IslandCalculator, Unit
from tests.interruptions.reference_calculator import ReferenceCalculator
from tests.tolerance import approx

INDICES = ["saifi", "saidi", "maifi", "energy_not_supplied_mwh"]


def list_seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


def run_random_study(seed, buses=9, order=1, **options):
    net, table, ccf, failures = generate_random_grid(seed, buses)
    study = run_interruption_study(
        net,
        failures=table,
        ccf=ccf,
        transfer="unlimited",
        assume="complete",
        workers=1,
        order=order,
        **options,
    )
    return net, failures, study


@pytest.mark.parametrize("seed", list_seeds(6, 80))
def test_loads_and_contributions(seed):
    calculator = ReferenceCalculator(generate_random_grid(seed, 9)[0])
    supplied = calculator.find_supplied(calculator.ties)
    if not any(node in supplied for node in calculator.loads):
        with pytest.raises(InputError, match="supplies no load"):
            run_random_study(seed)
        return
    net, failures, study = run_random_study(seed)
    expected = calculator.calculate_metrics(failures)
    assert study.loads[LOAD_METRICS].to_numpy() == approx(expected, rel=1e-9, abs=1e-12)
    served_customers = net.load["customers"] * [node in supplied for node in calculator.loads]
    system = [*np.average(expected, axis=0, weights=served_customers), expected[:, 1] @ net.load["p_mw"]]
    assert [study.system[key] for key in INDICES] == approx(system, rel=1e-9, abs=1e-12)
    assert study.components[INDICES].sum().tolist() == approx(system, rel=1e-9, abs=1e-12)


def add_station(net, rng):
    """Add a breaker-and-a-half diameter between two buses, with a load in each bay. Return its failures."""
    first, last = rng.choice(net.bus.index, 2, replace=False)
    bays = pp.create_buses(net, 2, 20.0)
    pp.create_loads(net, bays, 1.0, customers=10)
    breakers = pp.create_switches(net, [first, *bays], [*bays, last], "b", type="CB", fail_probability=0.05)
    return [("bus", bays[0]), ("switch", breakers[1])]


def add_island_units(net, rng):
    """Add a generator that may fail to start and a battery, and return them for the calculator."""
    buses, power_mw, energy_mwh = rng.choice(net.load["bus"], 2), rng.uniform(0.5, 3, 2), rng.uniform(1, 6)
    pp.create_gen(net, buses[0], 0.0, max_p_mw=power_mw[0], start_probability=0.8)
    pp.create_storage(net, buses[1], 0.0, energy_mwh, min_p_mw=-power_mw[1], max_p_mw=power_mw[1])
    return [
        Unit(f"bus:{buses[0]}", power_mw[0], np.inf, 0.8),
        Unit(f"bus:{buses[1]}", power_mw[1], energy_mwh, 1),
    ]


@pytest.mark.parametrize("seed", list_seeds(1, 8))
def test_stations_islands_and_profiles(seed):
    net, table, ccf, failures = generate_random_grid(seed, 7)
    rng = np.random.default_rng(seed)
    for element, index in add_station(net, rng):
        row = {"element": element, "index": index, "failure_rate_per_year": 0.3, "repair_hours": 4.5}
        table = pd.concat([table, pd.DataFrame([row])])
        failures.append(([f"{element}:{index}"], "active", 0.3, 4.5))
    units, demand_mw = add_island_units(net, rng), rng.random((4, len(net.load)))
    net.switch["fail_probability"] *= net.switch["closed"]
    options = {"failures": table, "ccf": ccf, "transfer": "unlimited", "assume": "complete", "order": 1}
    profiles = pd.DataFrame(demand_mw, columns=[f"load:{index}" for index in net.load.index])
    loads = run_interruption_study(net, profiles=profiles, workers=1, **options).loads
    expected = IslandCalculator(net, units, demand_mw).calculate_metrics(failures)
    assert loads[[*LOAD_METRICS, INDICES[3]]].to_numpy() == approx(expected, rel=1e-8, abs=1e-11)


@pytest.mark.parametrize("seed", list_seeds(1, 15))
def test_overlapping_outages(seed):
    net, failures, study = run_random_study(seed, buses=6, order=2)
    calculator = ReferenceCalculator(net)
    first_order = calculator.calculate_metrics(failures)
    added = study.loads[LOAD_METRICS].to_numpy() - first_order
    solver, graph = OverlapSolver(study.model), study.model.graph

    def find_closed_ties(outage, hours):
        nodes = np.flatnonzero([graph.get_node_name(node) in outage for node in range(graph.size)])
        return set(
            map(graph.get_node_name, solver.find_closed_ties(Outage(nodes, hours, np.zeros(1))).tolist())
        )

    assert added == approx(
        calculator.calculate_second_order(failures, find_closed_ties) - first_order, rel=1e-6, abs=1e-12
    )
    assert study.components[INDICES].sum().tolist() == approx(
        [study.system[key] for key in INDICES], rel=1e-9
    )


@pytest.mark.parametrize("seed", list_seeds(1, 10))
def test_nrrw_matches_perfect_component(seed):
    net, failures, study = run_random_study(seed)
    calculator = ReferenceCalculator(net)

    def calculate_energy(failures):
        return calculator.calculate_metrics(failures)[:, 1] @ net.load["p_mw"]

    total = calculate_energy(failures)
    for row in study.components.itertuples():
        if row.element == "stuck":
            switch = row.component.removeprefix("stuck:")
            probability = calculator.fail_probabilities.pop(switch)
            remaining, calculator.fail_probabilities[switch] = calculate_energy(failures), probability
        else:
            remaining = total - calculate_energy(
                [failure for failure in failures if row.component == _get_owner_key(failure[0])]
            )
        assert total / row.nrrw == approx(remaining, rel=1e-9, abs=1e-12), row.component


def _get_owner_key(nodes):
    return nodes[0] if len(nodes) == 1 else "ccf:trench"


@pytest.mark.parametrize("seed", list_seeds(1, 12))
def test_cut_sets_and_fault_trees_sum_to_load_metrics(seed):
    _, _, study = run_random_study(seed)
    for load, cut_sets in zip(study.loads.index, study.cut_sets_of(study.loads.index), strict=True):
        metrics = study.loads.loc[load, LOAD_METRICS].tolist()
        assert cut_sets[LOAD_METRICS].sum().tolist() == approx(metrics, rel=1e-9, abs=1e-12)
    worst = study.loads["outage_hours_per_year"].idxmax()
    (top,) = analyze_fault_tree(study.fault_tree(worst)).to_dict()["top_events"]
    unavailability = study.loads.at[worst, "outage_hours_per_year"] / 8760
    assert unavailability * (1 - 10 * unavailability) <= top["probability"] <= unavailability * (1 + 1e-9)


@pytest.mark.parametrize("seed", list_seeds(1, 20))
def test_switching_sequence_matches_reference_restoration_times(seed):
    net, failures, study = run_random_study(seed)
    calculator = ReferenceCalculator(net)
    calculator.fail_probabilities = {}
    for nodes, mode, _, repair_hours in failures:
        ((_, expected),) = calculator.enumerate_outcomes(nodes, mode, repair_hours)
        sequence = study.switching_sequence(_get_owner_key(nodes), mode)
        steps = sequence.steps[sequence.steps["action"] == "back"]
        actual = {
            f"bus:{net.load.at[int(load.removeprefix('load:')), 'bus']}": step.hours
            for step in steps.itertuples()
            for load in step.loads.split()
        }
        assert actual == expected, (nodes, mode)
        for stage in sequence.stages[1:]:
            # With only the listed switching, the fault must be de-energised and the restored loads live.
            live = calculator.find_supplied(
                calculator.ties - set(stage.closed)
                | set(stage.opened)
                | _get_removed_nodes(calculator, stage, mode)
            )
            assert not live & set(stage.faulted), (nodes, mode)
            assert {bus for bus in expected if bus in live} == {
                bus for bus in expected if expected[bus] <= stage.hours
            }


def _get_removed_nodes(calculator, stage, mode):
    return set(stage.faulted) if mode == "passive" else set(stage.faulted) & calculator.sources

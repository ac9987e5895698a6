"""Published worked examples, and the corner cases of a grid."""

import math

import numpy as np
import pandapower as pp
import pytest

import gridrel
from gridrel.faulttree import analyze_fault_tree
from tests.study.grids import create_failure_table, create_simple_net
from tests.tolerance import approx


def test_five_bus_grid_keeps_nine_of_sixteen_paths():
    """Reproduce Agwa, Hassan, Matter and Eisawy, 2020."""
    study = gridrel.run_study("five-bus")
    paths = study.paths(1)
    assert len(paths) == 16
    expected = {"1-2", "1-3", "1-4", "1-2-3", "1-3-2", "1-3-4", "1-4-3", "1-2-3-4", "1-4-3-2"}
    assert set(paths.loc[paths["accepted"], "path"]) == expected
    rejected = paths[~paths["accepted"]].set_index("path")
    assert rejected.loc["1-5", ["component", "reason", "limit"]].tolist() == ["bus:5", "undervoltage", 0.95]
    assert rejected.loc["1-2-4", ["component", "reason", "limit"]].tolist() == ["line:6", "overload", 100]
    assert rejected.at["1-5", "value"] < 0.95 and rejected.at["1-2-4", "value"] > 100
    assert study.adjacency().loc[1].tolist() == [0, 2, 1, 1, 1]
    for load in study.loads.index:
        tree = analyze_fault_tree(study.fault_tree(load)).top
        assert tree.probability == approx(study.loads.at[load, "unreliability"], rel=1e-9)


def test_alexandria_demand_weighting():
    """Use the same paper's values. It prints 4.83e-4, which is this sum divided by its 17 loads."""
    unreliability = [5.46e-4, 4.43e-5, 4.74e-5, 4.43e-5, 7.50e-2, 8.50e-5, 5.49e-4, 6.00e-2, 5.46e-4]
    unreliability += [2.05e-2, 2.05e-2, 5.49e-4, 8.06e-3, 5.44e-4, 1.69e-3, 2.00e-3, 5.05e-2]
    demand = [343.538, 128.958, 272.588, 101.051, 121.259, 116.207, 25.371, 55.31, 241.113, 29.928]
    demand += [6.143, 97.009, 176.255, 126.311, 5, 27.655, 6]
    net = create_simple_net([(0, bus) for bus in range(1, 18)], loads=range(1, 18), p_mw=demand)
    failures = create_failure_table(**{f"line_{index}": q for index, q in enumerate(unreliability)})
    study = gridrel.run_study(net, failures=failures, check="none")
    assert study.unreliability == approx(8.20769e-3, rel=1e-6)
    assert study.reliability == 1 - study.unreliability


@pytest.mark.parametrize(
    ("method", "expected"), [("exact", 2.7375845e-3), ("mcub", 2.7691043e-3), ("rare-event", 2.77128e-3)]
)
def test_load_2_chain(method, expected):
    """Reproduce the lecture example of Ahmed, Politecnico di Milano."""
    study = gridrel.run_study("load-2-chain", method=method)
    assert study.unreliability == approx(expected, rel=1e-7)
    cut_sets = study.cut_sets(study.loads.index[0])
    event_names = [set(study.components.loc[list(events), "name"]) for events in cut_sets["events"]]
    assert event_names == [{"G1", "G2"}, {"L4", "G2"}, {"B2"}, {"B1", "G2"}]
    assert cut_sets["share"].iloc[0] == approx(0.04 * 0.04 / 2.77128e-3)


@pytest.mark.parametrize("check", ["none", "base", "path"])
def test_source_and_load_on_one_bus(check):
    net = create_simple_net([], loads=[0])
    study = gridrel.run_study(net, failures=create_failure_table(bus=0.1, ext_grid=0.2), check=check)
    assert study.unreliability == approx(1 - 0.9 * 0.8)
    assert study.paths(0).empty
    assert analyze_fault_tree(study.fault_tree(0)).top.probability == approx(1 - 0.9 * 0.8)


@pytest.mark.parametrize("check", ["none", "base", "path"])
@pytest.mark.parametrize("method", ["exact", "mcub"])
def test_island_without_source(check, method):
    net = create_simple_net([(0, 1), (2, 3)], loads=[1, 3, 2], p_mw=[3, 0.5, 0.5])
    net.bus.loc[2, "in_service"] = False
    study = gridrel.run_study(net, failures=create_failure_table(line=0.1), check=check, method=method)
    assert study.loads["status"].tolist() == ["ok", "normally_unsupplied", "normally_unsupplied"]
    assert study.loads["cause"].tolist() == ["", "no source is connected to it", "its bus is out of service"]
    assert study.unreliability == approx(0.1) and study.loads["weight"].tolist() == [1, 0, 0]
    expected = {"demand_mw": 3, "energy_not_supplied_mwh": 0.1 * 8760 * 3, "outage_hours_per_year": 876}
    assert {key: study.system[key] for key in expected} == approx(expected)
    assert study.warnings[0].code == "loads_normally_unsupplied" and not study.verdict
    assert list(study.warnings[0].elements) == ["load:1", "load:2"]
    assert [analyze_fault_tree(study.fault_tree(load)).top.probability for load in (1, 2)] == [1, 1]


def test_rejects_grid_without_source():
    with pytest.raises(gridrel.InputError, match="supplies no load"):
        gridrel.run_study(create_simple_net([(0, 1)], sources=()))


def test_zero_demand_load_has_zero_weight():
    net = create_simple_net([(0, 1), (1, 2)], loads=[1, 2, 2], p_mw=[2, 0, -1])
    study = gridrel.run_study(net, failures=create_failure_table(line=0.1))
    assert study.loads["weight"].tolist() == [1, 0, 0]
    assert study.loads["unreliability"].tolist() == approx([0.1, 0.19, 0.19])
    assert study.loads["energy_not_supplied_mwh"].tolist() == approx([0.1 * 8760 * 2, 0, 0])
    assert study.components.at["line:1", "nraw"] == 1


def test_rejects_grid_without_demand():
    with pytest.raises(gridrel.InputError, match="no load in service"):
        gridrel.run_study(create_simple_net([(0, 1)], loads=[]))
    with pytest.raises(gridrel.InputError, match="demand above 0"):
        gridrel.run_study(create_simple_net([(0, 1)], p_mw=0))


def test_perfectly_reliable_grid():
    study = gridrel.run_study(create_simple_net([(0, 1)]), failures=create_failure_table())
    assert study.unreliability == study.upper == 0
    assert study.components.at["line:0", "nraw"] == math.inf
    assert any("U_PS is 0" in warning for warning in study.warnings)


def test_sole_failure_cause_has_infinite_nrrw():
    study = gridrel.run_study(create_simple_net([(0, 1), (0, 1)]), failures=create_failure_table(line=1e-15))
    assert study.unreliability == approx(1e-30, rel=1e-12)
    assert {
        component["nrrw"] for component in study.to_dict()["components"] if component["element"] == "line"
    } == {"inf"}


def test_motor_is_load_with_string_key():
    net = create_simple_net([(0, 1), (1, 2)])
    pp.create_motor(net, 2, pn_mech_mw=2.7, cos_phi=0.9, efficiency_percent=90)
    study = gridrel.run_study(net, failures=create_failure_table(line=0.1))
    assert study.loads["weight"].to_dict() == approx({0: 0.25, "motor:0": 0.75})
    assert study.cut_sets("motor:0")["events"].tolist() == [("line:0",), ("line:1",)]
    stored = pp.from_json_string(pp.to_json(net)).res_load_reliability
    assert np.allclose(stored["unreliability"], [0.1, 0.19])


def test_cut_sets_respect_order_and_cutoff():
    net = create_simple_net([(0, 1), (0, 1), (0, 1)])
    study = gridrel.run_study(net, failures=create_failure_table(line=0.1, ext_grid=1e-4), max_order=2)
    assert study.loads.at[0, "cut_sets_by_order"] == [1, 0]
    assert study.cut_sets(0).attrs == {"max_order": 2, "cutoff": 0}
    assert study.cut_sets(0, max_order=3, cutoff=5e-4)["events"].tolist() == [("line:0", "line:1", "line:2")]
    approximate = gridrel.run_study(net, failures=create_failure_table(line=0.1), max_order=2, method="mcub")
    assert any("less than the true probability" in warning for warning in approximate.warnings)


def test_truncated_tree_bounds_exact_value():
    study = gridrel.run_study("ieee-rts")
    with pytest.warns(UserWarning, match="more paths"):
        assert len(study.paths(2, max_paths=5)) <= 5
    top = analyze_fault_tree(study.fault_tree(2, max_paths=5)).top
    assert top.lower < study.loads.at[2, "lower"] and study.loads.at[2, "upper"] < top.upper

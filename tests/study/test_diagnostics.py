"""A study's diagnostics: why U is 1, the causes of U_PS, and bus names."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from docs.tools.examples import ROOT, parse_code_blocks
from gridrel.grid.study import registry, reinforcement
from gridrel.report import report_html, write_report
from tests.study.enumeration import StateEnumeration
from tests.study.grids import create_failure_table, create_random_grid, create_simple_net
from tests.tolerance import approx


@pytest.mark.parametrize("method", ["exact", "rare-event"])
@pytest.mark.parametrize("check", ["base", "path"])
@pytest.mark.slow
def test_unchecked_unreliability_and_accepted_load_ranking(check, method):
    options = {"method": method, "tolerance": 1e-10, "strict_limits": True}
    study = gridrel.run_study("five-bus", check=check, **options)
    unchecked = gridrel.run_study("five-bus", check="none", **options).loads["unreliability"]
    assert study.loads["unreliability_unchecked"].dropna().to_dict() == approx({5: unchecked[5]}, rel=1e-9)
    accepted = gridrel.run_study("five-bus", check=check, loads=[1, 2, 3, 4], **options)
    for measure in ("nraw", "nrrw"):
        expected = accepted.components[measure].to_dict()
        assert study.components[f"{measure}_accepted_loads"].to_dict() == approx(expected, rel=1e-8)
    unsupplied_weight = study.loads.at[5, "weight"]
    failed = (
        unsupplied_weight + (1 - unsupplied_weight) * accepted.unreliability * accepted.components["nraw"]
    )
    assert study.components["nraw"].to_dict() == approx((failed / study.unreliability).to_dict(), rel=1e-8)
    assert "nraw_accepted_loads" not in accepted.components and not accepted.verdict


def test_summary_suggests_effective_options(cli):
    first_line = cli("study", "five-bus", "--strict-limits").stdout.splitlines()[1]
    assert "undervoltage at bus 5" in first_line and "overload at line 2-4" in first_line
    for options in re.fullmatch(r".*try gridrel study with (.*), or with (.*)\.", first_line).groups():
        loads = cli("study", "five-bus", *options.split(), "--json").json["loads"]
        assert {load["status"] for load in loads} == {"ok"}
    study = gridrel.run_study("five-bus", strict_limits=True)
    page = report_html(study)
    assert "voltage_band=0.09" in study.verdict
    assert page.index("U is 1 for 1 of 5 loads") < page.index('<dl class="stats')


def test_ranking_is_blank_without_accepted_loads(cli, tmp_path):
    net = create_simple_net([(0, 1)])
    net.ext_grid["vm_pu"] = 1.2
    study = gridrel.run_study(net, failures=create_failure_table(line=0.01), strict_limits=True)
    assert study.loads.at[0, "unreliability_unchecked"] == approx(0.01)
    assert study.components["nraw_accepted_loads"].isna().all() and study.causes.empty
    assert "nothing to rank" in study._repr_html_()
    write_report(study, tmp_path)


@pytest.mark.parametrize("options", [{"check": "none"}, {"check": "contingency", "flow": "dc"}])
def test_causes_match_manual_cut_sets(options):
    """Use the grid: source - bus 0 = two lines = bus 1 - line - bus 2 with the load."""
    net = create_simple_net([(0, 1), (0, 1), (1, 2)], loads=[2])
    failures = create_failure_table(bus=1e-6, line=2e-3, line_2=5e-6, ext_grid=3e-6)
    ccf = pd.DataFrame({"group": ["tower"], "members": ["line:0 line:1"], "probability": [7e-6]})
    study = gridrel.run_study(net, failures=failures, ccf=ccf, **options)
    expected = {"own_bus": 1, "other_buses": 2, "branches": 4 + 5, "sources": 3, "common_causes": 7}
    contributions = study.causes.set_index("cause")["unreliability"] * 1e6
    assert contributions.to_dict() == approx(expected | {"protection": 0}, rel=1e-3)
    assert study.system["built_in_data_share"] == 0


def test_built_in_data_fraction():
    failures = pd.DataFrame({"element": ["line", "ext_grid"], "probability": [1e-4, 0]})
    study = gridrel.run_study(create_simple_net([(0, 1)]), failures=failures, check="none")
    buses = 2 * study.components.at["bus:0", "probability"]
    assert study.system["built_in_data_share"] == approx(buses / (buses + 1e-4), rel=1e-3)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_single_outage_weights_and_cause_sum(seed):
    net, failures, ccf = create_random_grid(seed)
    states, study = (
        StateEnumeration(net, failures, ccf),
        gridrel.run_study(net, failures=failures, ccf=ccf, check="none"),
    )
    weights = study.loads["weight"]
    expected = [
        sum(weight for load, weight in weights.items() if {name} in states.find_cut_sets(load))
        for name in study._analysis.grid.events.names
    ]
    possible = study._analysis.grid.events.probability > 0
    actual = study._analysis.cut_sets.sum_single_outage_weights(weights.to_numpy())
    assert actual[possible] == approx(np.array(expected)[possible], abs=1e-12)
    if len(study.causes):
        total = study.unreliability
        assert study.causes["unreliability"].sum() == approx(total) and (study.causes["share"] >= 0).all()


@pytest.mark.parametrize(
    ("names", "line", "bus"),
    [
        (["7", "9"], "line 7-9", "bus 9"),
        (["Bus A", "Mill 2"], "line Bus A – Mill 2", "bus Mill 2"),
        (["x", "x"], "line 0-1", "bus 1 “x”"),
    ],
)
def test_labels_buses_by_unique_name(names, line, bus):
    net = create_simple_net([(0, 1)])
    net.bus["name"] = names
    study = gridrel.run_study(net, check="none")
    assert f"<td>{line}</td><td>line:0</td>" in study._repr_html_()
    assert f"<td>{bus}</td><td>bus:1</td>" in study._repr_html_()
    assert f"{line} fails" in [
        event.label[0].lower() + event.label[1:] for event in study.fault_tree(0).events
    ]
    assert {component["component"] for component in study.to_dict()["components"]} >= {"line:0", "bus:1"}


def test_note_refers_to_interruption_study():
    net = create_simple_net([(0, 1)])
    net.load["customers"] = 10
    assert any("run_interruption_study" in note for note in gridrel.run_study(net).notes)
    pp.create_switch(net, 0, 0, "l")
    assert not any("run_interruption_study" in note for note in gridrel.run_study(net).notes)


def test_display_triggers_no_reruns(monkeypatch):
    study, reruns, rerun = gridrel.run_study("five-bus"), [], reinforcement._solve_with_addition
    monkeypatch.setattr(reinforcement, rerun.__name__, lambda *args: reruns.append(1) or rerun(*args))
    study.to_json(), study._repr_html_(), report_html(study)
    assert "estimate" in set(study.tables()["reinforcements"]["basis"]) and not reruns
    assert "estimate" not in set(study.reinforcements()["basis"]) and reruns
    assert study.tables()["reinforcements"] is study.reinforcements()


def test_documented_custom_method_runs(monkeypatch, cli, tmp_path):
    [(_, _, source)] = parse_code_blocks(ROOT / "docs" / "architecture.md")
    (tmp_path / "own_bus.py").write_text(source, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(registry.METHODS_BY_CHECK, "own-bus", "own_bus:OwnBus")
    run = cli("study", "ieee-rts", "--check", "own-bus", "--reruns", 1, "--out", tmp_path / "report")
    assert run.status == 0 and "A load is lost only with its own bus." in run.stdout
    stored = gridrel.io.read_result(tmp_path / "report")
    assert stored.system["unreliability"] == approx(0.997 * 2.3378e-5, rel=1e-3)
    assert stored.components["nraw"].isna().all()

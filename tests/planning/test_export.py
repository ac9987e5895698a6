"""`export_net` writes a grid on which the other analyses give the plan's figures, without any table."""

import pandapower as pp
import pandas as pd
import pytest

import gridrel
from gridrel.grid.planning.export import create_standalone_net
from gridrel.grid.planning.options import PlanOptions
from gridrel.io.grid_data.inputs import read_grid_case
from tests.conftest import ROOT
from tests.planning.two_feeders import CABLE, FAILURES, create_two_feeders
from tests.tolerance import approx

METRICS = ("saifi", "saidi", "energy_not_supplied_mwh", "cost_per_year")


@pytest.mark.slow
def test_exported_net_reproduces_planned_figures(tmp_path):
    net = create_two_feeders()
    net.switch = net.switch.drop(1)  # The second feeder's breaker is assumed, and gets its type's parameters.
    rows = [
        {"kind": "remote", "element": "line", "index": 1, "bus": 2},
        {"kind": "fuse", "index": 1},
        {"kind": "tie", "bus": 3, "to_bus": 2, "std_type": CABLE, "length_km": 0.2},
        {"kind": "renewal", "index": 0, "failure_rate_factor": 0.3},
        {"kind": "spare", "element": "line", "index": 2, "repair_hours": 3},
        {"kind": "battery", "bus": 1, "p_mw": 1.5, "max_e_mwh": 2},
        {"kind": "scheme", "index": 0, "bus": 0, "scheme": "trip-circuit"},
    ]
    # Each requires the next, so that all are built.
    candidates = pd.DataFrame(rows).assign(cost=1, name=list("abcdefg"), requires=list("bcdefga"))
    plan = gridrel.plan_investments(
        net,
        candidates,
        failures=FAILURES,
        ccf=pd.DataFrame(
            [
                {
                    "group": "trench",
                    "members": "line:0 line:2",
                    "failure_rate_per_year": 0.01,
                    "repair_hours": 9,
                }
            ]
        ),
        switches=pd.DataFrame([{"type": "CB", "switching_hours": 0.5, "fail_probability": 0.1}]),
        damage=pd.DataFrame({"duration_hours": [1, 4], "cost_per_kw": [5, 8]}),
        export_net=(path := tmp_path / "built.json"),
    )
    assert len(plan.projects) == len(rows)
    system = gridrel.run_interruption_study(path).system
    assert [system[key] for key in METRICS] == approx([plan.planned[key] for key in METRICS], rel=1e-9)
    assert system["saidi"] < 0.5 * plan.baseline["saidi"]
    pp.runpp(pp.from_json(str(path)), numba=False)
    assert (len(net.line), "failure_data" in net) == (3, False)


def test_standalone_net_keeps_precedence_and_uncertainty_groups():
    net = create_two_feeders()
    gridrel.create_failure_data(net, "line", failure_rate_per_year=9, repair_hours=1)
    gridrel.create_failure_data(net, "line", 2, failure_rate_per_year=0.7, repair_hours=2)
    failures = pd.DataFrame(
        [{"element": "branch", "gamma_shape": 2, "failure_rate_per_year": 0.4, "repair_hours": 3}]
    )
    case = read_grid_case(net, failures=failures)
    events = read_grid_case(create_standalone_net(case, PlanOptions())).events
    assert events.rate_per_year[4:7].tolist() == [0.4, 0.4, 0.7]
    assert events.uncertainty_group[4] == events.uncertainty_group[5]
    assert events.is_default.tolist() == case.events.is_default.tolist()


@pytest.mark.slow
def test_export_never_replaces_input(tmp_path, cli):
    pp.to_json(create_two_feeders(), str(path := tmp_path / "grid.json"))
    (table := tmp_path / "candidates.csv").write_text("kind,cost\nfuse,1\n")
    content = path.read_bytes()
    run = cli("plan", path, "--candidates", table, "--export-net", path)
    assert run.status == 2 and "input of the run" in run.stderr
    with pytest.raises(gridrel.InputError, match="input of the run"):
        gridrel.plan_investments(path, table, export_net=path)
    assert path.read_bytes() == content


def test_stored_net_opens():
    """The sample has schemes and damage functions in format 1."""
    case = read_grid_case(ROOT / "tests/stored/built-net-v1.json", analysis="interruptions")
    assert [(row.element, row.row, row.bus) for row in case.protection] == [("line", 0, 0)]
    assert case.damage[""][1] == (1, 5, 1)


def test_newer_stored_table_is_refused():
    net = create_two_feeders()
    net["damage_function"] = pd.DataFrame({"duration_hours": [1], "cost_per_kw": [1], "format_version": 2})
    with pytest.raises(gridrel.InputError, match=r"net\.damage_function.*Upgrade gridrel"):
        read_grid_case(net, analysis="interruptions")

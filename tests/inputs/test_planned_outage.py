"""`out_of_service`: against the same grid with `in_service=False`, and the weeks against closed forms."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from gridrel.errors import CodedWarning
from gridrel.grid.inspection.options import InspectionOptions
from gridrel.grid.inspection.run import run_inspection
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.io import read_result
from gridrel.io.grid_data.inputs import read_grid_case
from gridrel.report import write_report
from tests.inputs.helpers import capture_input_error
from tests.tolerance import approx

RATE_PER_YEAR, REPAIR_HOURS, DEMAND_MW, LINE_MW = 20.0, 10.0, 40.0, 30.0
U = RATE_PER_YEAR * REPAIR_HOURS / (8760 + RATE_PER_YEAR * REPAIR_HOURS)
FAILURES = pd.DataFrame(
    {
        "element": ["bus", "ext_grid", "switch", "line"],
        "failure_rate_per_year": [0, 0, 0, RATE_PER_YEAR],
        "repair_hours": REPAIR_HOURS,
    }
)
# Four weeks of hours, with a daily cycle on a rising trend.
FACTORS = 0.5 + 0.25 * np.sin(np.arange(672) * np.pi / 12) + np.linspace(0, 0.25, 672)


def create_grid(line_count=2, **columns):
    """Create an external grid that feeds one load through parallel lines."""
    return copy_net_tables(_build_grid(line_count, **columns))


@cache
def _build_grid(line_count, **columns):
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, DEMAND_MW)
    for _ in range(line_count):
        pp.create_line_from_parameters(net, 0, 1, 1, 0.01, 0.1, 0, LINE_MW / 110 / 3**0.5, **columns)
    return net


def sum_by_week(values, hours):
    return np.array([values[start : start + hours].sum() for start in range(0, len(values) - hours + 1, 168)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("run_study", {"failures": FAILURES, "check": "none"}),
        ("run_interruption_study", {"failures": FAILURES, "transfer": "unlimited"}),
        pytest.param("run_simulation", {"failures": FAILURES, "years": 20}, marks=pytest.mark.slow),
        pytest.param("solve_state", {"outages": "line:1", "flow": "dc"}, marks=pytest.mark.slow),
        ("inspect_grid", {}),
    ],
)
def test_equals_grid_with_element_out_of_service(name, options):
    analyze, net, modified = getattr(gridrel, name), create_grid(3), create_grid(3)
    modified.line.loc[0, "in_service"] = False
    result = analyze(net, out_of_service=["line:0"], **options)
    document, expected = result.to_dict(), analyze(modified, **options).to_dict()
    keys = expected.keys() - {"warnings", "warning_details"}
    assert {key: document[key] for key in keys} == {key: expected[key] for key in keys}
    assert result.planned_outage.intact.to_dict() == analyze(net, **options).to_dict()
    assert net.line.in_service.all() and "planned_outage" not in expected
    assert read_result(document).planned_outage["out_of_service"] == ["line:0"]


def test_lists_new_cut_sets_and_intact_figures():
    result = gridrel.run_study(create_grid(3), failures=FAILURES, check="none", out_of_service="line:0")
    outage = result.to_dict()["planned_outage"]
    assert outage["intact"]["unreliability"] == approx(U**3)
    assert outage["system"]["unreliability"]["after"] == approx(U**2)
    assert [(row["events"], row["probability"], row["loads"]) for row in outage["new_cut_sets"]] == [
        ("line:1, line:2", approx(U**2), "load:0")
    ]


@pytest.mark.slow
def test_weeks_match_closed_form_of_connectivity(tmp_path):
    result = gridrel.run_study(
        create_grid(),
        failures=FAILURES,
        check="none",
        load_profile=FACTORS,
        out_of_service="line:0",
        outage_hours=200,
    )
    energy_mwh = sum_by_week(DEMAND_MW * FACTORS, 200)
    assert result.planned_outage.weeks["intact_mwh"].to_numpy() == approx(U**2 * energy_mwh)
    assert result.planned_outage.weeks["added_risk_mwh"].to_numpy() == approx((U - U**2) * energy_mwh)
    write_report(result, tmp_path)
    assert (tmp_path / "diagrams/added_risk_by_week.svg").is_file()
    assert pd.read_csv(tmp_path / "planned_outage_weeks.csv")["week"].tolist() == [1, 2, 3]


def test_weeks_follow_element_series():
    profiles = pd.DataFrame({"load:0": DEMAND_MW * FACTORS})
    options = {"failures": FAILURES, "check": "none", "out_of_service": "line:0", "outage_hours": 336}
    weeks = gridrel.run_study(create_grid(), profiles=profiles, **options).planned_outage.weeks
    assert weeks["added_risk_mwh"].to_numpy() == approx((U - U**2) * sum_by_week(DEMAND_MW * FACTORS, 336))


def calculate_added_shedding_mwh(hours):
    """Return the added risk by week. One line sheds the excess over its rating, and none sheds all."""
    demand_mw = DEMAND_MW * FACTORS
    excess_mw = (demand_mw - LINE_MW).clip(0)
    intact, outage = 2 * U * (1 - U) * excess_mw + U**2 * demand_mw, (1 - U) * excess_mw + U * demand_mw
    return sum_by_week(outage - intact, hours)


@pytest.mark.slow
def test_weeks_match_closed_form_of_overload():
    options = {"failures": FAILURES, "load_profile": FACTORS, "out_of_service": "line:0", "outage_hours": 168}
    weeks = gridrel.run_study(create_grid(), check="contingency", flow="dc", **options).planned_outage.weeks
    assert weeks["added_risk_mwh"].to_numpy() == approx(calculate_added_shedding_mwh(168), rel=2e-3)


@pytest.mark.slow
def test_simulated_weeks_match_closed_form():
    options = {"failures": FAILURES, "load_profile": FACTORS, "out_of_service": "line:0", "outage_hours": 168}
    net = create_grid()
    pp.create_switches(net, [0, 0, 1, 1], [0, 1, 0, 1], "l", type="CB")
    weeks = gridrel.run_simulation(net, years=150, per_series=True, **options).planned_outage.weeks
    half_width = weeks["added_risk_mwh_upper"] - weeks["added_risk_mwh"]
    assert (abs(weeks["added_risk_mwh"] - calculate_added_shedding_mwh(168)) < 2 * half_width).all()
    assert (half_width < 0.6 * weeks["added_risk_mwh"]).all()


@pytest.mark.slow
def test_interruption_weeks_include_maintenance():
    """During the work on line 0, a failure of line 1 interrupts the load only while line 2 is maintained."""
    net = create_grid(3)
    pp.create_switches(net, [0, 0, 0, 1, 1, 1], [0, 1, 2] * 2, "l", type="CB")
    weeks = gridrel.run_interruption_study(
        net,
        failures=FAILURES,
        transfer="unlimited",
        order=1,
        load_profile=np.ones(672),
        maintenance=pd.DataFrame({"element": ["line"], "index": 2, "week": 2}),
        out_of_service="line:0",
        outage_hours=168,
    ).planned_outage.weeks
    expected_mwh = RATE_PER_YEAR * 168 / 8760 * REPAIR_HOURS * DEMAND_MW
    assert weeks["added_risk_mwh"].tolist() == approx([0, expected_mwh, 0, 0], rel=2e-3)


def create_open_ring():
    """Create loads at buses 1 and 2, each with its own line, and the open tie switch 0 between them."""
    net = create_grid(1)
    pp.create_load(net, pp.create_bus(net, 110), 5)
    pp.create_line_from_parameters(net, 0, 2, 1, 0.01, 0.1, 0, 1)
    pp.create_switch(net, 1, 2, "b", closed=False)
    return net


@pytest.mark.slow
def test_disconnected_energy_counts_in_weeks():
    options = {"failures": FAILURES, "check": "none", "load_profile": FACTORS, "outage_hours": 168}
    result = gridrel.run_study(create_open_ring(), out_of_service="line:1", **options)
    assert [warning.elements for warning in result.warnings if warning.code == "planned_disconnection"] == [
        ("load:1",)
    ]
    expected_mwh = (1 - U) * sum_by_week(5 * FACTORS, 168)
    assert result.planned_outage.weeks["added_risk_mwh"].to_numpy() == approx(expected_mwh)
    tied = gridrel.run_study(create_open_ring(), out_of_service="line:1", in_service="switch:0", **options)
    assert tied.planned_outage.disconnected_loads.empty
    assert tied.planned_outage.new_cut_sets[["events", "loads"]].values.tolist() == [["line:0", "load:1"]]


def test_element_under_work_is_no_tie():
    net, options = create_open_ring(), {"failures": FAILURES, "transfer": "unlimited", "order": 1}
    pp.create_switches(net, [0, 0, 1, 2], [0, 1, 0, 1], "l", type="CB")
    result = gridrel.run_interruption_study(net, out_of_service="switch:0", **options)
    assert result.planned_outage.intact.system["saidi"] == approx(RATE_PER_YEAR * 1.0)
    assert result.system["saidi"] == approx(RATE_PER_YEAR * REPAIR_HOURS)
    result = gridrel.run_interruption_study(
        create_grid(), out_of_service="line:0", assume=["ties", "disconnectors"], **options
    )
    assert result.system["saidi"] == approx(RATE_PER_YEAR * REPAIR_HOURS)


@pytest.mark.slow
def test_lists_newly_insecure_contingencies():
    """Two of three lines carry the demand, and one does not."""
    result = gridrel.run_security_analysis(
        create_grid(3), failures=FAILURES, flow="dc", out_of_service="line:0"
    )
    assert result.planned_outage.new_violations["component"].tolist() == ["line:1", "line:2"]


@pytest.mark.slow
def test_security_weeks_match_first_order_closed_form():
    options = {"failures": FAILURES, "flow": "dc", "out_of_service": "line:0", "outage_hours": 168}
    factors = np.append(FACTORS[:-1].round(1), 0.0)
    result = gridrel.run_security_analysis(create_grid(), load_profile=factors, **options)
    demand_mw = DEMAND_MW * factors
    excess_mw = (demand_mw - LINE_MW).clip(0)
    weeks = result.planned_outage.weeks
    assert weeks["intact_mwh"].to_numpy() == approx(sum_by_week(2 * U * excess_mw, 168))
    assert weeks["outage_mwh"].to_numpy() == approx(sum_by_week((1 - U) * excess_mw + U * demand_mw, 168))
    peak = gridrel.run_security_analysis(create_grid(), flow="dc", load_profile=[0.5, 0.9])
    assert peak.system["demand_mw"] == approx(0.9 * DEMAND_MW)
    assert "correction" in capture_input_error(
        gridrel.run_security_analysis, create_grid(), load_profile=factors, correction=False, **options
    )


@pytest.mark.slow
def test_plan_is_compared_with_plan_of_intact_grid():
    """A third line is worth its cost only while one of the two lines is out."""
    candidates = pd.DataFrame({"name": ["third"], "kind": "line", "element": "line", "index": 1, "cost": 1e5})
    options = {"failures": FAILURES, "check": "none", "value_of_lost_load_per_mwh": 10.0}
    options |= {"load_profile": FACTORS, "objective": "npv"}
    plan = gridrel.plan_investments(
        create_grid(), candidates, out_of_service="line:0", outage_hours=168, **options
    )
    outage, yearly_mwh = plan.planned_outage, DEMAND_MW * FACTORS.mean() * 8760
    assert plan.projects["name"].tolist() == ["third"] and outage.intact_projects.empty
    row = outage.system.set_index("figure").loc["baseline_energy_not_supplied_mwh"]
    assert row.tolist() == approx([U**2 * yearly_mwh, U * yearly_mwh])
    assert outage.new_cut_sets["events"].tolist() == ["line:1"]
    expected_mwh = (U - U**2) * sum_by_week(DEMAND_MW * FACTORS, 168)
    assert outage.weeks["added_risk_mwh"].to_numpy() == approx(expected_mwh)


def test_interrupt_ends_comparison():
    case = read_grid_case(create_grid(), out_of_service="line:0")

    def analyze_with_interrupt(interrupted_case):
        def analyze_case(grid_case, options):
            result = run_inspection(grid_case, options, argument="")
            result.prepend_warnings([CodedWarning("interrupted", "")] * (grid_case is interrupted_case))
            return result

        return analyze_planned_outage(case, InspectionOptions(), analyze_case)

    assert analyze_with_interrupt(case).planned_outage is None
    with pytest.raises(KeyboardInterrupt):
        analyze_with_interrupt(case.intact)


def test_takes_out_one_parallel_circuit():
    ccf = pd.DataFrame({"group": ["tower"], "members": "line:0 line:0#2", "probability": 1e-3})
    options = {"failures": FAILURES, "ccf": ccf, "check": "none"}
    result = gridrel.run_study(create_grid(1, parallel=2), out_of_service="line:0#2", **options)
    assert result.unreliability == approx(1 - (1 - U) * (1 - 1e-3))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"out_of_service": "line:0,line:7"}, "'line:7', which is not in the grid"),
        ({"out_of_service": ["North"]}, "'North', which is not in the grid"),
        ({"out_of_service": "line:0#2"}, "line:0#2"),
        ({"out_of_service": "line:0", "in_service": "line:0"}, "in both"),
        ({"out_of_service": "line:0 line:1"}, "disconnects 40 MW: load:0"),
        ({"outage_hours": 24}, "needs out_of_service"),
        ({"out_of_service": "line:0", "outage_hours": 24}, "needs a load series"),
        ({"out_of_service": "line:0", "outage_hours": 0}, "above 0"),
        ({"out_of_service": "line:0", "outage_hours": 700, "load_profile": FACTORS}, "has 672 hours"),
    ],
)
def test_rejects_invalid_options(options, expected):
    assert expected in capture_input_error(gridrel.run_study, create_grid(), check="none", **options)

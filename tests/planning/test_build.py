"""Candidates built into a grid case, against closed forms."""

import pandapower as pp
import pandas as pd
import pytest

from gridrel._core.workers import Workers
from gridrel.grid.candidate import Candidate
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.run import run_interruptions
from gridrel.grid.planning.build import build_candidates
from gridrel.io.grid_data.inputs import read_grid_case
from tests.planning.two_feeders import CABLE, FAILURES, create_two_feeders
from tests.tolerance import approx

SECOND_LINE = {"element": "line", "row": 1}


@pytest.fixture(scope="module")
def case():
    return read_grid_case(create_two_feeders(), analysis="interruptions", failures=FAILURES)


def calculate_outage_hours(case):
    with Workers(1, None) as workers:
        study = run_interruptions(case, InterruptionOptions(order=1, samples=0), workers)
    return study.loads["outage_hours_per_year"].tolist()


@pytest.mark.parametrize(
    ("candidates", "expected_hours"),
    [
        ([], [1, 1, 0.5]),
        ([Candidate("a", "disconnector", bus=1, **SECOND_LINE)], [0.6, 1, 0.5]),
        ([Candidate("a", "fuse", bus=1, **SECOND_LINE)], [0.5, 1, 0.5]),
        ([Candidate("a", "recloser", bus=1, **SECOND_LINE)], [0.5, 1, 0.5]),
        ([Candidate("a", "renewal", failure_rate_factor=0.2, **SECOND_LINE)], [0.6, 0.6, 0.5]),
        ([Candidate("a", "spare", repair_hours=2, **SECOND_LINE)], [0.7, 0.7, 0.5]),
        ([Candidate("a", "spare", repair_hours=9, **SECOND_LINE)], [1, 1, 0.5]),
        (
            [
                Candidate("a", "spare", repair_hours=2, **SECOND_LINE),
                Candidate("b", "renewal", failure_rate_factor=0.5, **SECOND_LINE),
            ],
            [0.6, 0.6, 0.5],
        ),
        ([Candidate("a", "tie", bus=3, to_bus=2)], [1, 1, 0.5]),
        (
            [Candidate("a", "tie", bus=3, to_bus=2), Candidate("b", "disconnector", bus=2, **SECOND_LINE)],
            [1, 0.2, 0.5],
        ),
        # The tie's 0.3 faults a year interrupt bus 3 until its switch opens.
        ([Candidate("a", "tie", bus=3, to_bus=2, length_km=3)], [1, 1, 0.8]),
        ([Candidate("a", "tie", bus=3, to_bus=2, length_km=3, failure_rate_per_year=1)], [1, 1, 1.5]),
    ],
)
def test_outage_hours_match_closed_form(case, candidates, expected_hours):
    assert calculate_outage_hours(build_candidates(case, candidates).case) == approx(expected_hours)


def test_new_elements_solve_in_pandapower_and_leave_original(case):
    candidates = [
        Candidate("line", "line", bus=2, to_bus=3, std_type=CABLE, length_km=2),
        Candidate("copy", "line", element="line", row=2),
        Candidate("unit", "unit", bus=2, p_mw=2),
        Candidate("battery", "battery", bus=1, p_mw=1, max_e_mwh=4),
        Candidate("remote", "remote", element="switch", row=0),
    ]
    built, keys = build_candidates(case, candidates)
    assert keys == [
        ("line:3", "switch:2", "switch:3"),
        ("line:4", "switch:4"),
        ("sgen:0",),
        ("storage:0",),
        ("switch:0",),
    ]
    assert built.events.rate_per_year[built.topology.position["line:3"]] == approx(0.2)
    expected_net = create_two_feeders()
    pp.create_lines(expected_net, [2, 0], [3, 3], [2.0, 1.0], CABLE)
    for net in (built.net, expected_net):
        pp.runpp(net, numba=False)
    assert built.net.res_line["loading_percent"].tolist() == approx(
        expected_net.res_line["loading_percent"].tolist()
    )
    assert (len(case.net.line), len(case.net.switch)) == (3, 2) and "switching_hours" not in case.net.switch


def test_new_transformer_has_rating_of_std_type():
    net = create_two_feeders()
    pp.create_bus(net, 0.4)
    candidate = Candidate("a", "trafo", bus=4, to_bus=3, std_type="0.4 MVA 20/0.4 kV")
    built = build_candidates(read_grid_case(net), [candidate]).case
    assert built.net.trafo.loc[0, ["hv_bus", "lv_bus", "sn_mva"]].tolist() == [3, 4, 0.4]
    pp.runpp(built.net, numba=False)
    assert built.net.res_bus.at[4, "vm_pu"] > 0.99


def test_new_switches_leave_built_in_bus_data_unchanged():
    case = read_grid_case(create_two_feeders(), analysis="interruptions")
    candidates = [Candidate(str(row), "disconnector", element="line", row=row, bus=1) for row in (0, 1)]
    built = build_candidates(case, [*candidates, Candidate("tie", "tie", bus=1, to_bus=3)]).case
    assert built.events.rate_per_year[:4].tolist() == case.events.rate_per_year[:4].tolist()


@pytest.mark.parametrize(
    ("own_data", "factor", "expected_rate"),
    [
        ({"failure_rate_per_year": 0.7}, float("nan"), 0.1),
        ({"weibull_shape": 2, "weibull_scale_years": 10, "age_years": 30}, float("nan"), 0.0),
        ({"weibull_shape": 2, "weibull_scale_years": 10, "age_years": 30}, 0.25, 0.15),
        ({"probability": 5 / 8765}, 0.25, 0.25),
    ],
)
def test_renewal_rate_for_each_measure(own_data, factor, expected_rate):
    own_row = pd.DataFrame([{"element": "line", "index": 1, "repair_hours": 5, **own_data}])
    case = read_grid_case(create_two_feeders(), failures=[FAILURES, own_row])
    built = build_candidates(
        case, [Candidate("a", "renewal", failure_rate_factor=factor, **SECOND_LINE)]
    ).case
    assert built.events.rate_per_year[built.topology.position["line:1"]] == approx(expected_rate)

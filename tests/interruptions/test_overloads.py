"""The capacity check after temporary faults, stuck breakers and open breakers, and that of bulk units."""

import pandapower as pp
import pandas as pd
import pytest

from tests.interruptions.grids import NO_FAILURES, build_line_failures, build_line_net
from tests.interruptions.test_overlaps import RATING_MW, build_parallel_net, run_study
from tests.tolerance import approx


def get_indices(study):
    return [study.system[key] for key in ("saifi", "saidi", "energy_not_supplied_mwh")]


def build_failures(**row):
    return pd.concat([NO_FAILURES, pd.DataFrame([row])])


def test_temporary_fault_overloads_until_reclosing():
    net = build_parallel_net(18.0)
    net.switch["reclose_hours"] = [0.2, 0.5, 0.2, 0.5]
    study = run_study(net, failures=build_line_failures(0, temporary_rate_per_year=3))
    assert get_indices(study) == approx([6, 3, 3 * (18 - RATING_MW)], rel=0.01)
    assert set(study.cut_sets(0)["ended_by"]) == {"reclosing"}


def test_stuck_feeder_breaker_overloads_mesh_until_isolation():
    """A radial line leaves bus 2, which lies on one of the two paths to the load."""
    ends = [(0, 1), (0, 2), (2, 1), (2, 3)]
    switches = [(bus, "l", line, "CB", True) for line, pair in enumerate(ends) for bus in pair]
    net = build_line_net(ends, switches, loads={1: 14.0}, max_i_ka=0.3, ohm=0.01)
    net.switch["fail_probability"], net.switch["switching_hours"] = 0.1 * (net.switch.index == 6), 2.0
    study = run_study(
        net, failures=build_failures(element="line", index=3, failure_rate_per_year=5, repair_hours=9)
    )
    assert get_indices(study) == approx([0.5, 1, 14 - RATING_MW], rel=0.01)
    assert study.components.set_index("component")["saidi"].to_dict() == approx(
        {"stuck:switch:6": 1, "line:3": 0}
    )


def test_shedding_prolongs_interruption_by_stuck_breaker():
    """With the breaker stuck, the whole load is off for the first hour of the same interruption."""
    net = build_parallel_net(18.0)
    net.switch["fail_probability"] = [0, 0.25, 0, 0.25]
    expected = [4, 4 * 48, 4 * (48 * (18 - RATING_MW) + 0.25 * RATING_MW)]
    assert get_indices(run_study(net, order=1)) == approx(expected, rel=0.005)


def test_passive_breaker_failure_overloads_other_circuit():
    row = {"element": "switch", "index": 0, "failure_rate_per_year": 0, "passive_rate_per_year": 2}
    study = run_study(build_parallel_net(18.0), failures=build_failures(**row, repair_hours=5))
    assert get_indices(study) == approx([2, 10, 10 * (18 - RATING_MW)], rel=0.01)


@pytest.mark.parametrize("transfer", ["ac", "unlimited"])
@pytest.mark.parametrize(("unit_mw", "expected"), [(40.0, [1, 4, 4 * 60]), (150.0, [0, 0, 0])])
def test_bulk_unit_carries_load_up_to_its_capacity(transfer, unit_mw, expected):
    """The external grid feeds a 110 kV ring through line 0."""
    net = build_line_net([(0, 1), (1, 2), (2, 3), (3, 1)], [], loads={2: 100.0}, max_i_ka=2, ohm=0.01)
    net.bus["vn_kv"] = 110.0
    pp.create_gen(net, 3, 10.0, max_p_mw=unit_mw)
    failures = build_failures(element="line", index=0, failure_rate_per_year=1, repair_hours=4)
    failures = pd.concat([failures, pd.DataFrame([{"element": "gen", "failure_rate_per_year": 0}])])
    study = run_study(net, failures=failures, transfer=transfer)
    assert get_indices(study) == approx(expected, rel=0.001)
    assert "see the contingency check" in study._repr_html_()

"""Every command counts the outages of a unit that carries an island."""

import pandapower as pp
import pandas as pd
import pytest

import gridrel
from tests.interruptions.grids import build_line_failures, build_line_net
from tests.simulation.systems import assert_within_sampling_error
from tests.tolerance import approx

LINE_HOURS = 4 * 8760 / (8760 + 4)
BUILT_IN_UNAVAILABILITY = 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "start_probability", "unavailability", "loss_probability"),
    [
        ("gen", None, None, BUILT_IN_UNAVAILABILITY),
        ("gen", 0.9, None, 0.1),
        ("gen", None, 0.2, 0.2),
        ("gen", 0.9, 0.2, 1 - 0.9 * 0.8),
        ("storage", 0.9, 0.2, 1 - 0.9 * 0.8),
    ],
)
def test_island_needs_available_unit(table, start_probability, unavailability, loss_probability):
    net = build_line_net([(0, 1)], [(0, "l", 0, "CB", True), (1, "l", 0, "CB", True)], loads={1: 1.0})
    if table == "gen":
        pp.create_gen(net, 1, 0.0, max_p_mw=2.0)
    else:
        pp.create_storage(net, 1, 0.0, max_e_mwh=500.0, soc_percent=100.0, min_p_mw=-2.0, max_p_mw=2.0)
    net[table]["start_probability"] = start_probability or float("nan")
    failures = build_line_failures(1, 4)
    if unavailability:
        rate = 8760 / 100 * unavailability / (1 - unavailability)
        row = {"element": table, "failure_rate_per_year": rate, "repair_hours": 100.0}
        failures = pd.concat([failures, pd.DataFrame([row])])
    expected = LINE_HOURS * loss_probability

    for run_analysis in (gridrel.run_study, gridrel.run_interruption_study):
        system = run_analysis(net, failures=failures).system
        assert system["energy_not_supplied_mwh"] == approx(expected, rel=1e-3)
    simulation = gridrel.run_simulation(net, failures=failures, years=4000)
    assert_within_sampling_error(simulation.system, "eens_mwh", expected, max_relative_error=0.5)
    first_order = gridrel.run_interruption_study(net, failures=failures, order=1)
    assert first_order.system["saidi"] == approx(4 * (1 - (start_probability or 1)), abs=1e-12)

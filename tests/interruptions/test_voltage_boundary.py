"""In a large grid, the load flow of a transfer ends at the high-voltage buses."""

import pandapower as pp
import pandas as pd
import pytest

from gridrel import run_interruption_study
from gridrel.grid.response import network
from tests.tolerance import approx


@pytest.mark.parametrize(("p_mw", "expected_hours"), [(1.0, 1.0), (5.0, 10.0)])
def test_transfer_is_limited_behind_fixed_bus(monkeypatch, p_mw, expected_hours):
    monkeypatch.setattr(network, "_MAX_BUSES_WITHOUT_BOUNDARY", 0)
    net = pp.create_empty_network()
    source, station = pp.create_buses(net, 2, 110)
    busbar, load_bus = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, source)
    pp.create_line(net, source, station, 5, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, station, busbar, "25 MVA 110/20 kV")
    # The backup line carries 3.5 MVA.
    for max_i_ka, is_closed in ((0.4, True), (0.1, False)):
        line = pp.create_line_from_parameters(net, busbar, load_bus, 1, 0.2, 0.1, 0, max_i_ka)
        pp.create_switch(net, busbar, line, "l", type="CB")
        pp.create_switch(net, load_bus, line, "l", closed=is_closed, type="LBS")
    pp.create_load(net, load_bus, p_mw)
    rows = [(element, None, 0.0) for element in ("bus", "line", "trafo", "ext_grid", "switch")]
    failures = pd.DataFrame(
        [*rows, ("line", 1, 1.0)], columns=["element", "index", "failure_rate_per_year"]
    ).assign(repair_hours=10)
    study = run_interruption_study(net, failures=failures, switching_hours=1, order=1)
    assert len(study.model.arrays.network.boundary_buses) == 1
    assert study.system["saidi"] == approx(expected_hours)

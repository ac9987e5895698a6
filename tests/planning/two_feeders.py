"""A grid of two feeders whose indices have a closed form."""

import pandapower as pp
import pandas as pd

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
# Each line fails 0.1 times a year for each km, for 5 hours. Nothing else fails.
FAILURES = pd.DataFrame(
    [{"element": "line", "failure_rate_per_km_year": 0.1, "repair_hours": 5}]
    + [{"element": table, "failure_rate_per_year": 0} for table in ("bus", "ext_grid", "switch", "sgen")]
)


def create_two_feeders():
    """Create feeders 0-1-2 and 0-3 of 1 km lines with head breakers, and a 1 MW customer at buses 1 to 3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 0], [1, 2, 3], 1.0, CABLE, name=["first", "second", "other"])
    pp.create_switches(net, [0, 0], [0, 2], "l", type="CB")
    pp.create_loads(net, [1, 2, 3], 1.0)
    net.load["customers"] = 1
    return net

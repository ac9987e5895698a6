"""Built-in failure data by asset class. docs/failure-data.md cites each value."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.network.topology import Net, get_float_column
from gridrel.grid.outages.asset_classes import UNKNOWN_LENGTH_KM, classify_assets


class ClassData(NamedTuple):
    """`failure_rate` is per year, and per km too if `is_per_km`."""

    failure_rate: float
    repair_hours: float
    is_per_km: bool = False


BUILT_IN_DATA = {
    # Norwegian fault statistics for 1 to 22 kV, from the CINELDI reference data set.
    "overhead_line": ClassData(0.0397, 3.0, is_per_km=True),
    "cable": ClassData(0.0179, 5.0, is_per_km=True),
    **dict.fromkeys(("distribution_transformer", "regulator"), ClassData(0.0054, 4.0)),
    "breaker": ClassData(0.0014, 4.0),
    "disconnector": ClassData(0.0012, 4.0),
    # CNAIM's probability of failure of an asset in good health.
    "lv_busbar": ClassData(0.0020, 4.0),
    "mv_busbar": ClassData(0.0015, 4.0),
    "substation_transformer": ClassData(0.013, 200.0),
    # The RBTS and the IEEE RTS.
    "hv_overhead_line": ClassData(0.02, 10.0, is_per_km=True),
    "hv_overhead_line_without_length": ClassData(0.4, 11.0),
    "hv_cable": ClassData(0.019, 27.0, is_per_km=True),
    "hv_cable_without_length": ClassData(0.285, 27.0),
    "transmission_transformer": ClassData(0.02, 768.0),
    # RTS-GMLC, which gives mean times to failure in hours.
    "nuclear_unit": ClassData(HOURS_PER_YEAR / 1100, 150.0),
    "hydro_unit": ClassData(HOURS_PER_YEAR / 1980, 20.0),
    "coal_unit": ClassData(HOURS_PER_YEAR / 960, 40.0),
    "gas_unit": ClassData(HOURS_PER_YEAR / 967, 33.0),
    **dict.fromkeys(("oil_unit", "unit"), ClassData(HOURS_PER_YEAR / 1200, 50.0)),
    # Assumed.
    "hv_busbar": ClassData(0.02, 13.0),
    "external_grid": ClassData(0.1, 2.0),
    **dict.fromkeys(("joint", "link", "fuse", "open_switch", "storage", "dcline"), ClassData(0.0, 0.0)),
}


def get_built_in_data(net: Net, table: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the failure rate per year and the repair hours of each row of `net[table]`."""
    class_index, classes = pd.factorize(classify_assets(net, table).astype(object))
    class_data = np.array([BUILT_IN_DATA[name] for name in classes], float).reshape(-1, 3)
    rate, repair_hours, is_per_km = class_data[class_index].T
    length_km = get_float_column(net[table], "length_km")
    length_km = np.where(np.isfinite(length_km) & (length_km >= 0), length_km, UNKNOWN_LENGTH_KM)
    return rate * np.where(is_per_km, length_km, 1.0), repair_hours

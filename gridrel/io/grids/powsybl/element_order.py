"""The order in which PowSyBl writes a network's elements to XIIDM, which determines their indices."""

import numpy as np
import pandas as pd

# These are listed in their voltage level, without a terminal.
_LEVEL_TABLES = ("bus_breaker_view_buses", "switches")
# By table: the suffixes of its terminals' columns. An element is listed at the first of its terminals.
_TERMINAL_SUFFIXES = {
    **dict.fromkeys(("generators", "batteries", "loads", "boundary_lines"), ("",)),
    **dict.fromkeys(("shunt_compensators", "static_var_compensators"), ("",)),
    "2_windings_transformers": ("1", "2"),
    "3_windings_transformers": ("1", "2", "3"),
}


class ElementOrder:
    """Sorts elements by substation, voltage level, and node or bus. Lines keep their order."""

    def __init__(self, substations: pd.DataFrame, levels: pd.DataFrame, buses: pd.DataFrame) -> None:
        # A voltage level without a substation has the position -1.
        positions = substations.index.get_indexer(levels["substation_id"])
        self._level_ids, self._bus_ids = levels.index[np.argsort(positions, kind="stable")], buses.index

    def has_buses(self, bus_ids: pd.Series) -> np.ndarray:
        return np.asarray(self._bus_ids.get_indexer(bus_ids) >= 0)

    def sort_table(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if name in _LEVEL_TABLES:
            ranks = self._level_ids.get_indexer(table["voltage_level_id"])
        elif name in _TERMINAL_SUFFIXES:
            ranks = np.min(
                [self._rank_terminals(table, suffix) for suffix in _TERMINAL_SUFFIXES[name]], axis=0
            )
        else:
            return table
        return table.iloc[np.argsort(ranks, kind="stable")]

    def _rank_terminals(self, table: pd.DataFrame, suffix: str) -> np.ndarray:
        nodes = table[f"node{suffix}"].to_numpy(np.int64)
        buses = self._bus_ids.get_indexer(table[f"bus_breaker_bus{suffix}_id"])
        levels = self._level_ids.get_indexer(table[f"voltage_level{suffix}_id"])
        return np.asarray(levels * 2**32 + np.where(nodes >= 0, nodes, buses))

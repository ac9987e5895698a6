"""The result for one outage state."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandapower as pp
import pandas as pd

from gridrel._core.result import Result
from gridrel.grid.network.topology import Net


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OutageState(Result):
    """One outage state as the contingency check solves it. `gridrel.solve_state` and `Study.state` return it.

    Attributes:
        outages: A DataFrame of what is out, with any branch that was switched off for an overload.
        system: A dict with `demand_mw`, `shed_mw`, the `causes` of shedding and the `outcome`. `confirmed`
            says that pandapower's load flow of `to_net()` gives the same voltages and slack power.
            `converged_before` says that the state has a load flow before any corrective action.
        loads: A DataFrame with each load's demand, what it loses, and the cause.
        moves: A DataFrame of the outputs, set points, taps and steps that moved, each as the net has it, with
            nothing out, and in this state.
        branches: A DataFrame with each branch's flow and loading from pandapower's load flow, and `at_limit`.
            `loading_before_percent` is the loading before any corrective action.
        buses: A DataFrame with each bus's voltage, its limits and `at_limit`, and `vm_before_pu`.
        settings: A dict of the options in force.
        warnings: What may make the results wrong, as `CodedWarning` sentences.
    """

    format_name = "gridrel-state"

    name: str
    outages: pd.DataFrame
    system: dict[str, Any]
    loads: pd.DataFrame
    moves: pd.DataFrame
    branches: pd.DataFrame
    buses: pd.DataFrame
    settings: dict[str, Any]
    notes: Sequence[str]
    warnings: Sequence[str]
    _net: Net

    def __repr__(self) -> str:
        return f"<OutageState: {len(self.outages)} out, {self.system['shed_mw']:.4g} MW shed>"

    def to_net(self) -> Net:
        """Return a pandapower net in this state, with results. `runpp` solves it, or `rundcpp` after DC."""
        return copy.deepcopy(self._net)

    def to_net_json(self) -> str:
        """Return the net of `to_net` as the text of a pandapower JSON file."""
        return str(pp.to_json(self._net))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("outages", "loads", "moves", "branches", "buses")}

    def _build_content(self) -> Mapping[str, Any]:
        header = {"name": self.name, "system": self.system}
        return header | self.tables() | {"settings": self.settings, "notes": self.notes}

"""`GridCase`: the input of every grid analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.candidate import Candidate
from gridrel.grid.network.switchgear import Switchgear, read_switchgear
from gridrel.grid.network.time_series import LoadProfile, Profiles
from gridrel.grid.network.topology import Net, Topology, get_float_column
from gridrel.grid.outages.conditions import DeratedState, MaintenancePeriod, WeatherExposure
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import normalize_name
from gridrel.grid.outages.scheme_assignment import Protection


class DamageSegment(NamedTuple):
    """A linear segment of a damage function: `cost_per_kw` at `from_hours`, plus `cost_per_kwh` per further
    hour.
    """

    from_hours: float
    cost_per_kw: float
    cost_per_kwh: float


# By sector in lower case. The sector "" is the default for all others.
type DamageFunctions = Mapping[str, Sequence[DamageSegment]]


class SwitchTypeRow(NamedTuple):
    """The parameters of all switches of one type. A blank `type` is the default for all others."""

    type: str
    parameters: Mapping[str, float]
    location: str
    # Whether the net has such a switch.
    is_used: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class GridCase:
    """A grid and its reliability data, without the options of any analysis.

    `dataclasses.replace(case, events=...)` derives a variant, which shares every other field with `case`. No
    code may modify a field in place. To change a table of `net`, assign it to a `copy.copy` of `net`.
    """

    name: str
    # A private copy of the caller's net, with `load_scale` and the switch and customer tables applied.
    net: Net
    topology: Topology
    # The failure data. `events.warnings` begins with `reader_warnings`.
    events: Events
    protection: Protection | None = None
    reader_warnings: tuple[str, ...] = ()

    # All switches, where a variant adds to or changes those of `net`.
    switchgear_override: Switchgear | None = None
    # By tie name: the out-of-service line that the tie represents.
    tie_lines: Mapping[str, int] = field(default_factory=dict)
    # The parameters of added switches, the most specific type first.
    type_rows: Sequence[SwitchTypeRow] = ()
    candidates: Sequence[Candidate] | None = None
    damage: DamageFunctions | None = None

    load_profile: LoadProfile | None = None
    profiles: Profiles | None = None
    derating: Sequence[DeratedState] = ()
    maintenance: Sequence[MaintenancePeriod] = ()
    weather: Sequence[WeatherExposure] = ()

    # During planned work: the keys of the elements that `net` has in another state, and the case without it.
    out_of_service: tuple[str, ...] = ()
    in_service: tuple[str, ...] = ()
    intact: GridCase | None = None

    @property
    def switchgear(self) -> Switchgear:
        return self.switchgear_override or self._net_switchgear[0]

    @property
    def switchgear_warnings(self) -> list[CodedWarning]:
        return self._net_switchgear[1]

    @cached_property
    def customers(self) -> pd.DataFrame:
        """By load of `topology`: `customers`, `sector` and `feeder`, blank where they are not given."""
        return _build_customer_table(self.net, self.topology)

    @cached_property
    def _net_switchgear(self) -> tuple[Switchgear, list[CodedWarning]]:
        return read_switchgear(self.net)


def _build_customer_table(net: Net, topology: Topology) -> pd.DataFrame:
    """Return the customer count, sector and feeder of each load in `topology`."""
    parts, problems = [], []
    for table in dict.fromkeys(load.element for load in topology.loads):
        rows = net[table].loc[[load.row for load in topology.loads if load.element == table]]
        counts, cells = (
            get_float_column(rows, "customers"),
            rows.get("customers", pd.Series(np.nan, rows.index)),
        )
        for index, cell in cells[cells.notna() & ~((counts >= 0) & (counts < np.inf))].items():
            if str(cell).strip():
                problems.append(
                    Problem(f"customers is {cell}. It must be a number of at least 0.", f"{table} {index}")
                )
        texts = {key: _normalize_labels(rows[key]) if key in rows else "" for key in ("sector", "feeder")}
        parts.append(pd.DataFrame({"customers": counts, **texts}))
    raise_problems(problems)
    return pd.concat(parts, ignore_index=True)


def _normalize_labels(column: pd.Series) -> np.ndarray:
    codes, labels = pd.factorize(column)
    return np.array([*map(normalize_name, labels), ""], object)[codes]

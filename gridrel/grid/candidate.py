"""`Candidate`: an investment that a plan may contain."""

import math
from typing import NamedTuple

from gridrel.protection.model import Scheme

SWITCH_KINDS = ("remote", "disconnector", "recloser", "fuse")
BRANCH_KINDS = ("tie", "line", "trafo")
# These change the failure data of an existing element.
ASSET_KINDS = ("renewal", "spare")
KINDS = (*SWITCH_KINDS, *BRANCH_KINDS, *ASSET_KINDS, "unit", "battery", "scheme")


class Candidate(NamedTuple):
    """A row of the candidates table. NaN, None and "" mark blank cells.

    A row without a location stands for every sensible location: see `expand_candidates`.
    """

    name: str
    kind: str
    cost: float = math.nan
    yearly_cost: float = 0.0
    life_years: float = math.inf
    # Names of candidates, all of which must be built no later than this one.
    requires: tuple[str, ...] = ()
    # Names of candidates, none of which may be built with this one.
    excludes: tuple[str, ...] = ()

    # An existing element, by table and index. A line, trafo or unit is a parallel copy of it, and a tie puts
    # it in service.
    element: str = ""
    row: int | None = None
    bus: int | None = None
    to_bus: int | None = None

    std_type: str = ""
    length_km: float = math.nan
    # Added to `cost` for each km of a line, when the row is expanded.
    cost_per_km: float = math.nan
    switching_hours: float = math.nan
    failure_rate_factor: float = math.nan
    # Of a new element, in place of its class's rate.
    failure_rate_per_year: float = math.nan
    repair_hours: float = math.nan
    p_mw: float = math.nan
    max_e_mwh: float = math.nan
    # None is perfect protection.
    scheme: Scheme | None = None
    # The `type` of a new remote switch, where it takes the place of an assumed breaker.
    switch_type: str = ""
    # The file and row, for messages.
    location: str = ""

    @property
    def is_located(self) -> bool:
        return self.row is not None or self.bus is not None

    @property
    def element_key(self) -> str:
        """The key of the existing element, such as "line:4", or ""."""
        return "" if self.row is None else f"{self.element}:{self.row}"

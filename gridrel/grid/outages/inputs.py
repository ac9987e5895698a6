"""The validated failure rows and common-cause groups from which events are resolved."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from gridrel.grid.outages.table import FailureRow


class FailureInputs(NamedTuple):
    """What `resolve_inputs` needs besides the net. For the last three fields, see `resolve_failures`."""

    # In ascending precedence.
    rows: list[FailureRow]
    # `CcfGroup` instances. Their module imports `Events`, which holds this class.
    groups: Sequence[Any]
    mission_time_hours: float | None
    extra_tables: Collection[str]
    injections_fail: bool

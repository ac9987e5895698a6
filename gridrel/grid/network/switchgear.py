"""The switches of a net, open or closed, with their kinds and operating times."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.network.topology import BRANCH_ENDS, SWITCHED_TABLES, Net, get_bool_column, get_float_column

# The `row` of a switch that is assumed or proposed, and so is no row of `net.switch`.
NOT_IN_NET = -1
# The columns that gridrel adds to `net.switch`, with the maximum value of each.
OPERATING_COLUMNS = {
    "switching_hours": np.inf,
    "reclose_hours": np.inf,
    "reclose_attempts": 10.0,
    "fail_probability": 1.0,
}
_PLAIN_TYPES = ("", "ds", "ls", "lbs")


class SwitchKind(IntEnum):
    """A plain switch is a disconnector or a load-break switch: it clears no fault."""

    PLAIN = 0
    BREAKER = 1
    FUSE = 2


class Switchgear(NamedTuple):
    """Arrays by switch, in index order. Each switch connects `bus` to row `element` of `table`."""

    name: NDArray[np.object_]
    row: IntArray
    bus: IntArray
    table: NDArray[np.object_]
    element: IntArray
    kind: IntArray
    is_closed: BoolArray
    # Time from the fault until the switch can be operated. NaN selects the study's default.
    switching_hours: FloatArray
    # Time from tripping on a temporary fault until reclosing. NaN selects the switching time.
    reclose_hours: FloatArray
    # The number of automatic reclosings onto a permanent fault before lockout. NaN counts as 0.
    reclose_attempts: FloatArray
    # Probability of failing to trip or, for an open switch, to close.
    fail_probability: FloatArray

    def concatenate(self, other: Switchgear) -> Switchgear:
        return Switchgear._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def select(self, selection: ArrayLike) -> Switchgear:
        """Return the switches in `selection`, which is a mask or an array of indices."""
        return Switchgear._make(column[np.asarray(selection)] for column in self)


def read_switchgear(net: Net) -> tuple[Switchgear, list[CodedWarning]]:
    """Read the switches of `net`. Breakers and fuses are identified by `type` or by a device in
    `net.protection`.
    """
    rows = net["switch"].sort_index()
    table = rows["et"].map({"b": "bus", **SWITCHED_TABLES}).to_numpy(object)
    raise_problems([*_validate_locations(net, rows, table), *_validate_operating_columns(rows)])
    names = np.array([f"switch:{index}" for index in rows.index.tolist()], object)
    codes, types = pd.factorize(rows["type"].fillna("") if "type" in rows else np.full(len(rows), ""))
    kind = np.array([classify_switch_type(switch_type) for switch_type in types], np.int64)[codes]
    is_unknown = np.array(
        [str(switch_type).strip().casefold() not in _PLAIN_TYPES for switch_type in types], bool
    )[codes]
    for index, device in _find_protection_devices(net):
        if index in rows.index:
            kind[rows.index.get_loc(index)] = device
    switchgear = Switchgear(
        name=names,
        row=rows.index.to_numpy(np.int64),
        bus=rows["bus"].to_numpy(np.int64),
        table=table,
        element=rows["element"].to_numpy(np.int64),
        kind=kind,
        is_closed=get_bool_column(rows, "closed", True),
        switching_hours=get_float_column(rows, "switching_hours"),
        reclose_hours=get_float_column(rows, "reclose_hours"),
        reclose_attempts=get_float_column(rows, "reclose_attempts"),
        fail_probability=get_float_column(rows, "fail_probability", 0.0),
    )
    unknown = np.flatnonzero(is_unknown & (kind == SwitchKind.PLAIN))
    if not len(unknown):
        return switchgear, []
    message = (
        "These switches have an unknown type, and count as disconnectors, which clear no fault: "
        f"{format_name_list([f'{names[position]} ({types[codes[position]]!r})' for position in unknown])}. "
        "Write CB for a breaker or recloser, fuse, LBS, LS or DS."
    )
    return switchgear, [CodedWarning("unknown_switch_type", message, names[unknown])]


def classify_switch_type(switch_type: object) -> SwitchKind:
    """Return the kind for `switch_type` by prefix, since pandapower's protection module writes types like
    CB_DTOC.
    """
    normalized = str(switch_type).strip().casefold()
    if normalized.startswith("cb"):
        return SwitchKind.BREAKER
    return SwitchKind.FUSE if normalized.startswith("fuse") else SwitchKind.PLAIN


def create_switches(
    prefix: str, locations: Sequence[tuple[str, int, int]], kind: SwitchKind, *, is_closed: bool = True
) -> Switchgear:
    """Create switches that are not in the net at `locations` (table, element, bus), with names that start
    with `prefix`.
    """
    count = len(locations)
    return Switchgear(
        name=np.array([f"{prefix}:{table}:{element}@{bus}" for table, element, bus in locations], object),
        row=np.full(count, NOT_IN_NET),
        bus=np.array([location[2] for location in locations], np.int64),
        table=np.array([location[0] for location in locations], object),
        element=np.array([location[1] for location in locations], np.int64),
        kind=np.full(count, int(kind)),
        is_closed=np.full(count, is_closed),
        switching_hours=np.full(count, np.nan),
        reclose_hours=np.full(count, np.nan),
        reclose_attempts=np.full(count, np.nan),
        fail_probability=np.zeros(count),
    )


def _find_protection_devices(net: Net) -> Iterator[tuple[int, SwitchKind]]:
    """Yield the switch index and kind of each device in service in `net.protection`."""
    rows = net.get("protection")
    if not isinstance(rows, pd.DataFrame) or "object" not in rows:
        return
    for device in rows["object"][get_bool_column(rows, "in_service", True)]:
        fields: Mapping[str, Any] = device if isinstance(device, Mapping) else getattr(device, "__dict__", {})
        if fields.get("switch_index") is not None:
            is_fuse = "fuse_type" in fields or "fuse" in type(device).__name__.casefold()
            yield int(fields["switch_index"]), SwitchKind.FUSE if is_fuse else SwitchKind.BREAKER


def _validate_locations(net: Net, rows: pd.DataFrame, table: NDArray[np.object_]) -> Iterator[Problem]:
    """Yield a problem for each duplicate index and each invalid `et`, `element` or `bus`."""
    for index in rows.index[rows.index.duplicated()].unique():
        yield Problem("two rows have this index. Give each its own.", f"switch {index}")
    for index, et in rows["et"][pd.isna(table)].items():
        yield Problem(f"its et is {et!r}. It must be b, l, t or t3.", f"switch {index}")
    for name in ("bus", *SWITCHED_TABLES.values()):
        switches, targets = rows[table == name], net[name][~net[name].index.duplicated()]
        target_indices = targets.index.get_indexer(switches["element"])
        for index, element in switches["element"][target_indices < 0].items():
            yield Problem(f"its element is {element}, which is not in the {name} table.", f"switch {index}")
        switches, target_indices = switches[target_indices >= 0], target_indices[target_indices >= 0]
        if name == "bus":
            is_valid, requirement = switches["bus"].isin(targets.index).to_numpy(), "in the bus table"
        else:
            ends = targets[list(BRANCH_ENDS[name])].to_numpy()[target_indices]
            is_valid, requirement = (
                (ends == switches["bus"].to_numpy()[:, None]).any(axis=1),
                f"an end of its {name}",
            )
        for index, bus in switches["bus"][~is_valid].items():
            yield Problem(
                f"its bus is {bus}, which is not {requirement}. Correct its bus.", f"switch {index}"
            )


def _validate_operating_columns(rows: pd.DataFrame) -> Iterator[Problem]:
    """Yield a problem for each value of `OPERATING_COLUMNS` that is out of range or not a number."""
    for column in rows.columns.intersection(list(OPERATING_COLUMNS)):
        values, maximum = get_float_column(rows, column), OPERATING_COLUMNS[column]
        is_invalid = rows[column].notna().to_numpy() & ~(
            np.isfinite(values) & (values >= 0) & (values <= maximum)
        )
        expected = "a probability from 0 to 1" if maximum == 1 else "a number of hours of at least 0"
        if column == "reclose_attempts":
            is_invalid, expected = is_invalid | (values % 1 > 0), f"a whole number from 0 to {maximum:g}"
        for index, value in rows[column][is_invalid].items():
            if str(value).strip():
                yield Problem(f"its {column} is {value}. It must be {expected}.", f"switch {index}")

"""Adjustable tap changers and switched shunts, with their admittance at each position."""

import copy
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, build_indptr, to_int_array
from gridrel.grid.curtailment.building.equipment import Equipment
from gridrel.grid.curtailment.building.injections import Injection
from gridrel.grid.curtailment.model import Branches, InjectionKind, Steps
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    LOAD_TABLES,
    SOURCE_TABLES,
    Net,
    build_topology,
    get_bool_column,
    get_float_column,
)
from gridrel.grid.powerflow.parameters import build_circuits
from gridrel.grid.powerflow.two_ports import Complexes

# A device with more positions is sampled at this many, evenly spaced.
_MAX_POSITIONS = 101


class Device(NamedTuple):
    """A shunt, or one circuit of a transformer."""

    table: str
    row: int
    # The permitted values of `tap_pos` or `step`, and the net's value.
    positions: FloatArray
    start: float
    # The index of its branch in the model, and that branch's admittances and phase shift by position.
    branch: int
    admittance: Complexes
    shift: FloatArray

    @property
    def name(self) -> str:
        return f"{self.table}:{self.row}"


def build_tap_changers(
    equipment: Equipment, selected: Collection[tuple[str, int]] | None
) -> tuple[list[Device], list[str]]:
    """Return the devices of the `selected` transformers, or of all if it is None.

    Also return the names of those whose tap changes several windings, which stay fixed.
    """
    net, topology, ranges = equipment.net, equipment.topology, {}
    for table in ("trafo", "trafo3w"):
        rows = equipment.get_rows(table)
        start = np.where(
            np.isnan(get_float_column(rows, "tap_pos")),
            get_float_column(rows, "tap_neutral"),
            get_float_column(rows, "tap_pos"),
        )
        for row, low, high, present in zip(
            rows.index,
            get_float_column(rows, "tap_min"),
            get_float_column(rows, "tap_max"),
            start,
            strict=True,
        ):
            if (
                np.isfinite(low + high + present)
                and low != high
                and (selected is None or (table, row) in selected)
            ):
                ranges[table, row] = _list_positions(min(low, high), max(low, high)), present
    by_position = _convert_tap_positions(net, {key: positions for key, (positions, _) in ranges.items()})
    devices, fixed, branch = [], [], 0
    for component in topology.components:
        if component[:2] in ranges:
            (positions, present), (admittance, shift) = ranges[component[:2]], by_position[component[:2]]
            moved = np.flatnonzero((admittance != admittance[0]).any(axis=(0, 2, 3))).tolist()
            if len(moved) == 1:
                characteristic = admittance[:, moved[0]], shift[:, moved[0]]
                devices.append(
                    Device(
                        component.element,
                        component.row,
                        positions,
                        present,
                        branch + moved[0],
                        *characteristic,
                    )
                )
            elif moved:
                fixed.append(component.name)
        # `Circuits` has the branches in the order of the topology, with a row for each winding of three.
        branch += 3 if component.element == "trafo3w" else component.is_branch
    return devices, fixed


def _convert_tap_positions(
    net: Net, positions: Mapping[tuple[str, int], FloatArray]
) -> dict[tuple[str, int], tuple[Complexes, FloatArray]]:
    """Return each transformer's admittances and phase shifts, by position and by row of `Circuits`.

    A net with one copy of the transformer for each position is converted. pandapower reads only one position
    from each characteristic table, so such a transformer's positions are in successive nets.
    """
    copies = defaultdict[float | None, list[tuple[str, int, float]]](list)
    for table in ("trafo", "trafo3w"):
        tabulated = set(net[table].index[get_bool_column(net[table], "tap_dependency_table", False)])
        for row in (row for owner, row in positions if owner == table):
            for position in positions[table, row].tolist():
                copies[position if row in tabulated else None].append((table, row, position))
    converted = {}
    for batch in copies.values():
        reduced = copy.copy(net)
        for table in (*BRANCH_ENDS, *SOURCE_TABLES, *LOAD_TABLES, "shunt", "ward", "xward"):
            reduced[table] = net[table].iloc[:0]
        for table in {table for table, _, _ in batch}:
            rows, taps = zip(*(entry[1:] for entry in batch if entry[0] == table), strict=True)
            reduced[table] = (
                net[table].loc[list(rows)].assign(tap_pos=taps, parallel=1).reset_index(drop=True)
            )
        circuits, start = build_circuits(reduced, build_topology(reduced)), 0
        for entry in batch:
            stop = start + (3 if entry[0] == "trafo3w" else 1)
            converted[entry], start = (circuits.admittance[start:stop], circuits.shift[start:stop]), stop
    stacked = {}
    for key, taps_of_key in positions.items():
        admittances, shifts = zip(*(converted[*key, tap] for tap in taps_of_key.tolist()), strict=True)
        stacked[key] = np.array(admittances), np.array(shifts)
    return stacked


def find_phase_shifters(equipment: Equipment) -> set[tuple[str, int]]:
    """Return the transformers whose tap can change the phase angle, by table and index."""
    shifters: set[tuple[str, int]] = set()
    for table in ("trafo", "trafo3w"):
        rows = equipment.get_rows(table)
        can_shift = (get_float_column(rows, "tap_step_degree", 0.0) != 0) | get_bool_column(
            rows, "tap_dependency_table", False
        )
        if "tap_changer_type" in rows:
            can_shift |= rows["tap_changer_type"].isin(["Ideal"]).to_numpy()
        shifters.update((table, row) for row in rows.index[can_shift])
    return shifters


def build_switched_shunts(
    equipment: Equipment, selected: Collection[tuple[str, int]] | None, first_branch: int
) -> Iterator[Device]:
    """Yield the devices of the `selected` shunts, or of all, with branch indices from `first_branch`."""
    rows = equipment.get_rows("shunt")
    is_selected = np.array([selected is None or ("shunt", row) in selected for row in rows.index], bool)
    rows = rows[is_selected & (get_float_column(rows, "max_step") >= 1)]
    if not len(rows):
        return
    # By shunt: its permitted steps, and then its present step.
    steps_by_shunt = [
        np.append(_list_positions(0, high), present)
        for present, high in zip(
            get_float_column(rows, "step"), get_float_column(rows, "max_step"), strict=True
        )
    ]
    counts = to_int_array([len(steps) for steps in steps_by_shunt])
    repeated = rows.iloc[np.arange(len(rows)).repeat(counts)]
    mva_by_shunt = np.split(
        equipment.calculate_shunt_mva(repeated, np.concatenate(steps_by_shunt)), counts.cumsum()[:-1]
    )
    for index, (row, steps, mva) in enumerate(zip(rows.index, steps_by_shunt, mva_by_shunt, strict=True)):
        admittance = np.zeros((len(steps) - 1, 2, 2), complex)
        admittance[:, 0, 0] = (mva[:-1] - mva[-1]).conjugate() / equipment.base_mw
        yield Device(
            "shunt", row, steps[:-1], steps[-1], first_branch + index, admittance, np.zeros(len(admittance))
        )


def build_step_table(devices: Sequence[Device], to_base: float) -> Steps:
    """Build `Steps`. `to_base` converts transformer admittances from the net's base to the model's."""
    tables = [device.admittance * (1.0 if device.table == "shunt" else to_base) for device in devices]
    return Steps(
        branch=to_int_array([device.branch for device in devices]),
        start=np.array(
            [np.interp(device.start, device.positions, range(len(device.positions))) for device in devices],
            float,
        ),
        indptr=build_indptr(to_int_array([len(device.positions) for device in devices])),
        admittance=np.concatenate([np.zeros((0, 2, 2), complex), *tables]),
    )


def build_phase_shifter_injections(
    devices: Sequence[Device], branches: Branches, base_mw: float
) -> Iterator[Injection]:
    """Yield DC phase shifters: a shift d injects b x d at one end of its branch and draws it at the other."""
    for device in devices:
        branch, (start, end) = device.branch, branches.ends[device.branch].tolist()
        mw = (device.shift - branches.shift[branch]) * branches.susceptance[branch] * base_mw
        for sign, max_mw in ((1.0, mw.max()), (-1.0, -mw.min())):
            if max_mw > 0 and min(start, end) >= 0:
                shifter = Injection(
                    f"{device.name} shift {sign:+g} of {branch}",
                    InjectionKind.TRANSFER,
                    start,
                    max_mw,
                    sign,
                    0.0,
                )
                yield shifter._replace(far_node=end, far_power=-sign, branch=branch)


def _list_positions(low: float, high: float) -> FloatArray:
    return np.unique(np.linspace(low, high, int(min(high - low + 1, _MAX_POSITIONS))).round())

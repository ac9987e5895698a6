"""The component table, ranked by importance for the system unreliability."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import calculate_rank_bounds
from gridrel.grid.powerflow.operating_point import Rejection
from gridrel.grid.response.clearing.events import ProtectionCoupling
from gridrel.grid.response.clearing.outcomes import InstalledDevice
from gridrel.grid.study.methods.base import Bounded, Ranking, StudiedGrid
from gridrel.grid.study.run import Analysis

# A device's value comes from a subtraction. Below this fraction of U_PS it is rounding error.
_ROUNDING_TOLERANCE = 1e-12


def build_component_table(analysis: Analysis) -> pd.DataFrame:
    """Return the importance measures of all events and devices, highest NRAW first."""
    table = _build_importance_table(analysis.grid, analysis.ranking, analysis.coupling)
    if not analysis.method.follows_paths:
        table = table.assign(**_build_rank_columns(table, "nraw"), **_build_rank_columns(table, "nrrw"))
    sort_column = "nraw"
    if analysis.assessment.unsupplied:
        accepted = analysis.assessment.accepted_ranking
        accepted_table = (
            _build_importance_table(analysis.grid, accepted, analysis.coupling) if accepted else None
        )
        for measure in ("nraw", "nrrw", "fussell_vesely"):
            for side in ("",) if measure == "fussell_vesely" else ("", "_lower", "_upper"):
                table[f"{measure}_accepted_loads{side}"] = (
                    np.nan if accepted_table is None else accepted_table[measure + side]
                )
        sort_column = "nraw_accepted_loads" if accepted else sort_column
    return table.iloc[np.argsort(-table[sort_column].fillna(0).to_numpy(), kind="stable")]


def _build_rank_columns(table: pd.DataFrame, measure: str) -> dict[str, FloatArray]:
    """Return the best and worst rank (from 1) that the bounds of `measure` allow."""
    best, worst = calculate_rank_bounds(
        table[f"{measure}_lower"].to_numpy(), table[f"{measure}_upper"].to_numpy()
    )
    return {f"{measure}_place_best": best, f"{measure}_place_worst": worst}


def _build_importance_table(
    grid: StudiedGrid, ranking: Ranking, protection: ProtectionCoupling | None
) -> pd.DataFrame:
    """Return the unsorted importance measures of the events and protection devices."""
    is_linear = grid.settings.method == "exact"  # The exact unreliability is linear in each probability.
    topology, events, system = grid.topology, grid.events, ranking.baseline
    count, bus_labels = len(topology.components), [str(bus) for bus in topology.bus_ids.tolist()]
    buses = [component.buses for component in topology.components]
    group_members = events.members[count:]
    buses += [
        tuple(dict.fromkeys(bus for member in members for bus in buses[member])) for members in group_members
    ]
    kinds, _, labels = (
        zip(*(name.partition(":") for name in events.names[count:]), strict=True)
        if group_members
        else [()] * 3
    )
    description = {
        "component": events.names,
        "element": [component.element for component in topology.components] + list(kinds),
        "name": [component.label for component in topology.components] + list(labels),
        "buses": [" ".join([bus_labels[bus] for bus in bus_indices]) for bus_indices in buses],
        "members": [""] * count
        + [" ".join([events.names[member] for member in members]) for members in group_members],
        "probability": events.probability,
    }
    birnbaum, risk_reduction = ranking.birnbaum, events.probability * ranking.birnbaum
    if shares := ranking.switching:
        birnbaum = ranking.failed.value - ranking.perfect.value
        risk_reduction = (risk_reduction + shares.by_event + shares.islands_by_event).clip(0)
    if not is_linear:
        risk_reduction = system.value - ranking.perfect.value
    measures = _calculate_importance(system, ranking.failed, ranking.perfect, birnbaum, risk_reduction)
    table = pd.DataFrame(description | measures | {"is_default": events.is_default})
    if protection is not None and protection.devices:
        increases = [failed - baseline for failed, baseline in zip(ranking.failed, system, strict=True)]
        changes = (
            [matrix @ side for side in increases] for matrix in (protection.if_failed, protection.if_perfect)
        )
        table = pd.concat([table, _build_device_table(protection.devices, system, *changes)])
    elif shares and shares.devices:
        devices, *columns = zip(*shares.devices, strict=True)
        table = pd.concat(
            [table, _build_device_table(devices, system, *([np.array(column)] * 3 for column in columns))]
        )
    table.index = table["component"].to_numpy()
    return table


def _build_device_table(
    devices: Sequence[InstalledDevice],
    system: Bounded,
    if_failed: list[FloatArray],
    if_perfect: list[FloatArray],
) -> pd.DataFrame:
    """Return the importance measures of the protection devices, from their changes to `system`'s fields.

    A device affects only the probabilities of failures to clear, and U_PS is linear in each of them.
    """

    def interpolate_unreliability(changes: list[FloatArray]) -> Bounded:
        values = [baseline + change for baseline, change in zip(system, changes, strict=True)]
        value, lower, upper = (
            np.where(bound < _ROUNDING_TOLERANCE * system.value, 0.0, bound) for bound in values
        )
        return Bounded(value, np.minimum(lower, value), np.maximum(upper, value))

    names, kinds, buses, probabilities = zip(*devices, strict=True)
    description = {
        "component": names,
        "element": "device",
        "name": kinds,
        "buses": list(map(str, buses)),
        "members": "",
        "probability": probabilities,
    }
    values = _calculate_importance(
        system,
        interpolate_unreliability(if_failed),
        interpolate_unreliability(if_perfect),
        if_failed[0] - if_perfect[0],
        0.0 - if_perfect[0],
    )
    return pd.DataFrame(description | values | {"is_default": False})


def _calculate_importance(
    system: Bounded, failed: Bounded, perfect: Bounded, birnbaum: FloatArray, risk_reduction: FloatArray
) -> dict[str, FloatArray]:
    """Return NRAW and NRRW with their bounds, and the Birnbaum and Fussell-Vesely importance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "nraw": failed.value / system.value,
            "nraw_lower": failed.lower / system.upper,
            "nraw_upper": failed.upper / system.lower,
            "nrrw": system.value / perfect.value,
            "nrrw_lower": system.lower / perfect.upper,
            "nrrw_upper": system.upper / perfect.lower,
            "birnbaum": birnbaum,
            "fussell_vesely": np.minimum(risk_reduction / system.value, 1.0),
        }


def build_rejection_table(grid: StudiedGrid) -> pd.DataFrame:
    """Return one row per component that the check of the intact grid rejects."""
    indices, topology = sorted(grid.rejections), grid.topology
    components = [topology.components[index] for index in indices]
    table = pd.DataFrame([grid.rejections[index] for index in indices], columns=Rejection._fields)
    table.insert(1, "name", [component.label for component in components])
    table.insert(
        2, "buses", [" ".join(map(str, topology.bus_ids[list(component.buses)])) for component in components]
    )
    return table.astype({"name": object, "buses": object, "value": float, "limit": float})

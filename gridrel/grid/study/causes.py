"""Attribution of the system unreliability to causes.

An outage that alone disconnects a load is attributed to its event. The contribution of overlapping outages is
divided among their events in proportion to their Fussell-Vesely importance, so the parts sum to the total.
"""

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel.grid.study.methods.base import SwitchingShares
from gridrel.grid.study.run import Analysis

CAUSES = (
    "own_bus",
    "other_buses",
    "branches",
    "sources",
    "common_causes",
    "protection",
    "switching",
    "no_outage",
)


def build_cause_table(analysis: Analysis) -> tuple[pd.DataFrame, float]:
    """Return the table by cause and the fraction due to built-in data, over loads with an accepted path."""
    grid, assessment = analysis.grid, analysis.assessment
    ranking, weights, q = (
        assessment.accepted_ranking or analysis.ranking,
        grid.weights,
        grid.events.probability,
    )
    weights[list(assessment.unsupplied)] = 0.0
    if not (weights.any() and ranking.baseline.value > 0 and assessment.ranking and assessment.cut_sets):
        return pd.DataFrame({"cause": [], "unreliability": [], "share": []}), np.nan
    weights /= weights.sum()
    total = float(weights @ assessment.loads.value)

    shares = ranking.switching or SwitchingShares(np.zeros(len(q)), np.zeros(len(q)), 0.0, [])
    switching = shares.by_event
    path_total = max(total - switching.sum(), 0.0)
    reduction = (np.nan_to_num(q * ranking.birnbaum) + shares.islands_by_event).clip(0)
    first_order = np.minimum(reduction, q * _sum_single_outage_weights(analysis, weights))
    higher_order = reduction - first_order
    # An overlap has at least two events, so `higher_order` counts it at least twice.
    remainder = max(path_total - first_order.sum(), 0.0)
    overlapping = min(remainder, higher_order.sum() / 2)
    no_outage = min(remainder - overlapping, float(weights @ (analysis.cut_sets.counts[:, 0] > 0)))
    by_event = first_order + (higher_order * overlapping / higher_order.sum() if overlapping else 0.0)
    if by_event.any():
        by_event *= (path_total - no_outage) / by_event.sum()
    if switching.any():
        switching = switching * (total - no_outage - by_event.sum()) / switching.sum()
    elif no_outage == 0 and not by_event.any():  # Events of probability 1 mask each other's importance.
        return pd.DataFrame({"cause": [], "unreliability": [], "share": []}), np.nan

    buses = np.array([load.bus for load in grid.loads])
    own_bus = np.minimum(first_order, q * np.bincount(buses[buses >= 0], weights[buses >= 0], len(q)))
    own_bus *= np.divide(
        by_event, np.maximum(by_event, first_order), out=np.zeros(len(q)), where=first_order > 0
    )
    contributions = np.bincount(_classify_events(analysis), by_event - own_bus, len(CAUSES))
    contributions[CAUSES.index("own_bus")], contributions[CAUSES.index("no_outage")] = (
        own_bus.sum(),
        no_outage,
    )
    stuck = switching.sum() * shares.stuck / (shares.by_event.sum() or 1.0)
    contributions[CAUSES.index("protection")] += stuck
    contributions[CAUSES.index("switching")] = max(switching.sum() - stuck, 0.0)
    table = pd.DataFrame({"cause": CAUSES, "unreliability": contributions, "share": contributions / total})
    omitted = ["no_outage"] * (not no_outage) + ["switching"] * (ranking.switching is None)
    built_in_share = float((by_event + switching)[grid.events.is_default].sum() / total)
    return table[~table["cause"].isin(omitted)].reset_index(drop=True), built_in_share


def build_built_in_fractions(analysis: Analysis, unreliability_fraction: float) -> dict[str, float]:
    """Return, for each main system index, the fraction that is due to built-in failure data."""
    keys = ["unreliability", "outage_hours_per_year"]
    if analysis.method.follows_paths:  # The energy then follows U_PS.
        keys.append("energy_not_supplied_mwh")
    return dict.fromkeys(
        ("built_in_data_share", *(f"{key}_built_in_share" for key in keys)), unreliability_fraction
    )


def _sum_single_outage_weights(analysis: Analysis, weights: FloatArray) -> FloatArray:
    """Return, by event, the summed weight of the loads for which it is a first-order cut set."""
    cut_sets = analysis.cut_sets
    if cut_sets.sum_single_outage_weights is not None:
        return cut_sets.sum_single_outage_weights(weights)
    by_event = np.zeros(len(analysis.grid.events.names))
    for load in np.flatnonzero(cut_sets.counts[:, 1]).tolist():
        by_event[
            [cut_set.events[0] for cut_set in cut_sets.list_cut_sets(load, 1, 0.0)[0] if cut_set.events]
        ] += weights[load]
    return by_event


def _classify_events(analysis: Analysis) -> list[int]:
    """Return each event's index in `CAUSES`."""
    components, names = analysis.grid.topology.components, analysis.grid.events.names
    causes = [
        "other_buses"
        if component.element == "bus"
        else "sources"
        if len(component.buses) == 1 and not component.is_branch
        else "branches"
        for component in components
    ]
    by_prefix = {"ccf": "common_causes", "switch": "branches"}
    causes += [by_prefix.get(name.partition(":")[0], "protection") for name in names[len(components) :]]
    return [CAUSES.index(cause) for cause in causes]

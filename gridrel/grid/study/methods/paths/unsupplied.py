"""Why a load has no accepted path, and which option would give it one."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.graphs import label_subgraph_components
from gridrel._core.options import format_option, is_command_line
from gridrel._core.text import format_name_list
from gridrel.grid.network.naming import Naming
from gridrel.grid.powerflow.operating_point import Rejection
from gridrel.grid.study.methods.base import SupplyRejection
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.rooted_tree import build_rooted_tree
from gridrel.grid.study.methods.paths.solver.problem import ROUNDING_TOLERANCE

_MAX_EXAMPLE_PATHS = 60
_BUS_REJECTED, _ALL_PATHS_REJECTED = (
    "its own bus is rejected",
    "every path to enough capacity passes a rejected element",
)
_INSUFFICIENT_CAPACITY = "its sources are too small"
_NO_SINGLE_PATH = "no single path can carry the demand of its bus"


def explain_unsupplied_loads(grid: CheckedGrid, loads: Iterable[int]) -> dict[int, SupplyRejection]:
    """Return, by load index, why each of `loads` has no accepted path."""
    loads = list(loads)
    if not loads:
        return {}
    islands, checked_islands = (
        _label_islands(grid, np.ones_like(grid.accepted)),
        _label_islands(grid, grid.accepted),
    )
    capacity_mw, checked_capacity_mw = (
        _sum_island_capacity(grid, labels) for labels in (islands, checked_islands)
    )
    boundary_rejections = _find_boundary_rejections(grid, checked_islands)

    def explain_load(load: int) -> SupplyRejection:
        bus = grid.loads[load].bus
        demand_mw = grid.required_capacity_mw[bus]
        if capacity_mw[bus] < demand_mw - ROUNDING_TOLERANCE:
            cause = f"{_INSUFFICIENT_CAPACITY}: {capacity_mw[bus]:.4g} MW for {demand_mw:.4g} MW at its bus"
            return SupplyRejection(cause, ("A source's capacity is its max_p_mw.",))
        if bus in grid.rejections:
            return _explain_rejections(_BUS_REJECTED, [grid.rejections[bus]])
        if checked_capacity_mw[bus] < demand_mw - ROUNDING_TOLERANCE:
            return _explain_rejections(_ALL_PATHS_REJECTED, list(boundary_rejections[checked_islands[bus]]))
        nearest = build_rooted_tree(grid, load, _MAX_EXAMPLE_PATHS, with_rejected=False).nodes
        example = next(
            (f" (nearest: {_format_rejection(node.rejection)})" for node in nearest if node.rejection), ""
        )
        path, base, contingency = (format_option("check", check) for check in ("path", "base", "contingency"))
        action = f"{path} is conservative: {base} or {contingency} lets paths share a load."
        return SupplyRejection(_NO_SINGLE_PATH + example, (action,))

    return {load: explain_load(load) for load in loads}


def summarize_violations(grid: CheckedGrid, unsupplied: Mapping[int, SupplyRejection]) -> str:
    """Describe the violations, the number of loads that they leave with no accepted path, and their U."""
    count, total = len(unsupplied), int(grid.is_served.sum())
    subject = f"{count:,} of {total:,} loads" if count < total else "all loads" if total > 1 else "the load"
    causes = [rejection.cause for rejection in unsupplied.values()]
    if any(cause.startswith((_BUS_REJECTED, _ALL_PATHS_REJECTED)) for cause in causes):
        by_reason: dict[str, list[Rejection]] = {}
        for rejection in grid.rejections.values():
            by_reason.setdefault(rejection.reason, []).append(rejection)
        violations = " and ".join(
            _describe_worst_rejection(rejections, grid.naming) for rejections in by_reason.values()
        )
        reason = f"the load flow with nothing out has {violations}"
        relaxed_limits = (" " if is_command_line() else ", ").join(_suggest_relaxed_limits(grid))
        options = ", or with ".join(filter(None, (relaxed_limits, format_option("check", "none"))))
    elif any(cause.startswith(_INSUFFICIENT_CAPACITY) for cause in causes):
        reason, options = (
            "a bus's demand exceeds the max_p_mw of all its sources",
            format_option("check", "none"),
        )
    else:
        reason, options = "no single path carries the demand", format_option("check", "base")
    if grid.settings.strict_limits:
        command = "gridrel study" if is_command_line() else "run_study"
        return f"U is 1 for {subject}, because {reason}: try {command} with {options}."
    return (
        f"{reason[0].upper()}{reason[1:]}. Supply is outside limits for {subject}, so U is computed there "
        "without those limits."
    )


def _describe_worst_rejection(rejections: list[Rejection], naming: Naming) -> str:
    """Describe `rejections`, which share one reason, by their count and the worst of them."""
    worst = max(rejections, key=lambda rejection: np.nan_to_num(abs(rejection.value - rejection.limit)))
    reason, location = worst.reason.replace("_", " "), naming.title(worst.component)
    if not np.isnan(worst.value):
        location += f", {worst.value:.4g} {_get_unit(worst)} against {worst.limit:.4g}"
    if len(rejections) == 1:
        return f"{reason} at {location}"
    kinds = "buses" if worst.component.startswith("bus:") else "branches"
    return f"{reason} at {len(rejections):,} {kinds} (the worst is {location})"


def _suggest_relaxed_limits(grid: CheckedGrid) -> Iterator[str]:
    """Yield the options under which the operating point would be within limits."""
    rejections = [rejection for rejection in grid.rejections.values() if not np.isnan(rejection.value)]
    if grid.operating_point is not None and any(_get_unit(rejection) == "pu" for rejection in rejections):
        band = math.floor(100 * np.nanmax(abs(grid.operating_point.vm_pu - 1))) + 1
        if band < 100:
            yield format_option("voltage_band", band / 100)
    if loadings := [
        rejection.value
        for rejection in rejections
        if _get_unit(rejection) == "%" and rejection.value < math.inf
    ]:
        yield format_option("max_loading_percent", max(10 * math.floor(max(loadings) / 10) + 10, 100))


def _get_unit(rejection: Rejection) -> str:
    return {"overload": "%", "sources_too_small": "MW"}.get(rejection.reason, "pu")


def _label_islands(grid: CheckedGrid, is_usable: BoolArray) -> IntArray:
    """Return, by component, the label of its connected component among the usable elements."""
    components = grid.topology.components
    incidences = to_int_array(
        [(index, bus) for index, component in enumerate(components) for bus in component.buses]
    ).reshape(-1, 2)
    return label_subgraph_components(incidences, is_usable)


def _sum_island_capacity(grid: CheckedGrid, islands: IntArray) -> FloatArray:
    """Return, by component, the capacity of the sources in its island; -inf where it has none."""
    components = grid.topology.components
    has_source = np.isin(islands, islands[[component.is_source for component in components]])
    return np.where(
        has_source,
        np.bincount(islands, [component.capacity_mw for component in components])[islands],
        -np.inf,
    )


def _find_boundary_rejections(grid: CheckedGrid, islands: IntArray) -> dict[int, dict[Rejection, None]]:
    """Return, by island of accepted elements, the rejections of the adjacent elements."""
    rejections_by_island: dict[int, dict[Rejection, None]] = {}
    for index, component in enumerate(grid.topology.components):
        for bus in component.buses:
            for inside, outside in ((index, bus), (bus, index)):
                if outside in grid.rejections:
                    rejections_by_island.setdefault(int(islands[inside]), {})[grid.rejections[outside]] = None
    return rejections_by_island


def _explain_rejections(summary: str, rejections: list[Rejection]) -> SupplyRejection:
    no_check = format_option("check", "none")
    actions = {
        f"{format_option('max_loading_percent')} sets another loading limit, and {no_check} ignores it."
        if rejection.reason == "overload"
        else f"{format_option('voltage_band')} sets other voltage limits, and {no_check} ignores them."
        for rejection in rejections
    }
    return SupplyRejection(
        f"{summary}: {format_name_list([_format_rejection(rejection) for rejection in rejections], 3)}",
        tuple(sorted(actions)),
    )


def _format_rejection(rejection: Rejection) -> str:
    component, reason, value, limit = rejection
    if np.isnan(value):
        return reason.replace("_", " ")
    return f"{component} {reason.replace('_', ' ')} at {value:.4g} {_get_unit(rejection)} against {limit:.4g}"

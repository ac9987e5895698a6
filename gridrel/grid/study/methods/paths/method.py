"""The methods under which a load is supplied if an accepted path connects it to a source."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning
from gridrel.grid.study.methods.base import (
    Assessment,
    Method,
    StudiedGrid,
    SystemMetrics,
    build_load_warning,
)
from gridrel.grid.study.methods.paths.assess import assess_paths
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid, add_flow_paths, check_operating_point
from gridrel.grid.study.switching.model import Switching

# An approximation further than this below the lower bound omits significant cut sets.
_MAX_RELATIVE_UNDERESTIMATE = 0.01
# NRAW and NRRW come from derivatives, which have more rounding error than a load's unreliability.
_MIN_RANKING_TOLERANCE = 1e-11


class _PathMethod(Method):
    follows_paths = True

    @property
    def flow(self) -> str:
        return "ac"

    def get_unused_options(self) -> Mapping[str, str]:
        return dict.fromkeys(
            ("flow", "controls", "accuracy", "ranking"), f"without {format_option('check', 'contingency')}"
        )

    def assess_grid(self, grid: StudiedGrid, workers: Workers) -> Assessment:
        return assess_paths(CheckedGrid.from_grid(grid), workers)

    def assess_system(self, grid: StudiedGrid, workers: Workers) -> SystemMetrics:
        if self.settings.method == "exact":
            grid = replace(grid, settings=replace(self.settings, max_order=1))
        return super().assess_system(grid, workers)

    def list_accuracy_warnings(
        self, assessment: Assessment, loads: pd.DataFrame, components: pd.DataFrame
    ) -> Iterator[str]:
        settings, cut_sets = self.settings, assessment.cut_sets
        effort_hint = (
            f"Raise {format_option('effort')} (now {settings.effort:g}), "
            f"or study fewer loads with {format_option('loads')}."
        )
        wide = loads[assessment.find_wide_bounds(settings.tolerance)]
        if len(wide):
            gap = (wide["upper"] - wide["lower"]).max()
            yield build_load_warning(
                "wide_bounds",
                f"The effort limit was reached before the tolerance of {settings.tolerance:g} for",
                wide,
                f". Their U is the lower bound. The upper is at most {gap:.2g} "
                f"above it, and at most {(wide['upper'] / wide['lower']).max():.5g} times it. {effort_hint}",
            )
        ranking_tolerance = max(settings.tolerance, _MIN_RANKING_TOLERANCE)
        width = np.fmax(
            *(
                1 - components[f"{measure}_lower"] / components[f"{measure}_upper"]
                for measure in ("nraw", "nrrw")
            )
        )
        if (
            wide_components := components.index[width > ranking_tolerance].tolist()
        ) and assessment.system.value > 0:
            yield CodedWarning(
                "wide_ranking_bounds",
                f"The bounds on NRAW or NRRW are more than {ranking_tolerance:g} apart, "
                f"up to {width.max():.2g}, for {format_name_list(wide_components)}. {effort_hint}",
                wide_components,
            )
        if cut_sets and (is_truncated := cut_sets.complete_order < cut_sets.counts.shape[1] - 1).any():
            yield build_load_warning(
                "cut_sets_incomplete",
                "The effort limit ended the search for cut sets early for",
                loads[is_truncated],
                f", at order {cut_sets.complete_order.min()} at the lowest. Higher orders are not counted. "
                + effort_hint,
            )
        underestimated = loads[loads["unreliability"] < (1 - _MAX_RELATIVE_UNDERESTIMATE) * loads["lower"]]
        if len(underestimated):
            yield build_load_warning(
                "approximation_too_low",
                f"{format_option('method', settings.method)} gives less than the true probability for",
                underestimated,
                ", because cut sets that matter are left out. "
                f"Raise {format_option('max_order')}, or lower {format_option('cutoff')}.",
            )


class Connectivity(_PathMethod):
    """The check "none": any path to a source supplies a load."""

    summary = "connectivity alone"
    assumption = "A load is supplied while any path joins it to a source. Flows and capacity are not checked."
    default_reruns = (100, 5, 0)

    @property
    def flow(self) -> str:
        return "none"

    def get_unused_options(self) -> Mapping[str, str]:
        limits = ("voltage_band", "max_loading_percent", "q_limits", "strict_limits")
        return {
            **super().get_unused_options(),
            **dict.fromkeys(limits, f"with {format_option('check', 'none')}"),
        }

    def is_addition_linear(self, is_source: bool, changes_no_rejection: bool) -> bool:
        return True


class BaseCheck(_PathMethod):
    """The check "base": paths avoid the elements that are outside their limits at the operating point."""

    summary = "no path may pass an element that is outside its limits at the operating point"
    assumption = (
        "Elements outside their limits in the AC load flow of the operating point carry no path. The "
        "sources that paths join to a load must together cover the demand of its bus. Flows after an outage, "
        "and the demand of other buses, are not checked."
    )
    default_reruns = (150, 10, 3)

    def check_intact_grid(self, grid: StudiedGrid) -> StudiedGrid:
        return check_operating_point(grid, with_path_flows=False)

    def is_addition_linear(self, is_source: bool, changes_no_rejection: bool) -> bool:
        return changes_no_rejection or (is_source and not self.settings.q_limits)


class PathCheck(_PathMethod):
    """The check "path": as "base", and each path must carry the demand in its own load flow."""

    summary = "as base, and each path must carry the demand of the load's bus alone"
    assumption = (
        "A path counts only if it can carry the demand of the load's bus alone, and the sources at "
        "the ends of such paths must together cover that demand. This is conservative where paths share a "
        "load, and ignores all other loads."
    )
    default_reruns = (100, 0, 0)

    def check_intact_grid(self, grid: StudiedGrid) -> StudiedGrid:
        return check_operating_point(grid, with_path_flows=True)

    def add_switching(self, grid: StudiedGrid, switching: Switching) -> StudiedGrid:
        return add_flow_paths(CheckedGrid.from_grid(super().add_switching(grid, switching)))

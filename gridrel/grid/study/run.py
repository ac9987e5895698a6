"""Running a method of the load-point study on a grid case."""

from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name

import numpy as np

from gridrel._core.arrays import to_int_array
from gridrel._core.workers import Workers
from gridrel.errors import InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.time_series import build_timeline
from gridrel.grid.network.topology import Load
from gridrel.grid.response.clearing.events import ProtectionCoupling, couple_protection
from gridrel.grid.response.load_levels import build_power_series
from gridrel.grid.study.methods.base import Assessment, Bounded, CutSetSummary, Method, Ranking, StudiedGrid
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.registry import METHODS_BY_CHECK
from gridrel.grid.study.switching.model import explain_no_switching, solve_switching


@dataclass(frozen=True)
class Analysis:
    """The case, the checked grid and the method's assessment of it."""

    case: GridCase
    method: Method
    grid: StudiedGrid
    coupling: ProtectionCoupling | None
    assessment: Assessment

    @property
    def options(self) -> StudyOptions:
        return self.method.settings

    @cached_property
    def ranking(self) -> Ranking:
        """The method's ranking, or NaN if it provides none."""
        blank = Bounded(*np.full((3, len(self.grid.events.names)), np.nan))
        return self.assessment.ranking or Ranking(blank, blank, blank.value, self.assessment.system)

    @cached_property
    def cut_sets(self) -> CutSetSummary:
        """The method's cut sets, or an empty summary complete to order 0 if it provides none."""
        zeros = np.zeros((len(self.grid.loads), 1), np.int64)
        return self.assessment.cut_sets or CutSetSummary(
            zeros, np.full(zeros.shape, np.nan), zeros[:, 0], lambda *_: ([], 0)
        )

    def get_event_name(self, event: int) -> str:
        """Return the key of an event of a cut set."""
        names, effects = self.grid.events.names, self.assessment.switching_effects
        if effects is None or event < len(names):
            return names[event]
        return effects.format_event_name(event - len(names), names)

    @property
    def displayed_order(self) -> int:
        highest_order = int(np.flatnonzero(self.cut_sets.counts.any(axis=0)).max(initial=0))
        return self.options.get_displayed_order_count(highest_order)


def create_method(settings: StudyOptions) -> Method:
    method: type[Method] = resolve_name(METHODS_BY_CHECK[settings.check])
    return method(settings)


def prepare_grid(
    case: GridCase, loads: tuple[Load, ...], method: Method, workers: Workers | None = None
) -> tuple[StudiedGrid, ProtectionCoupling | None]:
    """Run the method's check of the intact grid, and add switching or else the protection events."""
    coupling, events, settings = None, case.events, method.settings
    has_switching = method.follows_paths and not explain_no_switching(case, settings)
    if case.protection is not None and not has_switching:
        coupling = couple_protection(
            case,
            switching_hours=settings.switching_hours,
            false_trip_hours=settings.false_trip_hours,
        )
        events = coupling.events
    series = build_power_series(case)
    index_by_key = {load[:2]: index for index, load in enumerate(case.topology.loads)}
    load_indices = to_int_array([index_by_key[load[:2]] for load in loads])
    timeline = build_timeline(case.profiles, case.load_profile, None)
    grid = StudiedGrid(
        net=case.net,
        topology=case.topology,
        events=events,
        loads=loads,
        load_profile=case.load_profile,
        settings=settings,
        series_demand_mw=series.root.demand_mw[load_indices] if series.has_series else None,
        series_hours=timeline.hours if series.has_series else None,
    )
    if not grid.demand_mw.any():
        raise InputError(
            "The intact grid supplies no load with p_mw above 0. Close a switch, add an ext_grid, or make a "
            "unit a source with the failure table's source column."
        )
    grid = method.check_intact_grid(grid)
    if has_switching:
        grid = method.add_switching(
            grid, solve_switching(case, load_indices, settings, workers or Workers(1))
        )
    return grid, coupling


def analyze_grid(case: GridCase, loads: tuple[Load, ...], method: Method, workers: Workers) -> Analysis:
    """Assess the supply of `loads`, which are among `case.topology.loads`."""
    if not loads:
        raise InputError("The grid has no load in service. Add one with pandapower.create_load.")
    if all(load.p_mw <= 0 for load in loads):
        raise InputError("No load has a demand above 0, so there is nothing to weight by. Set p_mw.")
    grid, coupling = prepare_grid(case, loads, method, workers)
    return Analysis(case, method, grid, coupling, method.assess_grid(grid, workers))

"""Whether a study counts switching, and the fault response that it then uses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import Role
from gridrel.grid.response.evaluation import add_islands, evaluate_failures, prepare_model, solve_limits
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.response.outcome_table import OutcomeTable, build_outcome_table
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.switching.restored_grid import RestoredGrid, build_restored_grid


@dataclass(frozen=True)
class Switching:
    """The response to each single failure, and the grid that restoration can use."""

    model: ResponseModel
    table: OutcomeTable
    restored: RestoredGrid
    # By studied load: its index in the response model.
    load_indices: IntArray
    # By studied load: the interruptions and hours of the interruption study. None if it was not solved.
    customer_metrics: FloatArray | None
    warnings: tuple[str, ...]

    @cached_property
    def embedded_units(self) -> frozenset[int]:
        """The component indices of the sources that supply a load only as an island."""
        components, role = self.model.case.topology.components, self.model.graph.role
        return frozenset(
            index for index, unit in enumerate(components) if unit.is_source and role[index] == Role.ABSENT
        )

    @property
    def is_ever_islanded(self) -> BoolArray:
        """By studied load: whether an island cancels part of an interruption, by a row of negative rate."""
        return (
            self.table.sum_by_load((self.table.rows.rate_per_year < 0).astype(float))[self.load_indices] > 0
        )

    def select_loads(self, loads: list[int]) -> Switching:
        return replace(self, load_indices=self.load_indices[loads], customer_metrics=None)


def explain_no_switching(case: GridCase, settings: StudyOptions) -> str:
    """Return why the study of `case` counts no switching, or "" if it does."""
    if not settings.switching:
        return f"as {format_option('switching', False)} asks"
    if settings.check == "contingency":
        return f"under {format_option('check', 'contingency')}"
    if settings.mission_time_hours is not None:
        return "with a mission time"
    if not len(case.net["switch"]) and not settings.assume:
        return "because the grid marks no switchgear"
    unknown = [
        events.names[index]
        for events in filter(None, (case.events, case.events.non_component_events))
        for index in np.flatnonzero(
            ~np.isfinite(events.rate_per_year) | ((events.rate_per_year > 0) & np.isnan(events.repair_hours))
        )
        if not events.names[index].startswith("storage:")
    ]
    return f"because {format_name_list(unknown, 3)} lack a failure rate with repair_hours" if unknown else ""


def solve_switching(
    case: GridCase, load_indices: IntArray, settings: StudyOptions, workers: Workers
) -> Switching:
    """Solve the fault response. Overlaps are left to the path solver, unless SAIFI and SAIDI need them."""
    checks_flows = settings.check != "none"
    has_customers = checks_flows and bool(case.customers["customers"].notna().any())
    options = ResponseOptions(
        transfer="ac" if checks_flows else "unlimited",
        switching_hours=settings.switching_hours,
        assume=settings.assume,
        min_vm_pu=None if settings.voltage_band is None else 1 - settings.voltage_band,
        max_loading_percent=settings.max_loading_percent,
        false_trip_hours=None if case.protection is None else settings.false_trip_hours,
    )
    try:
        model = prepare_model(case, options)
    except InputError as error:
        hint = f"{format_option('switching', False)} studies the grid without its switchgear."
        raise InputError(*error.problems, hint) from None
    limits, metrics = solve_limits(model, workers), None
    # The paths have an event for each generator.
    solution = add_islands(model, limits, counts_generator_outages=False)
    warnings = solution.warnings
    if has_customers:
        evaluation = evaluate_failures(model, workers, limits)
        metrics = evaluation.accumulator.loads[load_indices][:, [Metric.INTERRUPTIONS, Metric.HOURS]]
        warnings = evaluation.warnings
    return Switching(
        model=model,
        table=build_outcome_table(model, solution),
        restored=build_restored_grid(model),
        load_indices=load_indices,
        customer_metrics=metrics,
        warnings=(*case.switchgear_warnings, *model.warnings, *warnings),
    )

"""The device placement of the interruption study, as a plan for one year."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.interruptions.indices import INDICES, calculate_system_indices, mask_undefined_cost
from gridrel.grid.interruptions.options import DEVICES, InterruptionOptions
from gridrel.grid.interruptions.placement import Placement
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.network.topology import BRANCH_ENDS
from gridrel.grid.planning.candidates import expand_candidates, format_location_name
from gridrel.grid.planning.frontier import order_projects
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.scoring.full_run import FullRun, FullRunner, Portfolio
from gridrel.grid.planning.scoring.scorer import INDEX
from gridrel.grid.planning.scoring.suite import build_response_suite
from gridrel.grid.planning.search.solve import Planner
from gridrel.grid.response.options import ResponseOptions

_DEVICE_COLUMNS = ("device", "kind", "name", "element", "bus", "switching_hours", "cost")


def place_devices(case: GridCase, study: InterruptionStudy, workers: Workers) -> Placement:
    """Select the devices that reduce the objective of `study` most, and confirm them by a full run."""
    options = study.options
    if options.objective == "cost" and study.system["cost_per_year"] is None:
        raise InputError(
            f"{format_option('objective', 'cost')} needs {format_option('damage')} or "
            f"{format_option('value_of_lost_load_per_mwh')}."
        )
    candidates = _list_candidates(case, options)
    plan_options = PlanOptions(
        **{name: getattr(options, name) for name in ResponseOptions.get_declarations()},
        objective=options.objective,
        budget=options.budget,
        max_projects=options.devices,
    )
    portfolio = Portfolio(case, candidates, plan_options, workers, INDICES)
    runner = FullRunner(
        portfolio, plan_options.to_interruption_options(), FullRun(study.system, study.loads, ())
    )
    suite = build_response_suite(runner)
    result = Planner(suite).find_plan()
    order = order_projects(suite, result.search, result.plan.schedule)
    metrics = np.array(
        [
            suite.precise.evaluate_schedule(dict.fromkeys(order[:count], 0))[:, 0]
            for count in range(len(order) + 1)
        ]
    )
    devices = pd.DataFrame(
        [_describe_device(study, candidates[index]) for index in order], columns=_DEVICE_COLUMNS
    )
    indices = mask_undefined_cost(study.model, metrics[1:, -len(INDICES) :])
    return Placement(
        devices=devices.assign(
            gain=0.0 - np.diff(metrics[:, INDEX]), **dict(zip(INDICES, indices.T, strict=True))
        ),
        objective=portfolio.metric_keys[INDEX],
        candidates=len(candidates),
        is_proven_best=result.gap == 0,
        confirmed=calculate_system_indices(runner.run_analysis(result.plan.schedule).loads),
    )


def _list_candidates(case: GridCase, options: InterruptionOptions) -> list[Candidate]:
    """Return the candidates of the kinds to place. A kind with no listed location may go anywhere."""
    rows: Sequence[Candidate] = case.candidates or ()
    kinds = options.place or tuple(dict.fromkeys(row.kind for row in rows)) or ("remote",)
    raise_problems(
        Problem(f"a {row.kind} is no device. Remove the row, or use 'gridrel plan'.", row.location)
        for row in rows
        if row.kind in kinds and row.kind not in DEVICES
    )
    rows = [row for row in rows if row.kind in kinds]
    rows += [Candidate("", kind) for kind in dict.fromkeys(kinds) if all(row.kind != kind for row in rows)]
    candidates = expand_candidates(case, options, rows, options.remote_minutes, rows_are_defaults=True)
    raise_problems(
        f"A budget needs the cost of each device, and {kind!r} has none. "
        f"Add a row with that kind and its cost to {format_option('candidates')}."
        for kind in dict.fromkeys(candidate.kind for candidate in candidates if math.isnan(candidate.cost))
        if options.budget is not None
    )
    return candidates


def _describe_device(study: InterruptionStudy, candidate: Candidate) -> tuple[Any, ...]:
    """Return the values of `_DEVICE_COLUMNS`. A tie's element is its far bus."""
    net, switchgear = study.model.case.net, study.model.case.switchgear
    name, element, bus = "", candidate.element_key or f"bus:{candidate.to_bus}", candidate.bus
    if candidate.element == "switch":
        index = int(np.flatnonzero(switchgear.row == candidate.row)[0])
        label = net["switch"].loc[candidate.row].get("name")
        name = "" if pd.isna(label) else str(label)
        element, bus = f"{switchgear.table[index]}:{switchgear.element[index]}", int(switchgear.bus[index])
    elif candidate.row is not None and (candidate.kind == "tie" or bus is None):
        bus, far_bus = map(int, net["line"].loc[candidate.row, list(BRANCH_ENDS["line"])])
        element = f"bus:{far_bus}"
    hours = (
        study.options.switching_hours if math.isnan(candidate.switching_hours) else candidate.switching_hours
    )
    return format_location_name(candidate), candidate.kind, name, element, bus, hours, candidate.cost

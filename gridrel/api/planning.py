"""`plan_investments`: read the inputs, search for the best plan, and export the built grid."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gridrel._core.files import check_not_input, protect_inputs, replace_file
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.candidates import expand_candidates
from gridrel.grid.planning.export import create_standalone_net, serialize_net
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.result import InvestmentPlan
from gridrel.grid.planning.run import run_planning
from gridrel.grid.planning.scoring.full_run import run_full_analysis
from gridrel.io.grid_data.inputs import TableSources, read_grid_case, to_source_list
from gridrel.io.grid_data.stored_tables import store_damage, store_protection
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme


def plan_investments(
    net: Net | FilePath,
    candidates: TableSource | None = None,
    *,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    protection: Scheme | TableSource | None = None,
    switches: TableSource | None = None,
    customers: TableSource | None = None,
    damage: TableSource | None = None,
    profiles: TableSources | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    maintenance: TableSource | None = None,
    objective: str | None = None,
    budget: float | None = None,
    yearly_budget: float | None = None,
    target: float | None = None,
    horizon_years: int | None = PlanOptions.horizon_years,
    growth: float = PlanOptions.growth,
    discount: float = PlanOptions.discount,
    max_projects: int | None = None,
    effort: float = PlanOptions.effort,
    analysis: str = PlanOptions.analysis,
    transfer: str = PlanOptions.transfer,
    switching_hours: float = PlanOptions.switching_hours,
    momentary_minutes: float = PlanOptions.momentary_minutes,
    order: int | None = PlanOptions.order,
    assume: Iterable[str] = (),
    islanding: bool = PlanOptions.islanding,
    min_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    value_of_lost_load_per_mwh: float | None = None,
    false_trip_hours: float | None = None,
    remote_minutes: float = PlanOptions.remote_minutes,
    load_scale: float = PlanOptions.load_scale,
    check: str | None = None,
    flow: str = PlanOptions.flow,
    controls: Iterable[str] = PlanOptions.controls,
    voltage_band: float | None = None,
    q_limits: bool | None = None,
    max_order: int | None = None,
    accuracy: float = PlanOptions.accuracy,
    value_of_lost_load_error_factor: float = PlanOptions.value_of_lost_load_error_factor,
    samples: int = PlanOptions.samples,
    seed: int = PlanOptions.seed,
    export_net: FilePath | None = None,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    outage_hours: float | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> InvestmentPlan:
    """Choose which candidates to build, and in which year. The net is left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        candidates: A table of what might be built, with costs. By default, that of the case.
        failures, ccf, protection, switches, customers, damage, profiles, load_profile: The tables of
            `run_interruption_study`.
        maintenance, ratings: Likewise.
        objective: "npv" maximises the net present value. "saidi", "saifi", "energy", "cost" and
            "unreliability" minimise that index. By default "npv" if interruptions have a cost.
        budget, yearly_budget: Limits on the capital cost, in all and in each year.
        target: Find the least cost at which the objective's index is at most this.
        horizon_years: The years that count: 20, or 1 for an unpriced index with no growth or yearly budget.
        growth, discount: The yearly growth of demand and the discount rate, as fractions.
        max_projects: A limit on the number of projects.
        effort: A factor on the work done before a plan is accepted without proof.
        analysis: What scores a plan: "interruptions", "study", or "auto" to choose by the grid.
        transfer, switching_hours, momentary_minutes, order, assume: As in `run_interruption_study`.
        islanding, min_vm_pu, max_loading_percent, false_trip_hours, remote_minutes, load_scale: Likewise.
        value_of_lost_load_per_mwh: The cost of energy not supplied, for loads with no damage function.
        check, flow, controls, voltage_band, q_limits, max_order, accuracy: As in `run_study`.
        value_of_lost_load_error_factor: The 95th percentile of the cost of interruptions over its median.
        samples, seed: The number of samples for the plan's robustness, and the seed of all sampling.
        export_net: A .json file for the grid with all projects built, with its failure data, switchgear,
            schemes and damage functions. It may not be an input.
        out_of_service, in_service: Keys of elements, such as "line:4", to put in that state. The result's
            `planned_outage` compares the plan with that of the intact grid.
        outage_hours: The duration of that work. Gives the added risk for each week, with no project built.
        encoding, columns, skip_absent, workers, scheduler: As in `run_interruption_study`.

    Returns:
        An `InvestmentPlan`, with the projects and the system's figures before and after.

    Raises:
        InputError: With every problem of the inputs, each with its location and its remedy.

    Example:
        >>> import gridrel
        >>> plan = gridrel.plan_investments("rural-feeders", objective="saifi", budget=3000)
        >>> plan.projects["kind"].tolist(), plan.optimal
        (['fuse'], True)
    """
    options = PlanOptions.from_arguments(locals())
    if export_net is not None and Path(export_net).suffix.lower() != ".json":
        raise InputError(
            f"{format_option('export_net')} writes pandapower's JSON. "
            f"Name a .json file, not {Path(export_net).name}."
        )
    with protect_inputs(), Workers(workers, scheduler) as pool:
        case = read_grid_case(
            net,
            analysis="plan",
            failures=failures,
            ccf=ccf,
            protection=protection,
            switches=switches,
            customers=customers,
            damage=damage,
            candidates=candidates,
            profiles=to_source_list(profiles),
            load_profile=load_profile,
            maintenance=maintenance,
            ratings=ratings,
            out_of_service=out_of_service,
            in_service=in_service,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            load_scale=load_scale,
        )
        if export_net is not None:
            check_not_input(Path(export_net))

        def plan_case(case: GridCase, options: PlanOptions) -> InvestmentPlan:
            expanded = expand_candidates(case, options, case.candidates or (), remote_minutes)
            priced, warnings = _select_priced(expanded)
            plan = run_planning(case, priced, options, pool)
            plan.prepend_warnings([*case.reader_warnings, *warnings])
            return plan

        analyze_baseline = partial(run_full_analysis, workers=pool)
        plan = analyze_planned_outage(case, options, plan_case, outage_hours, analyze_baseline)
        if export_net is not None:
            replace_file(Path(export_net), _serialize_built_net(plan))
    return plan


def _select_priced(candidates: Sequence[Candidate]) -> tuple[list[Candidate], list[CodedWarning]]:
    """Return the candidates that have a cost, and a warning about the others."""
    unpriced = {candidate.name: candidate for candidate in candidates if math.isnan(candidate.cost)}
    if len(unpriced) == len(candidates):
        reason = (
            "No candidate has a cost" if candidates else "There is no candidate with a location in the grid"
        )
        raise InputError(
            f"{reason}. Give {format_option('candidates')} a table with a kind and a cost in each row. "
            "'gridrel template GRID --table candidates' writes one to price."
        )
    priced = [
        candidate._replace(excludes=tuple(name for name in candidate.excludes if name not in unpriced))
        for candidate in candidates
        if candidate.name not in unpriced
    ]
    raise_problems(
        dict.fromkeys(
            Problem(f"it requires {name!r}, which has no cost. Give that a cost.", candidate.location)
            for candidate in priced
            for name in candidate.requires
            if name in unpriced
        )
    )
    message = f"These candidates have no cost, and are left out: {format_name_list(list(unpriced))}."
    return priced, [CodedWarning("candidates_without_cost", message, list(unpriced))] if unpriced else []


def _serialize_built_net(plan: InvestmentPlan) -> bytes:
    case = build_candidates(plan.case, plan.selected_candidates).case
    net = create_standalone_net(case, plan.options)
    if case.protection is not None:
        store_protection(net, case.protection)
    if case.damage is not None:
        store_damage(net, case.damage)
    return serialize_net(net)

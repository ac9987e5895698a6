"""Investment planning for a `GridCase`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from threading import Event

import numpy as np

from gridrel._core import progress
from gridrel._core.interrupts import suspend_watchdog
from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.candidate import SWITCH_KINDS, Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.network.sources import find_bulk_buses
from gridrel.grid.planning.appraisal import Appraisal, appraise_plan
from gridrel.grid.planning.frontier import build_frontier
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.result import InvestmentPlan
from gridrel.grid.planning.scoring.full_run import INDEX_KEYS, FullRun, FullRunner, Portfolio
from gridrel.grid.planning.scoring.scorer import COST, INDEX
from gridrel.grid.planning.scoring.suite import ScorerSuite, build_response_suite, build_study_suite
from gridrel.grid.planning.search.solve import Planner, SearchResult
from gridrel.grid.response.options import ResponseOptions

_STUDY_OPTIONS = {"check", "flow", "controls", "voltage_band", "q_limits", "max_order", "accuracy"}


def run_planning(
    case: GridCase, candidates: Sequence[Candidate], options: PlanOptions, workers: Workers
) -> InvestmentPlan:
    """Select among the located `candidates`, and confirm and appraise the plan."""
    options = _resolve_options(case, candidates, options)
    portfolio = Portfolio(case, candidates, options, workers)
    is_study = options.analysis == "study"
    runner = FullRunner(
        portfolio, options.to_study_options() if is_study else options.to_interruption_options()
    )
    baseline = runner.run_analysis({})
    index, cost = (baseline.system.get(key) for key in portfolio.metric_keys)
    if index is None or np.isnan(index):
        raise InputError(_explain_missing_index(options))
    suite, has_costs = (build_study_suite if is_study else build_response_suite)(runner), cost is not None
    result = Planner(suite).find_plan()
    try:
        with suspend_watchdog():
            planned, appraisal, frontier = _evaluate_result(suite, result, has_costs)
    except KeyboardInterrupt:
        if result.is_interrupted:
            raise
        result = result._replace(is_interrupted=True)
        planned, appraisal, frontier = _evaluate_result(suite, result, has_costs)
    target_met = (
        None
        if options.target is None
        else not result.search.problem.calculate_losses(result.plan.metrics[INDEX]).any()
    )
    return InvestmentPlan(
        case=case,
        options=options,
        candidates=candidates,
        analysis=options.analysis,
        selection=appraisal.projects,
        baseline=baseline.system,
        planned=planned.system,
        net_present_value=appraisal.net_present_value,
        optimal=result.gap == 0,
        gap=result.gap,
        target_met=target_met,
        interrupted=result.is_interrupted,
        frontier=frontier,
        years=list(_generate_years(suite, result, has_costs)),
        robustness=appraisal.robustness,
        baseline_loads=baseline.loads,
        planned_loads=planned.loads,
        evaluation_count=portfolio.meter.evaluation_count,
        warnings=[
            *_generate_warnings(options, result, target_met),
            *case.topology.warnings,
            *planned.warnings,
        ],
    )


def _evaluate_result(
    suite: ScorerSuite, result: SearchResult, has_costs: bool
) -> tuple[FullRun, Appraisal, list[dict[str, float]]]:
    """Return the plan's full run, appraisal and frontier. After Ctrl-C, no alternatives are sought."""
    with progress.listening(cancel=Event() if result.is_interrupted else None):
        planned = suite.runner.run_analysis(dict.fromkeys(result.plan.schedule, 0))
        return planned, appraise_plan(suite, result, has_costs), build_frontier(suite, result)


def _resolve_options(case: GridCase, candidates: Sequence[Candidate], options: PlanOptions) -> PlanOptions:
    """Return `options` with the analysis, the objective, the check and the horizon that are used."""
    analysis, objective = options.analysis, options.objective
    is_transmission = _is_transmission_grid(case)
    if analysis == "auto":
        changed = set(options.get_changed_names())
        needs_response = (
            objective in ("saidi", "saifi")
            or case.damage is not None
            or any(candidate.kind in (*SWITCH_KINDS, "tie", "battery") for candidate in candidates)
            or (changed - {"value_of_lost_load_per_mwh", "max_loading_percent"})
            & ResponseOptions.get_declarations().keys()
        )
        needs_study = objective == "unreliability" or changed & _STUDY_OPTIONS
        analysis = "study" if needs_study or (is_transmission and not needs_response) else "interruptions"
    has_costs = options.value_of_lost_load_per_mwh is not None or (case.damage and analysis != "study")
    if objective is None:
        objective = "npv" if has_costs else "energy" if analysis == "study" else "saidi"
    check = options.check
    if analysis == "study" and check is None:
        check = "base" if objective == "unreliability" and not is_transmission else "contingency"
    options = replace(options, analysis=analysis, objective=objective, check=check)
    if has_costs and options.horizon_years is None:  # A project's value needs the horizon of npv.
        return replace(options, horizon_years=replace(options, objective="npv", target=None).year_count)
    return replace(options, horizon_years=options.year_count)


def _is_transmission_grid(case: GridCase) -> bool:
    """Return whether a meshed transmission grid has several sources, a generator among them."""
    is_bulk = find_bulk_buses(case.net, case.topology)
    sources = [item for item in case.topology.components if item.is_source and is_bulk[item.buses[0]]]
    return len(sources) > 1 and any(item.element != "ext_grid" for item in sources)


def _explain_missing_index(options: PlanOptions) -> str:
    objective, price = (
        format_option("objective", options.objective),
        format_option("value_of_lost_load_per_mwh"),
    )
    if INDEX_KEYS[str(options.objective)] != INDEX_KEYS["cost"]:
        return (
            f"The load-point study gives no figure for {objective} here. Give customers and failure rates, "
            f"or use {format_option('analysis', 'interruptions')}."
        )
    damage = "" if options.analysis == "study" else f"{format_option('damage')} or "
    return f"{objective} needs {damage}{price}."


def _generate_years(suite: ScorerSuite, result: SearchResult, has_costs: bool) -> Iterator[dict[str, float]]:
    """Yield the undiscounted spending and metrics of each year."""
    portfolio, schedule = suite.portfolio, result.plan.schedule
    rows = {portfolio.metric_keys[INDEX]: INDEX} if portfolio.metric_keys[INDEX] != INDEX_KEYS["cost"] else {}
    rows |= {"cost": COST} if has_costs else {}
    for year in range(portfolio.year_count):
        built = {index: portfolio.candidates[index] for index, start in schedule.items() if start <= year}
        yield {
            "year": year,
            "investment": sum((item.cost for index, item in built.items() if schedule[index] == year), 0.0),
            "upkeep": sum((item.yearly_cost for item in built.values()), 0.0),
            **{
                f"{prefix}_{key}": float(plan.metrics[row, year])
                for key, row in rows.items()
                for prefix, plan in (("baseline", result.baseline), ("planned", result.plan))
            },
        }


def _generate_warnings(
    options: PlanOptions, result: SearchResult, target_met: bool | None
) -> Iterator[CodedWarning]:
    if result.is_interrupted:
        yield CodedWarning(
            "search_interrupted", "The search was stopped, so this is the best plan found until then."
        )
    if target_met is False:
        values = result.plan.metrics[INDEX]
        subject = "No plan" if result.gap == 0 else "No plan that was tried"
        when = f" in year {int(values.argmax())}" if len(values) > 1 else ""
        message = (
            f"{subject} meets {format_option('target', options.target)}. "
            f"The best gives {values.max():.4g}{when}. Add candidates, or raise the target or the budget."
        )
        yield CodedWarning("target_not_met", message)

"""Scoring by building the candidates and running the whole analysis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.workers import Workers
from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.demand import scale_demand
from gridrel.grid.interruptions import indices
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.scoring.horizon import (
    age_events,
    build_interpolation_weights,
    has_ageing_assets,
)
from gridrel.grid.planning.scoring.scorer import INDEX, RuntimeMeter, Schedule, Term, split_into_periods
from gridrel.grid.response.evaluation import evaluate_failures, prepare_model
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.study import load_table
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.run import analyze_grid, create_method

# By objective: the key of its index in the system metrics.
INDEX_KEYS = {
    "saifi": "saifi",
    "saidi": "saidi",
    "energy": "energy_not_supplied_mwh",
    "cost": "cost_per_year",
    "npv": "cost_per_year",
    "unreliability": "unreliability",
}
_BASE_RUNTIME, _RUNTIME_PER_COMPONENT = 0.2, 1e-4
# The factors on the runtime per component for load flows, and for overlapping outages.
_LOAD_FLOW_FACTOR, _OVERLAP_FACTOR = 6, 5


class FullRun(NamedTuple):
    """What an analysis reports of one grid."""

    system: dict[str, Any]
    loads: pd.DataFrame
    warnings: Sequence[str]


class Portfolio:
    """A case with its candidates and the options of the plan, whose objective is resolved."""

    def __init__(
        self,
        case: GridCase,
        candidates: Sequence[Candidate],
        options: PlanOptions,
        workers: Workers,
        other_keys: Sequence[str] = (),
    ) -> None:
        """`other_keys` name the system metrics that follow the index and the cost."""
        self.case, self.candidates, self.options, self.workers = case, candidates, options, workers
        self.year_count, self.meter = options.year_count, RuntimeMeter()
        self.demand_factors = (1 + options.growth) ** np.arange(self.year_count)
        self.metric_keys = (INDEX_KEYS[str(options.objective)], INDEX_KEYS["cost"], *other_keys)
        # By row of the metrics and year: the growth of the metric if no limit binds.
        is_per_demand = np.array(
            [key in (INDEX_KEYS["energy"], INDEX_KEYS["cost"]) for key in self.metric_keys]
        )
        self.growth_factors = np.where(is_per_demand[:, None], self.demand_factors, 1.0)
        self.has_ageing = self.year_count > 1 and has_ageing_assets(case.events)
        self.has_growth = self.year_count > 1 and options.growth != 0

    def select_indices(self, *kinds: str) -> frozenset[int]:
        return frozenset(index for index, candidate in enumerate(self.candidates) if candidate.kind in kinds)

    def is_installed_new(self, index: int) -> bool:
        """Return whether the elements of candidate `index` have the age 0 when it is built."""
        candidate = self.candidates[index]
        if candidate.kind == "renewal":
            return math.isnan(candidate.failure_rate_factor)
        return candidate.kind not in ("spare", "scheme") and candidate.element != "switch"

    def build_case(self, schedule: Schedule, year: int) -> GridCase:
        """Return the case in `year`, with the candidates that `schedule` has in service by then."""
        case, installation_years = self.case, {}
        if selection := sorted(index for index, start in schedule.items() if start <= year):
            case, keys = build_candidates(case, [self.candidates[index] for index in selection])
            installation_years = {
                key: schedule[index]
                for index, candidate_keys in zip(selection, keys, strict=True)
                for key in candidate_keys
                if self.is_installed_new(index)
                and not (self.candidates[index].kind == "tie" and key == self.candidates[index].element_key)
            }
        events = age_events(case.events, year, installation_years)
        return scale_demand(replace(case, events=events), float(self.demand_factors[year]))


class FullRunner:
    """Runs the analysis that `settings` belong to on variants of the case, each at most once."""

    def __init__(
        self, portfolio: Portfolio, settings: ResponseOptions | StudyOptions, baseline: FullRun | None = None
    ) -> None:
        self.portfolio, self.settings = portfolio, settings
        net = portfolio.case.net
        if isinstance(settings, StudyOptions):
            has_load_flow = has_limits = settings.check != "none"
        else:
            has_load_flow = settings.transfer == "ac"
            has_units = any(len(net[table]) for table in ("gen", "sgen", "storage"))
            has_limits = has_load_flow or has_units or bool(portfolio.select_indices("unit", "battery"))
        # Otherwise, a run for year 0 gives the metrics of every year.
        self.depends_on_year = portfolio.has_ageing or (portfolio.has_growth and has_limits)
        component_runtime = _RUNTIME_PER_COMPONENT * (_LOAD_FLOW_FACTOR if has_load_flow else 1)
        if isinstance(settings, StudyOptions) or settings.order != 1:
            component_runtime *= _OVERLAP_FACTOR
        self.runtime = _BASE_RUNTIME + component_runtime * len(portfolio.case.topology.components)
        self._cache: dict[tuple[frozenset[tuple[int, int]], int], FullRun] = {}
        if baseline is not None:
            self._cache[frozenset(), 0] = baseline

    def run_analysis(self, schedule: Schedule, year: int = 0) -> FullRun:
        """Return the run of `year`, in which all of `schedule` must be in service."""
        portfolio = self.portfolio
        starts = schedule if portfolio.has_ageing else dict.fromkeys(schedule, 0)
        if (key := (frozenset(starts.items()), year)) not in self._cache:
            progress.stop_if_cancelled()
            self._cache[key] = run_full_analysis(
                portfolio.build_case(starts, year), self.settings, portfolio.workers
            )
            portfolio.meter.add_evaluation(self.runtime)
        return self._cache[key]

    def get_metrics(self, run: FullRun) -> FloatArray:
        """Return the metrics of `run`. The cost is 0 if interruptions have none."""
        return np.nan_to_num(np.array([run.system.get(key) for key in self.portfolio.metric_keys], float))

    def calculate_metrics(self, schedule: Schedule, is_interpolated: bool = False) -> FloatArray:
        """Return the metrics by year. If `is_interpolated`, only the ends of each period are run."""
        factors, periods = self.portfolio.growth_factors, []
        for selection, start, stop in split_into_periods(schedule, self.portfolio.year_count):
            years = list(range(start, stop))
            sample_years = sorted({start, stop - 1}) if is_interpolated else years
            in_service = {index: schedule[index] for index in selection}
            if not self.depends_on_year:
                sample_years, in_service = [0], dict.fromkeys(selection, 0)
            samples = [self.get_metrics(self.run_analysis(in_service, year)) for year in sample_years]
            weights = build_interpolation_weights(sample_years, years)
            periods.append(np.transpose(samples) / factors[:, sample_years] @ weights)
        return np.hstack(periods) * factors

    def estimate_runtime(self, schedule: Schedule) -> float:
        """Return the runtime of `calculate_metrics` without interpolation."""
        period_count = len({0, *schedule.values()})
        return self.runtime * (self.portfolio.year_count if self.depends_on_year else period_count)


class FullRunTerm(Term):
    """The metrics of full runs with any of `candidates`. If `is_difference`, minus those without any."""

    def __init__(
        self, runner: FullRunner, candidates: frozenset[int], *, is_interpolated: bool, is_difference: bool
    ) -> None:
        run_count = 2 if is_interpolated else runner.portfolio.year_count
        runtime = runner.runtime * (run_count if runner.depends_on_year else 1)
        super().__init__(candidates, runtime, runner.portfolio.meter)
        self._runner, self._is_interpolated, self._is_difference = runner, is_interpolated, is_difference

    def calculate_metrics(self, schedule: Schedule) -> FloatArray:
        metrics = self._runner.calculate_metrics(schedule, self._is_interpolated)
        if self._is_difference:
            metrics -= self._runner.calculate_metrics({}, self._is_interpolated)
            metrics[:, : min(schedule.values(), default=0)] = 0.0
        return metrics

    def calculate_max_reduction(self, schedule: Schedule) -> FloatArray:
        return np.asarray(self._runner.calculate_metrics({}, self._is_interpolated)[INDEX])


def run_full_analysis(case: GridCase, settings: ResponseOptions | StudyOptions, workers: Workers) -> FullRun:
    """Return what the load-point study or the interruption study reports of `case`."""
    system: Mapping[str, Any]
    if isinstance(settings, StudyOptions):
        if settings.check == "contingency":  # The ranking and the cut sets change no metric.
            settings = replace(settings, ranking=False, max_order=1)
        analysis = analyze_grid(case, case.topology.loads, create_method(settings), workers)
        loads = load_table.build_load_table(analysis)
        system = load_table.calculate_system_metrics(loads, analysis)
        return FullRun(dict(system), loads, analysis.assessment.warnings)
    model = prepare_model(case, settings, places_devices=True)
    evaluation = evaluate_failures(model, workers)
    loads = indices.build_load_table(model, evaluation)
    system = indices.calculate_system_indices(loads) | indices.compute_built_in_fractions(model, evaluation)
    return FullRun(dict(system), loads, [*case.switchgear_warnings, *model.warnings, *evaluation.warnings])

"""The scorers of one portfolio, from the full run down to the fastest approximation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel.grid.candidate import ASSET_KINDS, BRANCH_KINDS
from gridrel.grid.outages.events import Events
from gridrel.grid.planning.scoring.contingency import ContingencyTerm, OutageStates
from gridrel.grid.planning.scoring.fault_terms import build_fault_scorer, calculate_min_index
from gridrel.grid.planning.scoring.full_run import FullRunner, FullRunTerm, Portfolio
from gridrel.grid.planning.scoring.scorer import CandidateClasses, Scorer
from gridrel.grid.planning.scoring.superset import Superset
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.study.options import StudyOptions


@dataclass(frozen=True)
class ScorerSuite:
    portfolio: Portfolio
    runner: FullRunner
    # Full runs. Then a faster model, solved for every year, for the first and last, and for the first alone.
    full: Scorer
    precise: Scorer
    coarse: Scorer
    first_year: Scorer
    # The fastest approximation.
    screen: Scorer
    # Whether `precise` omits only what adds interruptions, so that its optimum bounds that of `full`.
    is_bound: bool
    classes: CandidateClasses
    # The events that `Term.calculate_event_metrics` names.
    events: Events
    # Returns, by year, an index that no schedule can undercut.
    calculate_min_index: Callable[[], FloatArray]


def build_full_scorer(runner: FullRunner, *, is_interpolated: bool = False) -> Scorer:
    candidates = frozenset(range(len(runner.portfolio.candidates)))
    terms = [FullRunTerm(runner, candidates, is_interpolated=is_interpolated, is_difference=False)]
    return Scorer(terms, terms, frozenset())


def build_response_suite(runner: FullRunner) -> ScorerSuite:
    """Return the scorers of the fault response. A line, transformer, scheme or source needs a full run."""
    portfolio, settings = runner.portfolio, runner.settings
    assert isinstance(settings, ResponseOptions)
    superset, asset_changes = Superset(portfolio), portfolio.select_indices(*ASSET_KINDS)
    others = frozenset(range(len(portfolio.candidates))) - superset.devices.keys() - asset_changes
    limits = [
        limit for limit in (portfolio.options.budget, portfolio.options.yearly_budget) if limit is not None
    ]
    others -= {index for index in others if any(portfolio.candidates[index].cost > limit for limit in limits)}
    first_order = FullRunner(portfolio, replace(settings, order=1))
    depends_on_demand = portfolio.has_growth and (superset.has_load_flow or superset.has_units)

    def build_scorer(years: Sequence[int], other_runner: FullRunner, checks_limits: bool = True) -> Scorer:
        is_interpolated = len(years) < portfolio.year_count
        term = FullRunTerm(other_runner, others, is_interpolated=is_interpolated, is_difference=True)
        return build_fault_scorer(
            superset, years if depends_on_demand else [0], checks_limits, [term] if others else []
        )

    precise = coarse = first_year = screen = build_scorer(range(portfolio.year_count), runner)
    if depends_on_demand or others:
        coarse = screen = build_scorer(sorted({0, portfolio.year_count - 1}), first_order)
        first_year = build_scorer([0], first_order)
    if settings.transfer == "ac" and (superset.has_load_flow or others):
        unlimited = replace(settings, order=1, transfer="unlimited", min_vm_pu=None, max_loading_percent=None)
        screen = build_scorer([(portfolio.year_count - 1) // 2], FullRunner(portfolio, unlimited), False)
    dated = {index for index, change in superset.rates.changes.items() if change.is_dated}
    classes = CandidateClasses(
        enablers=superset.list_enablers(),
        adds_capacity=portfolio.select_indices(*BRANCH_KINDS, "unit", "battery"),
        asset_changes=asset_changes,
        dated=frozenset(dated) | (others & _find_dated(portfolio)),
    )
    return ScorerSuite(
        portfolio=portfolio,
        runner=runner,
        full=build_full_scorer(runner),
        precise=precise,
        coarse=coarse,
        first_year=first_year,
        screen=screen,
        is_bound=superset.is_exact and not others,
        classes=classes,
        events=superset.model.case.events,
        calculate_min_index=lambda: calculate_min_index(superset) * (not others),
    )


def build_study_suite(runner: FullRunner) -> ScorerSuite:
    """Return the scorers of the load-point study. Only the contingency check has a faster model."""
    portfolio, settings, full = runner.portfolio, runner.settings, build_full_scorer(runner)
    assert isinstance(settings, StudyOptions)
    coarse = build_full_scorer(runner, is_interpolated=True) if runner.depends_on_year else full
    suite = ScorerSuite(
        portfolio=portfolio,
        runner=runner,
        full=full,
        precise=full,
        coarse=coarse,
        first_year=coarse,
        screen=coarse,
        is_bound=True,
        classes=CandidateClasses(frozenset(), frozenset(), frozenset(), _find_dated(portfolio)),
        events=portfolio.case.events,
        calculate_min_index=lambda: np.zeros(portfolio.year_count),
    )
    modelled = portfolio.select_indices("line", "trafo", "unit", *ASSET_KINDS)
    if (
        settings.check != "contingency"
        or portfolio.case.protection is not None
        or portfolio.options.objective in ("saidi", "saifi")
        or not modelled
    ):
        return suite
    states, others = OutageStates(portfolio, settings), frozenset(range(len(portfolio.candidates))) - modelled
    runner.runtime = max(runner.runtime, states.full_run_runtime)
    other_terms = [FullRunTerm(runner, others, is_interpolated=True, is_difference=True)] if others else []

    def build_scorer(years: Sequence[int], counts_new_failures: bool = True) -> Scorer:
        terms = [
            ContingencyTerm(states, years if portfolio.has_growth else [0], counts_new_failures),
            *other_terms,
        ]
        return Scorer(terms, terms, frozenset())

    ends = sorted({0, portfolio.year_count - 1})
    return replace(
        suite,
        full=build_full_scorer(runner),
        precise=build_scorer(range(portfolio.year_count)),
        coarse=build_scorer(ends),
        first_year=build_scorer([0]),
        screen=build_scorer(ends, counts_new_failures=False),
        is_bound=states.is_exact and not others,
        events=states.events,
    )


def _find_dated(portfolio: Portfolio) -> frozenset[int]:
    """Return the candidates whose failure rates may depend on their age."""
    return frozenset(
        filter(portfolio.is_installed_new, range(len(portfolio.candidates) * portfolio.has_ageing))
    )

"""The result of investment planning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from gridrel._core.result import Result
from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.network.naming import Naming
from gridrel.grid.planning.options import PlanOptions

_PROJECT_COLUMNS = ("name", "year", "cost", "kind", "description", "element", "bus", "to_bus", "yearly_cost")


class Project(NamedTuple):
    """A selected candidate. Its benefit is what the plan would lose without it; NaN where it is unknown."""

    # An index into `InvestmentPlan.candidates`.
    candidate: int
    year: int = 0
    yearly_benefit: float = math.nan
    # The reduction of the objective's index.
    improvement: float = math.nan
    net_present_value: float = math.nan
    payback_years: float = math.nan
    probability_pays: float = math.nan
    # The share of samples in which the plan beats both itself without the project and its best replacement.
    plan_share: float = math.nan


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InvestmentPlan(Result):
    """What to build and when, as `gridrel.plan_investments` returns it.

    Attributes:
        baseline, planned: The system figures without and with all projects, at today's demand and ages.
        net_present_value: Discounted benefits less costs. NaN if interruptions have no cost.
        optimal: Whether the plan is proven optimal. Otherwise `gap` is its relative distance from the bound.
        target_met: Whether the plan meets the target, or None without one.
        interrupted: Whether the search was cancelled, so that the plan is the best found until then.
        frontier: The best figures for each capital cost.
        years: Investment, upkeep and the cost of interruptions in each year.
        robustness: The probability that the plan pays, and percentiles of its net present value.
        baseline_loads, planned_loads: The analysis's table of loads without and with the projects.
        warnings: What to know before trusting the plan.
    """

    format_name = "gridrel-plan"

    case: GridCase
    # With the objective that was used.
    options: PlanOptions
    candidates: Sequence[Candidate]
    analysis: str
    selection: Sequence[Project]
    baseline: Mapping[str, Any]
    planned: Mapping[str, Any]
    net_present_value: float = math.nan
    optimal: bool = False
    gap: float = math.nan
    target_met: bool | None = None
    interrupted: bool = False
    frontier: Sequence[Mapping[str, Any]] = ()
    years: Sequence[Mapping[str, Any]] = ()
    robustness: Mapping[str, Any] = field(default_factory=dict)
    baseline_loads: pd.DataFrame | None = None
    planned_loads: pd.DataFrame | None = None
    evaluation_count: int = 0
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        selection = sorted(self.selection, key=lambda project: (project.year, -project.improvement))
        object.__setattr__(self, "selection", selection)

    def __repr__(self) -> str:
        return f"<InvestmentPlan: {self.case.name}, {len(self.selection)} projects, cost {self.cost:,.0f}>"

    @property
    def selected_candidates(self) -> list[Candidate]:
        return [self.candidates[project.candidate] for project in self.selection]

    @property
    def cost(self) -> float:
        """The capital cost of all projects, undiscounted."""
        return math.fsum(candidate.cost for candidate in self.selected_candidates)

    @cached_property
    def projects(self) -> pd.DataFrame:
        """A row for each project, by year and benefit: its name, cost, location, payback and robustness."""
        naming = Naming(self.case.topology)
        records = [
            candidate._asdict()
            | project._asdict()
            | {
                "element": candidate.element_key,
                "description": describe_candidate(candidate, self.case, naming),
            }
            for candidate, project in zip(self.selected_candidates, self.selection, strict=True)
        ]
        table = pd.DataFrame(records, columns=[*_PROJECT_COLUMNS, *Project._fields[2:]])
        return table.astype({"bus": "Int64", "to_bus": "Int64"})

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `--out` writes, by file stem."""
        metrics = [
            {"figure": key, "baseline": value, "planned": self.planned.get(key)}
            for key, value in self.baseline.items()
            if isinstance(value, int | float)
        ]
        tables = {"system": metrics, "frontier": self.frontier, "years": self.years}
        return {"projects": self.projects} | {
            name: pd.DataFrame(rows) for name, rows in tables.items() if rows
        }

    def _build_content(self) -> Mapping[str, Any]:
        return {
            "name": self.case.name,
            "settings": asdict(self.options),
            "analysis": self.analysis,
            "objective": self.options.objective,
            "projects": self.projects.astype(object).where(self.projects.notna(), None),
            "cost": self.cost,
            "baseline": self.baseline,
            "planned": self.planned,
            "net_present_value": self.net_present_value,
            "optimal": bool(self.optimal),
            "gap": self.gap,
            "target_met": self.target_met,
            "interrupted": self.interrupted,
            "robustness": self.robustness,
            "frontier": self.frontier,
            "years": self.years,
            "candidate_count": len(self.candidates),
            "evaluation_count": self.evaluation_count,
        }


def describe_candidate(candidate: Candidate, case: GridCase, naming: Naming) -> str:
    """Return a title such as "fuse on line 2-6 at bus 2"."""
    kind, title = candidate.kind, naming.title(candidate.element_key) if candidate.row is not None else ""
    noun = {"remote": "remote switch", "trafo": "transformer", "unit": "generator"}.get(kind, kind)
    at_bus = "" if candidate.bus is None else f" at {naming.format_bus_title(candidate.bus)}"
    if candidate.bus is not None and candidate.to_bus is not None:
        return f"new {noun} {naming.join_bus_names((candidate.bus, candidate.to_bus))}"
    if not title:
        return f"{candidate.p_mw:g} MW {noun}{at_bus}"
    if candidate.element == "switch" and kind == "remote":
        switch = case.net["switch"].loc[candidate.row]
        return f"remote control of switch {candidate.row} at {naming.format_bus_title(int(switch['bus']))}"
    if kind == "tie":
        ends = case.net["line"].loc[candidate.row, ["from_bus", "to_bus"]]
        return f"tie on line {naming.join_bus_names(map(int, ends))}"
    phrases = {"renewal": "renewal of", "spare": "spare for", "scheme": "new scheme for"}
    phrases |= dict.fromkeys(("line", "trafo", "unit"), "duplicate of")
    return f"{phrases.get(kind, f'{noun} on')} {title}{at_bus}"

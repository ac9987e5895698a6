"""The analyses that gridrel offers, for whatever lists them, makes their forms or compares their results.

Functions and comparisons come from the lazy package exports, so a solver is imported only when it is used.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

import gridrel
from gridrel._core.options import Options
from gridrel._core.result import Result
from gridrel.errors import InputError
from gridrel.faulttree.options import FaultTreeOptions
from gridrel.grid.calibration.options import CalibrationOptions
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.security.options import SecurityOptions
from gridrel.grid.simulation.options import SimulationOptions
from gridrel.grid.study.options import StudyOptions
from gridrel.protection.options import ProtectionOptions
from gridrel.sequences.esd.options import EsdOptions
from gridrel.sequences.eventtree.options import EventTreeOptions

if TYPE_CHECKING:
    from gridrel.io.tables.header import Column


class InputTable(NamedTuple):
    """A table that an analysis takes by keyword, as a file or a DataFrame."""

    keyword: str
    title: str
    # None are declared where the user chooses the headings, as in a table of profiles.
    columns_name: str = ""

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(resolve_name(self.columns_name)) if self.columns_name else ()


@dataclass(frozen=True, kw_only=True)
class Analysis:
    command: str
    title: str
    question: str
    # What it is run on: "grid", or the kind of model.
    subject: str
    # The function's keyword for the subject, if that is not its first argument.
    subject_keyword: str = ""
    result_format: str
    get_function: Callable[[], Callable[..., Result]]
    options: type[Options] = Options
    tables: tuple[InputTable, ...] = ()
    # Returns the class that makes a result from two JSON documents of `result_format`.
    get_comparison: Callable[[], Callable[[Any, Any], Result]] | None = None

    def run(self, subject: Any, **tables_and_options: Any) -> Result:
        if self.subject_keyword:
            return self.get_function()(**{self.subject_keyword: subject}, **tables_and_options)
        return self.get_function()(subject, **tables_and_options)


_GRID_TABLES = (
    InputTable("failures", "Failure data", "gridrel.io.grid_data.failures:FAILURE_COLUMNS"),
    InputTable("ccf", "Common-cause groups", "gridrel.io.grid_data.failures:CCF_COLUMNS"),
    InputTable("protection", "Protection schemes", "gridrel.io.grid_data.scheme_table:PROTECTION_COLUMNS"),
)
_RATINGS = InputTable("ratings", "Emergency ratings", "gridrel.io.grid_data.ratings:RATING_TABLE_COLUMNS")
_SWITCHING_TABLES = (
    InputTable("switches", "Switches", "gridrel.io.grid_data.switching:SWITCH_COLUMNS"),
    InputTable("customers", "Customers", "gridrel.io.grid_data.switching:CUSTOMER_COLUMNS"),
)
_INTERRUPTION_TABLES = (
    *_GRID_TABLES,
    *_SWITCHING_TABLES,
    InputTable("damage", "Damage functions", "gridrel.io.grid_data.switching:DAMAGE_COLUMNS"),
    InputTable("candidates", "Candidates", "gridrel.io.grid_data.candidates:CANDIDATE_COLUMNS"),
    InputTable("profiles", "Time series"),
    InputTable("load_profile", "Load profile"),
    InputTable("maintenance", "Maintenance", "gridrel.io.grid_data.conditions:MAINTENANCE_COLUMNS"),
    _RATINGS,
)
_ALL_ANALYSES = (
    Analysis(
        command="study",
        title="Load-point study",
        question="How likely is each load to be without supply, and what matters most?",
        subject="grid",
        result_format="gridrel-study",
        get_function=lambda: gridrel.run_study,
        options=StudyOptions,
        tables=(
            *_GRID_TABLES,
            *_SWITCHING_TABLES,
            InputTable("profiles", "Time series"),
            InputTable("load_profile", "Load profile"),
            _RATINGS,
        ),
        get_comparison=lambda: gridrel.Comparison,
    ),
    Analysis(
        command="interruptions",
        title="Interruption study",
        question="How often and how long are customers off, given breakers and switching?",
        subject="grid",
        result_format="gridrel-interruptions",
        get_function=lambda: gridrel.run_interruption_study,
        options=InterruptionOptions,
        tables=_INTERRUPTION_TABLES,
        get_comparison=lambda: gridrel.InterruptionComparison,
    ),
    Analysis(
        command="simulate",
        title="Simulation",
        question="What do years look like, with switching, time series, storage and storms?",
        subject="grid",
        result_format="gridrel-simulation",
        get_function=lambda: gridrel.run_simulation,
        options=SimulationOptions,
        tables=(
            *_GRID_TABLES,
            *_SWITCHING_TABLES,
            InputTable("profiles", "Time series"),
            InputTable("load_profile", "Load profile"),
            InputTable("maintenance", "Maintenance", "gridrel.io.grid_data.conditions:MAINTENANCE_COLUMNS"),
            InputTable("weather", "Weather", "gridrel.io.grid_data.conditions:WEATHER_COLUMNS"),
            InputTable("derating", "Derated states", "gridrel.io.grid_data.conditions:DERATING_COLUMNS"),
            _RATINGS,
        ),
        get_comparison=lambda: gridrel.SimulationComparison,
    ),
    Analysis(
        command="n-1",
        title="N-1 security",
        question="Does the grid stay within its limits after any single outage?",
        subject="grid",
        result_format="gridrel-security",
        get_function=lambda: gridrel.run_security_analysis,
        options=SecurityOptions,
        tables=(*_GRID_TABLES[:2], InputTable("load_profile", "Load profile"), _RATINGS),
    ),
    Analysis(
        command="calibrate",
        title="Calibration",
        question="Which failure data does the outage log give, and does the model reproduce it?",
        subject="grid",
        subject_keyword="grid",
        result_format="gridrel-calibration",
        get_function=lambda: gridrel.calibrate_failure_data,
        options=CalibrationOptions,
        tables=(
            InputTable("log", "Outage log", "gridrel.io.calibration.outage_log:LOG_COLUMNS"),
            InputTable("assets", "Asset register", "gridrel.io.calibration.records:REGISTER_COLUMNS"),
            InputTable("counts", "Failure counts", "gridrel.io.calibration.records:COUNT_COLUMNS"),
            _GRID_TABLES[0],
            *_SWITCHING_TABLES,
        ),
    ),
    Analysis(
        command="plan",
        title="Investment plan",
        question="What should be built, and when, under one budget?",
        subject="grid",
        result_format="gridrel-plan",
        get_function=lambda: gridrel.plan_investments,
        options=PlanOptions,
        tables=_INTERRUPTION_TABLES,
    ),
    Analysis(
        command="fault-tree",
        title="Fault-tree analysis",
        question="How likely is the top event, and which failures cause it?",
        subject="fault-tree",
        result_format="gridrel-fault-tree",
        get_function=lambda: gridrel.faulttree.analyze_fault_tree,
        options=FaultTreeOptions,
    ),
    Analysis(
        command="event-tree",
        title="Event tree analysis",
        question="How likely is each outcome of an initiating event?",
        subject="event-tree",
        result_format="gridrel-event-tree",
        get_function=lambda: gridrel.sequences.analyze_event_tree,
        options=EventTreeOptions,
    ),
    Analysis(
        command="esd",
        title="Event sequence analysis",
        question="How likely is each end state, and how soon is it reached?",
        subject="esd",
        result_format="gridrel-esd",
        get_function=lambda: gridrel.sequences.analyze_esd,
        options=EsdOptions,
    ),
    Analysis(
        command="protection",
        title="Protection scheme analysis",
        question="How likely is the scheme to fail to clear or to trip falsely, and what should be added?",
        subject="protection",
        result_format="gridrel-protection",
        get_function=lambda: gridrel.protection.analyze_scheme,
        options=ProtectionOptions,
    ),
)
ANALYSES = {analysis.command: analysis for analysis in _ALL_ANALYSES}


def compare_studies(before: Result | Mapping[str, Any], after: Result | Mapping[str, Any]) -> Any:
    """Compare two results of the same grid analysis, load by load.

    Args:
        before: The reference: a result, or a stored one from `gridrel.io.read_result`.
        after: The result for the changed grid.

    Returns:
        For load-point studies, a `Comparison`. A load is "better" or "worse" only where the two studies'
        bounds do not overlap.

    Raises:
        InputError: If the results are of different analyses, or of one that has no comparison.

    Example:
        >>> import gridrel
        >>> steady = gridrel.run_study("rbts", check="none")
        >>> year = gridrel.run_study("rbts", check="none", mission_time_hours=8760)
        >>> set(compare_studies(steady, year).loads["verdict"])
        {'worse'}
    """
    documents = [result.to_dict() if isinstance(result, Result) else result for result in (before, after)]
    first, second = (document.get("format", "gridrel-study") for document in documents)
    comparisons = {
        analysis.result_format: analysis.get_comparison
        for analysis in _ALL_ANALYSES
        if analysis.get_comparison
    }
    if first != second or first not in comparisons:
        commands = ", ".join(analysis.command for analysis in _ALL_ANALYSES if analysis.get_comparison)
        raise InputError(
            f"A {first} result cannot be compared with a {second} result. Give two results of the same "
            f"command, one of: {commands}."
        )
    return comparisons[first]()(*documents)

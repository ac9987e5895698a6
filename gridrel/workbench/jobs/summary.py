"""The summary of a result that the page shows beside a run and on the nodes of a diagram."""

from typing import Any

from gridrel.analyses import ANALYSES
from gridrel.report import digits
from gridrel.report.views.blocks import Page, Stats
from gridrel.report.views.fault_tree import format_probability_labels
from gridrel.workbench import jobs
from gridrel.workbench.store.links import GRID

_MAX_HEADLINE_METRICS = 3
_EXACT_DIGITS = 5
_GRID_FORMATS = {analysis.result_format for analysis in ANALYSES.values() if analysis.subject == GRID}


def summarize_result(result: Any, page: Page) -> dict[str, Any]:
    """Return a headline for the list of runs, and the values that label the nodes of a diagram."""
    node_labels: dict[str, str] = {}
    details = jobs.load_colors.summarize_load_colors(result) if result.format_name in _GRID_FORMATS else {}
    top_event_names: list[str] | None = None
    if result.format_name == "gridrel-fault-tree":
        gates = {gate.name for gate in result.tree.gates}
        node_labels = {
            name: text for name, text in format_probability_labels(result).items() if name in gates
        }
        top_event_names = [top.name for top in result.top_events]
    elif result.format_name == "gridrel-esd":
        for name, value in result.end_states.items():
            lower, upper = result.intervals[name] if result.intervals else (value, value)
            exact = digits.format_probability(value, _EXACT_DIGITS)
            node_labels[name] = (
                exact if lower == upper else f"≈ {digits.format_estimate(value, lower, upper)}"
            )
        details = {
            "branches": _compute_branch_probabilities(result),
            "frequencies": result.frequencies_per_year,
        }
    elif result.format_name == "gridrel-event-tree":
        node_labels = {
            name: digits.format_probability(value, _EXACT_DIGITS) for name, value in result.outcomes.items()
        }
    stats = [stat for block in page.summary if isinstance(block, Stats) for stat in block.stats]
    metrics = [f"{stat.label}: {stat.value}" for stat in stats] or [
        f"{name}: {text}"
        for name, text in node_labels.items()
        if top_event_names is None or name in top_event_names
    ]
    if result.format_name == "gridrel-security":
        system = result.system
        metrics = [
            page.kind,
            f"Insecure outages: {system['insecure_count']:,}",
            f"Risk: {digits.format_quantity(system['risk_mwh'])} MWh a year",
        ]
    ellipsis = "; …" if len(metrics) > _MAX_HEADLINE_METRICS else ""
    return {
        "headline": "; ".join(metrics[:_MAX_HEADLINE_METRICS]) + ellipsis,
        "figures": node_labels,
        **details,
    }


def _compute_branch_probabilities(result: Any) -> dict[str, dict[str, float]]:
    """Return the probability of each exit of each node of a diagram, given that the node is reached."""
    counts: dict[str, dict[str, float]] = {}
    for row in result.rows("events"):
        counts.setdefault(row["event"], {})[row["exit"]] = float(row["mean_count"])
    return {
        event: {name: count / total for name, count in exits.items()}
        for event, exits in counts.items()
        if len(exits) > 1 and (total := sum(exits.values()))
    }

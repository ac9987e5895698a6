"""The headline metrics of a study's page."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from gridrel._core.options import format_option
from gridrel._core.text import format_count
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.study.load_table import NO_ACCEPTED_PATH
from gridrel.grid.study.result import Study
from gridrel.report import digits
from gridrel.report.views.blocks import Block, DefinitionList, Paragraph, Stat, Stats
from gridrel.report.views.built_in_share import append_built_in_share
from gridrel.report.views.context import ViewContext
from gridrel.report.views.labels import SYSTEM_LABELS, YEARLY_LABELS, adapt_label_to_period
from gridrel.report.views.study.loads import (
    build_unreliability_column,
    calculate_relative_error,
    select_bounds,
)
from gridrel.report.views.study.naming import (
    format_component_titles,
    format_load_title,
    get_measure_key,
    has_rejected_loads,
    sort_worst_first,
)
from gridrel.report.views.tables import format_heading

_SHORTFALL_KEY = "generation_shortfall_probability"
_NEGLIGIBLE_SHORTFALL = 1e-12
_HEADLINE_KEYS = (
    "unreliability",
    "reliability",
    "lower",
    "upper",
    "demand_mw",
    "confidence",
    "built_in_data_share",
    _SHORTFALL_KEY,
)
_OMITTED_IF_ZERO = ("unrated_branches", "unsolved_states", "unsolved_probability")


def build_blocks(study: Study, context: ViewContext) -> list[Block]:
    value, system = study.unreliability, study.system
    lower, upper = select_bounds(study, value, study.lower, study.upper)
    subject = "bounds" if study.settings["method"] == "exact" else "true probability"
    if is_sampled := system.get("confidence", 1) < 1:
        subject = f"{system['confidence'] * 100:g} % confidence interval"
    label = SYSTEM_LABELS["unreliability"]
    if (hours := study.settings["mission_time_hours"]) is not None:
        label += f" within {digits.format_compact(hours, 7)} hours"
    if (method := study.settings["method"]) != "exact":
        label += f", by {method}"
    digit_count = context.select_by_detail(6, digits.DIGITS)
    served_count = int((study.loads["status"] != NORMALLY_UNSUPPLIED).sum())
    stats = [
        Stat(
            label,
            digits.format_estimate(value, lower, upper)
            if is_sampled
            else digits.format_bounded(value, lower, upper, digit_count),
            append_built_in_share(
                f"{subject} {digits.format_interval(study.lower, study.upper, digit_count + 1)}",
                system,
                "unreliability",
            ),
        ),
        Stat(
            "System reliability R_PS",
            _format_reliability(value, lower, upper),
            f"{format_count(served_count, 'load')}, {digits.format_compact(system['demand_mw'], 6)} MW",
        ),
    ]
    for key, (label, unit) in YEARLY_LABELS.items():
        if not math.isnan(metric := system[key]):
            text = digits.format_approximate(metric, calculate_relative_error(study, value, lower, upper))
            note = adapt_label_to_period(unit, study.settings)
            if (
                key == "energy_not_supplied_mwh"
                and study.check.follows_paths
                and not study.settings["switching"]
            ):
                label = "Energy lost by disconnection"
            stats.append(Stat(label, text, append_built_in_share(note, system, key)))
    if (shortfall := system.get(_SHORTFALL_KEY, 0.0)) >= _NEGLIGIBLE_SHORTFALL:
        note = (
            "that the units cannot cover total demand; "
            f"{format_option('check', 'contingency')} counts that energy"
        )
        stats.append(Stat(SYSTEM_LABELS[_SHORTFALL_KEY], digits.format_probability(shortfall, 3), note))
    additional_fields = [
        *_describe_uncertainty(study),
        *(
            (adapt_label_to_period(label, study.settings), text)
            for label, text in _describe_additional_metrics(system)
        ),
    ]
    verdict_blocks = [Paragraph(study.verdict, "caution")] if study.verdict else []
    result_blocks = (
        [Paragraph(text, context.select_by_detail("", "lead"))] if (text := _describe_results(study)) else []
    )
    return [
        *verdict_blocks,
        Stats(stats),
        *([DefinitionList(additional_fields)] if additional_fields else []),
        *result_blocks,
    ]


def _format_reliability(value: float, lower: float, upper: float) -> str:
    """Format 1 − `value` with as many decimals as the unreliability has."""
    if lower == 1:
        return "0"
    if 0 < value < 1e-12:
        return f"1 − {digits.format_quantity(value, 2)}"
    target_decimals = 3 - math.floor(math.log10(value)) if value else 0
    known_decimals = math.floor(-math.log10(2 * (upper - lower))) if upper > lower else target_decimals
    if known_decimals >= target_decimals - 2:
        return f"{1 - value:.{min(target_decimals, known_decimals, 14)}f}"
    return digits.format_interval(1 - upper, 1 - lower, target_decimals - 1)


def _describe_uncertainty(study: Study) -> Iterator[tuple[str, str]]:
    """Yield the uncertainty from the data's error factors, which the headline's numerical bounds exclude."""
    if study.uncertainty is not None:
        row = study.uncertainty.loc["system"]
        mean = digits.format_bounded(row["mean"], row["mean_lower"], row["mean_upper"])
        low, high = (
            digits.format_estimate(row[key], row[f"{key}_lower"], row[f"{key}_upper"])
            for key in ("p05", "p95")
        )
        yield (
            "Unreliability with the data's error factors",
            f"mean {mean}; 5th to 95th percentile {low} to {high}",
        )


def _describe_additional_metrics(system: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, metric in system.items():
        is_displayed = key not in (*_HEADLINE_KEYS, *YEARLY_LABELS) and not key.endswith(
            ("_lower", "_upper", "_built_in_share")
        )
        if is_displayed and not math.isnan(metric) and (metric or key not in _OMITTED_IF_ZERO):
            bounds = (system.get(f"{key}_{side}", metric) for side in ("lower", "upper"))
            formatter = (
                digits.format_with_interval if system.get("confidence", 1) < 1 else digits.format_bounded
            )
            text = formatter(metric, *bounds) if isinstance(metric, float) else f"{metric:,}"
            if share := append_built_in_share("", system, key):
                text += f" ({share})"
            yield SYSTEM_LABELS.get(key) or format_heading(key), text


def _describe_results(study: Study) -> str:
    loads, sentences = sort_worst_first(study.loads), []
    supplied = loads[~loads["status"].isin((NO_ACCEPTED_PATH, NORMALLY_UNSUPPLIED))].head(1)
    if "rank_best" in loads and (tie_count := int((loads["rank_best"] == 1).sum())) > 1:
        sentences.append(f"{tie_count:,} loads tie as the least reliable, within the sampling error.")
    elif len(supplied) and len(loads) > 1:
        title = format_load_title(study, supplied.index[0], supplied["name"].iloc[0], supplied["bus"].iloc[0])
        scope = " with a path" if has_rejected_loads(study) else ""
        sentences.append(
            f"The least reliable{scope} is {title}, with unreliability "
            f"{build_unreliability_column(study, supplied).texts[0]}."
        )
    share_key = get_measure_key(study, "fussell_vesely")
    top_component = study.components[study.components[share_key] > 0].nlargest(1, share_key)
    if len(top_component):
        subject = "that of the loads with a path" if has_rejected_loads(study) else "system unreliability"
        sentences.append(
            f"The largest contribution is from {format_component_titles(study, top_component)[0]}: "
            "without its failures, "
            f"{subject} would be {digits.format_percent(top_component[share_key].iloc[0])} lower."
        )
    return " ".join(sentences)

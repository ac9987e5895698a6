"""The headline figures, the conclusion and the assumptions of a plan's page."""

import math
from collections.abc import Iterator

from gridrel._core.text import format_count
from gridrel.grid.planning.result import InvestmentPlan
from gridrel.report import digits
from gridrel.report.views.blocks import Block, DefinitionList, Paragraph, Stat, Stats
from gridrel.report.views.built_in_share import append_built_in_share

# By key of the system figures: its label and unit.
METRICS = {
    "saidi": ("SAIDI", "hours per customer and year"),
    "saifi": ("SAIFI", "interruptions per customer and year"),
    "unreliability": ("Unreliability U_PS", "weighted by demand"),
    "energy_not_supplied_mwh": ("Energy not supplied", "MWh a year"),
    "cost_per_year": ("Cost of interruptions", "a year"),
}
_OBJECTIVE_KEYS = {"npv": "cost_per_year", "cost": "cost_per_year", "energy": "energy_not_supplied_mwh"}
_ANALYSES = {"interruptions": "the interruption study", "study": "the load-point study"}


def get_objective_key(plan: InvestmentPlan) -> str:
    """Return the key of the system figure that the plan lowers."""
    return _OBJECTIVE_KEYS.get(objective := str(plan.options.objective), objective)


def format_money(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < math.inf else digits.format_compact(value)


def format_money_estimate(value: float) -> str:
    """Format a calculated amount to four significant digits, without an exponent."""
    return format_money(float(f"{value:.4g}"))


def format_sampled_share(share: float) -> str:
    """Format a share of samples, which cannot show that an outcome is certain."""
    return digits.format_percent(min(share, 0.9999))


def build_blocks(plan: InvestmentPlan) -> list[Block]:
    stats = [Stat("Investment", format_money(plan.cost), format_count(len(plan.selection), "project"))]
    if not math.isnan(plan.net_present_value):
        stats.append(
            Stat("Net present value", format_money_estimate(plan.net_present_value), _format_period(plan))
        )
    for key in sorted(METRICS, key=lambda key: key != get_objective_key(plan)):
        before, after = plan.baseline.get(key), plan.planned.get(key)
        if before is not None and after is not None and not math.isnan(before):
            format_value = format_money_estimate if key == "cost_per_year" else digits.format_quantity
            note = append_built_in_share(METRICS[key][1], plan.baseline, key)
            stats.append(Stat(METRICS[key][0], f"{format_value(before)} → {format_value(after)}", note))
    is_unmet = plan.target_met is False or plan.interrupted
    return [Stats(stats), Paragraph(" ".join(_describe_plan(plan)), "caution" if is_unmet else "")]


def _format_period(plan: InvestmentPlan) -> str:
    horizon_years, rate = plan.options.horizon_years, f"{100 * plan.options.discount:g} %"
    return f"over {format_count(horizon_years, 'year')} at {rate}" if horizon_years else f"at {rate}"


def _describe_plan(plan: InvestmentPlan) -> Iterator[str]:
    options, candidates = plan.options, format_count(len(plan.candidates), "candidate")
    if plan.interrupted:
        yield "The search was interrupted, and this is the best plan found until then."
    if plan.target_met is not None:
        target = f"The target of {options.target:g}"
        yield (
            f"{target} is met." if plan.target_met else f"{target} is out of reach. This plan comes closest."
        )
    if not plan.selection and not plan.target_met and not plan.interrupted:
        outcome = "pays" if options.objective == "npv" else "improves the objective"
        has_budget = options.budget is not None or options.yearly_budget is not None
        yield f"Nothing is built, because no project {outcome}{' within the budget' * has_budget}."
    if plan.optimal:
        yield f"The plan is proven optimal among {candidates}."
    else:
        gap = (
            ""
            if math.isnan(plan.gap)
            else f" The optimality gap is at most {digits.format_percent(plan.gap)}."
        )
        yield f"The plan is the best found among {candidates}, and is not proven optimal.{gap}"
    if (probability := plan.robustness.get("probability_pays")) is not None and plan.selection:
        yield f"It pays with a probability of {format_sampled_share(probability)}."


def build_assumption_blocks(plan: InvestmentPlan) -> list[Block]:
    options, label = plan.options, METRICS[get_objective_key(plan)][0]
    label = label if label.isupper() else label[0].lower() + label[1:]
    objective = "the greatest net present value" if options.objective == "npv" else f"the least {label}"
    if options.target is not None:
        objective = f"the least cost at which {label} is at most {options.target:g}"
    fields = [("Objective", objective), ("Scored by", _ANALYSES[plan.analysis])]
    amounts = {
        "Budget": options.budget,
        "Yearly budget": options.yearly_budget,
        "Value of lost load per MWh": options.value_of_lost_load_per_mwh,
    }
    fields += [(name, format_money(amount)) for name, amount in amounts.items() if amount is not None]
    if options.growth:
        fields.append(("Growth of demand", f"{100 * options.growth:g} % a year"))
    fields.append(("Before → after", "full runs without and with all projects, at today's demand and ages"))
    return [DefinitionList(fields)]

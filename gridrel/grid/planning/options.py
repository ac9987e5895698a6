"""The options of an investment plan."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from gridrel._core.options import (
    NOT_NEGATIVE,
    POSITIVE,
    Options,
    Rule,
    create_integer_rule,
    declare_option,
    format_option,
)
from gridrel.grid import options as shared
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.study.options import StudyOptions

OBJECTIVES = ("npv", "saidi", "saifi", "energy", "cost", "unreliability")
ANALYSES = ("auto", "interruptions", "study")
_DEFAULT_HORIZON_YEARS = 20
_FRACTION_HINT = "0.02 or 2% for 2 % a year"


def _reuse_option(options_class: type[Options], name: str, **changes: Any) -> Any:
    """Declare a field like the field `name` of `options_class`. `changes` may hold another default."""
    original = options_class.__dataclass_fields__[name]
    return field(default=changes.get("default", original.default), metadata=original.metadata)


@dataclass(frozen=True, kw_only=True)
class _InvestmentOptions(Options):
    """The leading options. As the last base of `PlanOptions`, they come first in the help and in forms."""

    objective: str | None = declare_option(
        None,
        "npv maximises the net present value, and the others minimise an index. "
        "By default npv if interruptions have a cost, and otherwise saidi or energy.",
        choices=OBJECTIVES,
    )
    budget: float | None = declare_option(None, "The limit on total capital cost.", "COST", rule=NOT_NEGATIVE)
    yearly_budget: float | None = declare_option(
        None, "The limit on capital cost in each year of the horizon.", "COST", rule=NOT_NEGATIVE
    )
    target: float | None = declare_option(
        None, "Find the least cost at which the objective's index is at most this.", "X", rule=NOT_NEGATIVE
    )
    horizon_years: int | None = declare_option(
        None,
        "The years that count: 20, or 1 for an unpriced index with no growth or yearly budget.",
        "YEARS",
        flag="--horizon",
        rule=create_integer_rule(1, 100),
    )
    growth: float = declare_option(
        0.0,
        "The yearly growth of demand.",
        "RATE",
        rule=Rule(lambda x: -0.5 < x < 0.5, f"a fraction between -0.5 and 0.5: {_FRACTION_HINT}"),
    )
    discount: float = declare_option(
        0.05,
        "The yearly discount rate.",
        "RATE",
        rule=Rule(lambda x: 0 <= x < 1, f"a fraction of at least 0 and below 1: {_FRACTION_HINT}"),
    )
    max_projects: int | None = declare_option(
        None, "Build at most this many projects.", "N", rule=create_integer_rule(1, 100_000)
    )
    effort: float = declare_option(
        1.0, "A factor on the work done before a plan is accepted without proof.", "X", rule=POSITIVE
    )
    analysis: str = declare_option(
        "auto", "The analysis that scores a plan. auto chooses by the grid.", choices=ANALYSES
    )


@dataclass(frozen=True, kw_only=True)
class PlanOptions(ResponseOptions, _InvestmentOptions):
    """`gridrel.plan_investments` takes each of these as a keyword, and `gridrel plan` as a flag."""

    remote_minutes: float = _reuse_option(InterruptionOptions, "remote_minutes")
    load_scale: float = shared.declare_load_scale()
    check: str | None = _reuse_option(StudyOptions, "check", default=None)
    flow: str = _reuse_option(StudyOptions, "flow")
    controls: tuple[str, ...] = _reuse_option(StudyOptions, "controls")
    voltage_band: float | None = _reuse_option(StudyOptions, "voltage_band")
    q_limits: bool | None = _reuse_option(StudyOptions, "q_limits")
    max_order: int | None = _reuse_option(StudyOptions, "max_order")
    accuracy: float = _reuse_option(StudyOptions, "accuracy")
    value_of_lost_load_error_factor: float = declare_option(
        2.0,
        "The 95th percentile of the cost of interruptions over its median, for the robustness of the plan.",
        "X",
        rule=Rule(lambda x: 1 <= x <= 100, "from 1 to 100"),
    )
    samples: int = _reuse_option(InterruptionOptions, "samples")
    seed: int = _reuse_option(StudyOptions, "seed")

    def __post_init__(self) -> None:
        for name in ("growth", "discount"):
            with suppress(ValueError):
                if isinstance(text := getattr(self, name), str):
                    number = float(text.strip().removesuffix("%").replace(",", "."))
                    object.__setattr__(self, name, number / 100 if "%" in text else number)
        super().__post_init__()

    @property
    def year_count(self) -> int:
        spans_years = self.objective == "npv" or self.growth or self.yearly_budget is not None
        return self.horizon_years or (_DEFAULT_HORIZON_YEARS if spans_years else 1)

    def find_conflicts(self) -> Iterator[str]:
        if self.target is not None and self.objective in (None, "npv"):
            yield (
                f"{format_option('target')} needs the index that it limits. "
                f"Add {format_option('objective', 'saidi')} or another index."
            )
        if self.objective == "unreliability" and self.analysis == "interruptions":
            yield f"{format_option('objective', self.objective)} needs {format_option('analysis', 'study')}."

    def to_interruption_options(self) -> InterruptionOptions:
        """Return the options of an interruption study that scores one plan, without sampling."""
        return InterruptionOptions(
            **self._select_values(ResponseOptions), load_scale=self.load_scale, samples=0
        )

    def to_study_options(self) -> StudyOptions:
        """Return the options of a load-point study that scores one plan."""
        values = self._select_values(StudyOptions)
        for name in ("samples", "effort"):
            values.pop(name, None)
        return StudyOptions(**values)

    def _select_values(self, options_class: type[Options]) -> dict[str, Any]:
        """Return the changed values of the options that `options_class` has too."""
        names = self.get_changed_names()
        return {name: getattr(self, name) for name in options_class.get_declarations() if name in names}

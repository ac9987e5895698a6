"""The options of a load-point study."""

from dataclasses import dataclass

from gridrel._core.options import (
    COUNT,
    POSITIVE,
    PROBABILITY,
    Options,
    Rule,
    create_integer_rule,
    declare_option,
)
from gridrel.grid import options as shared
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.response.options import ASSUMPTIONS, ResponseOptions
from gridrel.grid.study.registry import METHODS_BY_CHECK

METHODS = ("exact", "rare-event", "mcub")
DEFAULT_MAX_ORDER = 3
# By default, samples times events and loads is at most this, within the range of sample counts.
_DEFAULT_SAMPLED_VALUES, _MIN_DEFAULT_SAMPLES, _MAX_DEFAULT_SAMPLES = 30_000_000, 1_000, 10_000


@dataclass(frozen=True, kw_only=True)
class _MethodOptions(Options):
    """The leading options. As the last base of `StudyOptions`, they come first in the help and in forms."""

    check: str = declare_option(
        "base", "The flow check, which decides what counts as supply.", choices=METHODS_BY_CHECK.keys()
    )
    method: str = declare_option("exact", "How U and the ranking are computed.", choices=METHODS)
    tolerance: float = declare_option(
        1e-4,
        "The relative distance allowed between a load's bounds.",
        "T",
        rule=Rule(lambda x: 0 <= x < 1, "at least 0 and below 1"),
    )
    effort: float = declare_option(
        1.0, "A factor on the work done before wider bounds are accepted.", "X", rule=POSITIVE
    )
    max_order: int | None = declare_option(
        None,
        "Keep cut sets of at most this many events: 3, or all on a tiny grid.",
        "N",
        rule=create_integer_rule(1, 1000),
    )
    cutoff: float = declare_option(0.0, "Keep cut sets at least this probable.", "P", rule=PROBABILITY)
    mission_time_hours: float | None = declare_option(
        None,
        "Use the probability of failing within this time, with no repair.",
        "HOURS",
        flag="--mission-time",
        rule=POSITIVE,
    )
    strict_limits: bool = declare_option(
        False, "Give U = 1 to a load that the intact grid supplies only outside its limits."
    )
    switching: bool = declare_option(
        True,
        "Count protection zones and restoration, where the grid marks switchgear and failures have repair "
        "times.",
        flag="--switching/--no-switching",
    )
    assume: tuple[str, ...] = declare_option(
        (), ResponseOptions.get_declarations()["assume"].help, choices=ASSUMPTIONS
    )


@dataclass(frozen=True, kw_only=True)
class StudyOptions(CurtailmentOptions, _MethodOptions):
    """`gridrel.run_study` takes each of these as a keyword, and `gridrel study` as a flag."""

    # The default of None is resolved in `__post_init__`.
    q_limits: bool = shared.declare_q_limits(
        None, help="Enforce reactive limits, pooled for each bus. Outage states do so by default."
    )
    ranking: bool = declare_option(
        True, "Rank the components under the contingency check.", flag="--ranking/--no-ranking"
    )
    accuracy: float = shared.declare_accuracy(
        0.01, "The relative half-width of the 95 % interval at which sampling of outage states stops."
    )
    load_scale: float = shared.declare_load_scale()
    per_series: bool = declare_option(
        False, "Give figures for the length of the time series, not for a year."
    )
    switching_hours: float = shared.declare_switching_hours(
        help="From a fault until a switch is operated, for switches with no time of their own."
    )
    false_trip_hours: float | None = shared.declare_false_trip_hours()
    value_of_lost_load_per_mwh: float | None = shared.declare_value_of_lost_load(
        "Adds the cost of energy not supplied."
    )
    samples: int | None = declare_option(
        None,
        "Samples for uncertainty: 10,000, or down to 1,000 on a large grid.",
        "N",
        rule=create_integer_rule(100, 10_000_000),
    )
    seed: int = shared.declare_seed("The seed of whatever is sampled.")
    reruns: int | None = declare_option(
        None, "Confirm this many of the best reinforcements by solving again.", "N", rule=COUNT
    )

    def __post_init__(self) -> None:
        if self.q_limits is None:
            object.__setattr__(self, "q_limits", self.check == "contingency")
        super().__post_init__()

    def get_changed_names(self) -> list[str]:
        has_default_q_limits = self.q_limits == (self.check == "contingency")
        return [
            name for name in super().get_changed_names() if not (name == "q_limits" and has_default_q_limits)
        ]

    @property
    def order_limit(self) -> int:
        return self.max_order or DEFAULT_MAX_ORDER

    def get_sample_count(self, values_per_sample: int) -> int:
        affordable = round(_DEFAULT_SAMPLED_VALUES // values_per_sample, -2)
        return self.samples or min(max(affordable, _MIN_DEFAULT_SAMPLES), _MAX_DEFAULT_SAMPLES)

    def get_displayed_order_count(self, max_found_order: int) -> int:
        return self.max_order or max(max_found_order, DEFAULT_MAX_ORDER)

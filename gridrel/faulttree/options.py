"""Options of a fault tree analysis. The module has few imports, so the command line can read the defaults."""

from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from gridrel._core.options import (
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Options,
    Rule,
    create_integer_rule,
    declare_option,
)

LIST_LIMIT = 1000
SUMMARY_SET_COUNT = 10
NODE_LIMIT = 30_000_000
SAMPLES = 10_000
SEED = 0
# Trees with at most this many events get path sets, prime implicants and formulas by default.
SMALL_TREE_MAX_EVENTS = 12

_SAMPLE_COUNT = Rule(
    lambda x: x == 0 or (isinstance(x, Integral) and 100 <= int(x) <= 100_000_000),
    "0, or a whole number from 100 to 100,000,000",
)
_ERROR_FACTOR = Rule(lambda x: 1 <= x <= 1000, "an error factor from 1 to 1000")


def declare_node_limit() -> Any:
    return declare_option(
        NODE_LIMIT,
        "Past this many nodes of a decision diagram, give bounds.",
        "N",
        rule=create_integer_rule(1000, 10**9),
    )


@dataclass(frozen=True, kw_only=True)
class FaultTreeOptions(Options):
    """The options of `analyze_fault_tree` and of `gridrel fault-tree`."""

    mission_time_hours: float | None = declare_option(
        None,
        "Replaces the model's. A tree with rates needs one of them.",
        "HOURS",
        flag="--mission-time",
        rule=NOT_NEGATIVE,
    )
    time_step_hours: float | None = declare_option(
        None,
        "The step of the probability against time. By default 200 steps, and each test.",
        "HOURS",
        flag="--time-step",
        rule=POSITIVE,
    )
    max_order: int | None = declare_option(
        None, "Keep cut sets of at most this many events.", "N", rule=create_integer_rule(1, 10**9)
    )
    cutoff: float = declare_option(0.0, "Keep cut sets at least this probable.", "P", rule=PROBABILITY)
    list_limit: int | None = declare_option(
        None,
        f"List this many of the most probable sets: {LIST_LIMIT}, or {SUMMARY_SET_COUNT} in a summary.",
        "N",
        flag="--list",
        rule=create_integer_rule(0, 10**7),
    )
    path_sets: bool = declare_option(False, "Find the minimal path sets.")
    prime_implicants: bool = declare_option(False, "Find the prime implicants.")
    formulas: bool = declare_option(False, "Give the structure function and a disjoint sum of products.")
    samples: int = declare_option(SAMPLES, "Samples of the uncertain values, or 0.", "N", rule=_SAMPLE_COUNT)
    seed: int = declare_option(SEED, "The seed of the samples.", "N", rule=create_integer_rule(0, 2**63))
    error_factors: tuple[float, ...] = declare_option(
        (), "Sweep the exact mean and variance over these error factors.", "F,F,...", rule=_ERROR_FACTOR
    )
    node_limit: int = declare_node_limit()
    keep_flags: bool = declare_option(
        False, "Keep events of probability 0 or 1 in the cut sets and the importance, even in a large tree."
    )

    def __post_init__(self) -> None:
        error_factors: object = self.error_factors
        if isinstance(error_factors, str):
            with suppress(ValueError):
                object.__setattr__(
                    self, "error_factors", tuple(map(float, error_factors.replace(",", " ").split()))
                )
        else:
            object.__setattr__(self, "error_factors", tuple(self.error_factors))
        super().__post_init__()

    @property
    def summary_set_count(self) -> int:
        return SUMMARY_SET_COUNT if self.list_limit is None else self.list_limit

    @property
    def max_listed_sets(self) -> int:
        return LIST_LIMIT if self.list_limit is None else self.list_limit

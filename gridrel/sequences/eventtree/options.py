"""Options of an event tree's analysis. The module has few imports, so the command line can read them."""

from dataclasses import dataclass

from gridrel._core.options import PROBABILITY, Options, Rule, create_integer_rule, declare_option
from gridrel.faulttree.options import SAMPLES, declare_node_limit

_SAMPLES = create_integer_rule(100, 10**8)


@dataclass(frozen=True, kw_only=True)
class EventTreeOptions(Options):
    list_paths: bool | None = declare_option(
        None, "List every path, or none. By default, when they are few.", flag="--paths/--no-paths"
    )
    cut_sets: bool = declare_option(False, "Find cut sets in a tree that has no fault tree too.")
    max_order: int | None = declare_option(
        None, "Keep cut sets of at most this many events.", "N", rule=create_integer_rule(1, 10**9)
    )
    cutoff: float = declare_option(0.0, "Keep cut sets at least this probable.", "P", rule=PROBABILITY)
    importance: bool = declare_option(False, "Rank the failures by their importance for each outcome.")
    samples: int = declare_option(
        SAMPLES,
        "Draws of the uncertain values, for percentiles. 0 gives only the exact figures.",
        "N",
        rule=Rule(lambda x: x == 0 or _SAMPLES.is_satisfied(x), f"0, or {_SAMPLES.requirement}"),
    )
    seed: int = declare_option(0, "The seed of those draws.", "N", rule=create_integer_rule(0, 2**63))
    node_limit: int = declare_node_limit()
    keep_flags: bool = declare_option(
        False, "Keep events of probability 0 or 1 in the cut sets and the importance, even in a large model."
    )

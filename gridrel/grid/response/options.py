"""The options of fault clearing, isolation and restoration."""

from dataclasses import dataclass

from gridrel._core.options import NOT_NEGATIVE, Options, Rule, create_integer_rule, declare_option
from gridrel.grid import options as shared

TRANSFERS = ("ac", "unlimited", "none")
ASSUMPTIONS = ("breakers", "disconnectors", "ties", "complete")


@dataclass(frozen=True, kw_only=True)
class ResponseOptions(Options):
    transfer: str = declare_option(
        "ac",
        "How much load ties take: what an AC load flow accepts, all, or none. Only ac checks for overloads.",
        choices=TRANSFERS,
    )
    switching_hours: float = shared.declare_switching_hours(
        help="From a fault until a switch is operated, for switches with no time of their own.",
        rule=NOT_NEGATIVE,
    )
    momentary_minutes: float = declare_option(
        5.0, "Interruptions up to this long are momentary.", "M", rule=NOT_NEGATIVE
    )
    order: int | None = declare_option(
        None,
        "2 counts all failures during the repair of another, and 1 none. "
        "By default they count if they change a load's result by more than 1 %.",
        "1|2",
        rule=create_integer_rule(1, 2),
    )
    assume: tuple[str, ...] = declare_option(
        (),
        "Add what the grid lacks: breakers on every meshed branch, disconnectors on every line, or ties for "
        "the lines out of service. complete omits the default breakers and fuses.",
        choices=ASSUMPTIONS,
    )
    islanding: bool = declare_option(
        True,
        "Let dispatchable generators and batteries whose grid_forming is blank supply an island.",
        flag="--islanding/--no-islanding",
    )
    min_vm_pu: float | None = declare_option(
        None,
        "The lowest voltage after a transfer, in place of each bus's own or the standard's.",
        "PU",
        flag="--min-voltage",
        rule=Rule(lambda x: 0 <= x < 1.5, "in per unit, such as 0.95"),
    )
    max_loading_percent: float | None = shared.declare_max_loading(
        help="The highest loading after a transfer, in place of each branch's own or 100."
    )
    value_of_lost_load_per_mwh: float | None = shared.declare_value_of_lost_load(
        "The cost of energy not supplied, for loads with no damage function."
    )
    false_trip_hours: float | None = shared.declare_false_trip_hours(
        help="How long a false trip keeps its breakers open, in place of their switching time."
    )

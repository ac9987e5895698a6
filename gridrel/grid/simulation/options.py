"""The options of a simulation."""

from collections.abc import Iterator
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
from gridrel.grid.response.options import TRANSFERS, ResponseOptions

DEFAULT_ACCURACY = 0.02
MAX_YEARS = 10_000_000
_RESPONSE_OPTIONS = (
    "transfer", "switching_hours", "momentary_minutes", "assume", "min_vm_pu", "false_trip_hours",
    "max_loading_percent",
)  # fmt: skip


def _declare_response_option(name: str) -> Any:
    """Declare the option `name` as the fault response does."""
    declared = ResponseOptions.__dataclass_fields__[name]
    return field(default=declared.default, metadata=declared.metadata)


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(Options):
    """`gridrel.run_simulation` takes each of these as a keyword, and `gridrel simulate` as a flag."""

    flow: str = declare_option("dc", "The network: a DC load flow, or one node.", choices=("dc", "none"))
    years: int | None = declare_option(
        None, "Stop after this many years.", "N", rule=create_integer_rule(2, MAX_YEARS)
    )
    accuracy: float | None = shared.declare_accuracy(
        None,
        "Stop when the 95 % interval of EENS is within this share of it: "
        f"{DEFAULT_ACCURACY}, if no years are "
        "given.",
    )
    seed: int = shared.declare_seed("The seed of the outages. Designs with the same seed see the same ones.")
    load_scale: float = shared.declare_load_scale()
    load_uncertainty_percent: float = declare_option(
        0.0,
        "The standard deviation of the load forecast, drawn once a year in seven steps.",
        "PERCENT",
        flag="--load-uncertainty",
        rule=Rule(lambda x: 0 <= x <= 30, "from 0 to 30 per cent"),
    )
    step_hours: float | None = declare_option(
        None,
        "The time between the rows of series that have no times: 1.",
        "HOURS",
        flag="--step",
        rule=POSITIVE,
    )
    per_series: bool = declare_option(False, "Give figures for the length of the series, not for a year.")
    clock: str = declare_option(
        "continuous",
        "Whether outages begin and end at any time, or only between steps.",
        choices=("continuous", "steps"),
    )
    max_loading_percent: float | None = shared.declare_max_loading()
    strict_limits: bool = declare_option(
        False, "Shed the load that overloads a radial branch with nothing out, in a grid with switchgear too."
    )
    transfer: str = declare_option(
        "ac",
        "How much load ties take: what an AC load flow accepts, all, or none.",
        choices=TRANSFERS,
    )
    switching_hours: float = _declare_response_option("switching_hours")
    momentary_minutes: float = declare_option(
        5.0, "Interruptions by faults up to this long count in no index.", "M", rule=NOT_NEGATIVE
    )
    assume: tuple[str, ...] = _declare_response_option("assume")
    min_vm_pu: float | None = _declare_response_option("min_vm_pu")
    false_trip_hours: float | None = _declare_response_option("false_trip_hours")
    estimator: str = declare_option(
        "auto",
        "Plain means, or control variates whose expectations are exact: those, with a network.",
        choices=("auto", "plain", "control-variate"),
    )
    elcc: str | None = declare_option(
        None, "Find the capacity credit of these units, as in storage:0,sgen:1+sgen:2.", "ELEMENT,..."
    )
    elcc_metric: str = declare_option(
        "eens", "The index that a capacity credit holds equal.", choices=("eens", "lole")
    )
    event: int = declare_option(
        1,
        "Follow this shortage event hour by hour. 1 is the largest.",
        "N",
        rule=create_integer_rule(1, 1000),
    )

    @property
    def target_accuracy(self) -> float | None:
        return DEFAULT_ACCURACY if self.accuracy is None and self.years is None else self.accuracy

    @property
    def uses_control_variate(self) -> bool:
        return self.estimator == "control-variate" or (self.estimator == "auto" and self.flow == "dc")

    @property
    def response_options(self) -> ResponseOptions:
        return ResponseOptions(**{name: getattr(self, name) for name in _RESPONSE_OPTIONS})

    def iter_unused_messages(self, *, has_protection: bool) -> Iterator[str]:
        """Yield a message for each option that is set and has no effect."""
        without_network = self.flow == "none" and f"with {format_option('flow', 'none')}"
        reasons = dict.fromkeys((*_RESPONSE_OPTIONS, "strict_limits"), without_network) | {
            "protection": has_protection and without_network,
            "false_trip_hours": without_network
            or (not has_protection and f"without {format_option('protection')}"),
            "elcc_metric": not self.elcc and f"without {format_option('elcc')}",
        }
        for name in (*self.get_changed_names(), "protection"):
            if reasons.get(name):
                yield f"{format_option(name)} has no effect {reasons[name]}."

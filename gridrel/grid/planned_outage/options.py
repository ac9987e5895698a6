"""The options of a planned outage."""

from dataclasses import dataclass

from gridrel._core.options import POSITIVE, Options, declare_option


@dataclass(frozen=True, kw_only=True)
class VariantOptions(Options):
    """The elements that change state. Every grid command has these options."""

    out_of_service: tuple[str, ...] = declare_option(
        (),
        "Take these out for planned work, as in line:4,gen:2, and compare with the intact grid.",
        "KEY,...",
    )
    in_service: tuple[str, ...] = declare_option(
        (), "Close these switches, or connect these branches, during that work.", "KEY,..."
    )


@dataclass(frozen=True, kw_only=True)
class PlannedOutageOptions(VariantOptions):
    """The options of an analysis that takes a load series."""

    outage_hours: float | None = declare_option(
        None,
        "The duration of that work. Gives the added risk for each week of the load series.",
        "HOURS",
        rule=POSITIVE,
    )

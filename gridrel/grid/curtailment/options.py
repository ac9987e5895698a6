"""The options of the network model in which the least curtailment is found."""

from dataclasses import dataclass

from gridrel._core.options import Options, declare_option
from gridrel.grid import options as shared

FLOWS = ("ac", "dc", "none")
CONTROLS = ("voltage", "taps", "shunts")


@dataclass(frozen=True, kw_only=True)
class CurtailmentOptions(Options):
    flow: str = declare_option("ac", "The network model of the contingency check.", choices=FLOWS)
    controls: tuple[str, ...] = declare_option(
        CONTROLS,
        "What may move before load is shed, under the contingency check: any of these, or none.",
        choices=CONTROLS,
    )
    voltage_band: float | None = shared.declare_voltage_band()
    max_loading_percent: float | None = shared.declare_max_loading()
    q_limits: bool = shared.declare_q_limits(True)

    def get_outage_rating(self) -> str:
        """Return the rating that limits the branches after an outage and its corrective actions."""
        return "emergency"

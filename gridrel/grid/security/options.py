"""The options of an N-1 security analysis."""

from dataclasses import dataclass

from gridrel._core.options import POSITIVE, declare_option
from gridrel.grid import options as shared
from gridrel.grid.outage_state.options import StateOptions


@dataclass(frozen=True, kw_only=True)
class SecurityOptions(StateOptions):
    """`gridrel.run_security_analysis` takes each of these as a keyword, and `gridrel n-1` as a flag."""

    q_limits: bool | None = shared.declare_q_limits(  # type: ignore[assignment]
        None, help="Enforce reactive limits, pooled for each bus. By default only corrective action does."
    )
    rating: str = declare_option(
        "normal",
        "The rating that limits a branch after an outage. short-term holds until corrective action, and "
        "emergency after it.",
        choices=("normal", "emergency", "short-term"),
    )
    correction: bool = declare_option(
        True,
        "Find the corrective action and the load shed. Without it only the load flows are solved.",
        flag="--correction/--no-correction",
    )
    effort: float = declare_option(
        1.0, "A factor on the work spent on corrective actions on a large grid.", "X", rule=POSITIVE
    )

    def get_outage_rating(self) -> str:
        return "normal" if self.rating == "normal" else "emergency"

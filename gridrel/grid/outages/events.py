"""The independent basic events of a grid, and the components that each event makes unavailable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.outages.inputs import FailureInputs

# The per-event array fields of `Events`, with their default values.
EVENT_COLUMNS: dict[str, Any] = {
    "probability": np.nan,
    "rate_per_year": np.nan,
    "repair_hours": np.nan,
    "passive_rate_per_year": 0.0,
    "temporary_rate_per_year": 0.0,
    "error_factor": np.nan,
    "median": np.nan,
    "is_default": False,
    "cost": np.nan,
    **dict.fromkeys(("gamma_shape", "uncertainty_group"), np.nan),
    **dict.fromkeys(("weibull_shape", "weibull_scale_years", "age_years"), np.nan),
}


@dataclass(frozen=True, kw_only=True)
class Events:
    """Basic events as parallel arrays. Event k is the independent failure of component k of the topology.

    Common-cause groups, protection failures and false trips follow the components, in that order.

    A permanent failure requires a repair. It is active if it is a short circuit, which protection must clear,
    and passive if it removes only the component itself. A temporary fault is cleared by reclosing.
    """

    names: tuple[str, ...]
    # The indices of the components that each event makes unavailable.
    members: tuple[tuple[int, ...], ...]
    # Excludes the fraction that a beta factor moves to its group. With an error factor, this is the median.
    probability: NDArray[np.float64]
    # Active and passive permanent failures per year in service; NaN if only a probability is known.
    rate_per_year: NDArray[np.float64]
    # The mean time to repair; NaN where it is not known.
    repair_hours: NDArray[np.float64]
    # The part of `rate_per_year` that is passive.
    passive_rate_per_year: NDArray[np.float64]
    # Not included in `rate_per_year` or `probability`.
    temporary_rate_per_year: NDArray[np.float64]
    # NaN if the probability has no uncertainty.
    error_factor: NDArray[np.float64]
    # The lognormal median if it differs from `probability`, as for a protection scheme; otherwise NaN.
    median: NDArray[np.float64]
    # True if the values are built-in defaults, or a beta fraction of them.
    is_default: NDArray[np.bool_]
    # The cost of one additional such component; NaN if unspecified.
    cost: NDArray[np.float64]
    # The shape of a gamma distribution whose mean is `rate_per_year`, or NaN. Events with equal values in
    # both arrays share one draw: see `find_uncertainty_groups`.
    gamma_shape: NDArray[np.float64]
    uncertainty_group: NDArray[np.float64]
    # The active rate is the hazard of this Weibull distribution at `age_years`. NaN for a constant rate.
    weibull_shape: NDArray[np.float64]
    weibull_scale_years: NDArray[np.float64]
    age_years: NDArray[np.float64]
    warnings: tuple[str, ...] = ()
    # The component events before the beta factors were applied; None without common-cause groups.
    ungrouped: Events | None = None
    # Failures of elements that are not components of the topology, such as a line's breaker. They have no
    # members. See `extra_tables` in `resolve_failures`.
    non_component_events: Events | None = None
    # What the events were resolved from, to resolve them again for a net with more elements.
    inputs: FailureInputs | None = None

    @cached_property
    def index_by_name(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @property
    def active_rate_per_year(self) -> NDArray[np.float64]:
        return np.maximum(self.rate_per_year - self.passive_rate_per_year, 0.0)

    @property
    def is_uncertain(self) -> NDArray[np.bool_]:
        return (self.error_factor > 1) | (self.gamma_shape > 0)

    def append_events(
        self, names: Sequence[str], members: Sequence[tuple[int, ...]], **columns: ArrayLike
    ) -> Events:
        """Return a copy with additional events. Columns missing from `columns` take their default values."""
        new_columns = EVENT_COLUMNS | columns
        concatenated: dict[str, Any] = {
            name: np.append(getattr(self, name), np.broadcast_to(values, len(names)))
            for name, values in new_columns.items()
        }
        return replace(self, names=(*self.names, *names), members=(*self.members, *members), **concatenated)

    def generate_temporary_fault_warnings(self) -> Iterator[CodedWarning]:
        """Yield the warning about temporary faults, for analyses that count only permanent outages."""
        if names := [self.names[index] for index in np.flatnonzero(self.temporary_rate_per_year > 0)]:
            message = (
                f"The temporary faults of {format_name_list(names)} are left out, "
                "because they need no repair. "
                "The interruption study counts them."
            )
            yield CodedWarning("temporary_faults_unused", message, names)

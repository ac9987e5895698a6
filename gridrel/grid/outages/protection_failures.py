"""The data behind protection failures on a grid: fault rates, the schemes' uncertainty, and warnings."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gridrel._core.text import format_name_list
from gridrel._core.units import Z_ERROR_FACTOR
from gridrel.errors import CodedWarning
from gridrel.grid.network.topology import Topology
from gridrel.grid.outages.events import Events
from gridrel.protection.dependability import (
    DependabilitySolver,
    compute_failure_to_clear,
    iter_dependability_warnings,
)
from gridrel.protection.model import Scheme
from gridrel.protection.security import iter_security_warnings
from gridrel.protection.uncertainty import analyze_averaged_uncertainty

_FALLBACK_SAMPLE_COUNT = 200_000


def generate_scheme_warnings(
    schemes: Iterable[Scheme], *, with_uncertainty: bool = True
) -> Iterator[CodedWarning]:
    """Yield the warnings of each distinct scheme, prefixed with its name, and those for unused data."""
    for scheme in {id(item): item for item in schemes}.values():
        for warning in (*iter_dependability_warnings(scheme), *iter_security_warnings(scheme)):
            yield CodedWarning(warning.code, f"Scheme {scheme.name!r}: {warning}", warning.elements)
        if not with_uncertainty and any((device.error_factor or 1) > 1 for device in scheme.devices):
            message = f"The error factors of scheme {scheme.name!r} are not used: results use the medians."
            yield CodedWarning("scheme_error_factors_unused", message)


def fit_lognormal(scheme: Scheme, warnings: list[str]) -> tuple[float, float]:
    """Fit a lognormal to the mean and variance of failure to clear.

    Return its median as a multiple of the point value, and its error factor. Without uncertainty, NaN.
    """
    uncertainty = analyze_averaged_uncertainty(
        DependabilitySolver(scheme.circuit), _FALLBACK_SAMPLE_COUNT, 0, [], unless_exact=True
    )
    if uncertainty is None:
        return math.nan, math.nan
    mean, variance = uncertainty.mean, uncertainty.variance
    if uncertainty.sampled:
        mean, variance = uncertainty.sampled.mean.value, uncertainty.sampled.variance.value
        message = (
            f"The mean and variance of scheme {scheme.name!r} come from "
            f"{uncertainty.sampled.samples:,} samples. "
            "The bounds of the loads' means and variances leave out that sampling error."
        )
        warnings.append(CodedWarning("scheme_uncertainty_sampled", message))
    if not mean or not variance:
        return math.nan, math.nan
    sigma_squared = math.log1p(variance / mean / mean)
    median = mean * math.exp(-sigma_squared / 2)
    return median / compute_failure_to_clear(scheme), math.exp(Z_ERROR_FACTOR * math.sqrt(sigma_squared))


def calculate_fault_rates(topology: Topology, events: Events) -> NDArray[np.float64]:
    """Return each component's rate of active, temporary and common-cause faults, which protection clears."""
    component_count = len(topology.components)
    event_rates = events.active_rate_per_year + events.temporary_rate_per_year
    rate = event_rates[:component_count].copy()
    for members, common_rate in zip(
        events.members[component_count:], event_rates[component_count:].tolist(), strict=True
    ):
        if common_rate > 0:
            rate[list(members)] += common_rate
    return rate


def generate_rate_warnings(
    topology: Topology, events: Events, branches: Sequence[int], rate: NDArray[np.float64]
) -> Iterator[str]:
    """Yield warnings for protected branches whose fault rate is missing or built-in."""
    is_protected = np.zeros(len(rate), bool)
    is_protected[branches] = True
    names_without_rate = [topology.names[index] for index in np.flatnonzero(is_protected & np.isnan(rate))]
    if names_without_rate:
        message = (
            f"Failures of protection are left out for {len(names_without_rate):,} of {len(branches):,} "
            f"branches, which have no failure rate: {format_name_list(names_without_rate)}. "
            "Give them a rate, or "
            "repair_hours beside the probability."
        )
        yield CodedWarning("protected_branches_without_rate", message, names_without_rate)
    has_rate = is_protected & ~np.isnan(rate)
    groups = [
        events.names[index]
        for index in range(len(rate), len(events.names))
        if math.isnan(events.rate_per_year[index]) and has_rate[list(events.members[index])].any()
    ]
    if groups:
        message = (
            f"Faults by {format_name_list(groups)} have no rate, so failures to clear them are left out."
        )
        yield CodedWarning("common_cause_faults_without_rate", message, groups)
    uses_defaults = has_rate & (rate > 0) & events.is_default[: len(rate)]
    if names_with_defaults := [topology.names[index] for index in np.flatnonzero(uses_defaults)]:
        message = (
            "Failures of protection rest on built-in fault rates for "
            f"{len(names_with_defaults):,} of the branches."
        )
        yield CodedWarning("protection_on_default_rates", message, names_with_defaults)

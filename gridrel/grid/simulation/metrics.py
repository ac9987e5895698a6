"""The indices of the system, of each load and of each component, and their distribution over the years."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import (
    Bounded,
    calculate_proportion_interval,
    calculate_quantile_interval,
    calculate_rank_bounds,
)
from gridrel.grid.network.loads import get_load_key, read_load_column
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.simulation.engine.calendar import calculate_total_power
from gridrel.grid.simulation.engine.capacity_credit import CapacityCredit
from gridrel.grid.simulation.engine.intervals import (
    CONFIDENCE,
    ZERO_COUNT_UPPER_BOUND,
    Estimate,
    Estimator,
    add_confidence_interval,
)
from gridrel.grid.simulation.engine.sampling import Sample
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.solver.recorders import HOURS_PER_DAY, LOAD_METRIC_COUNT
from gridrel.grid.simulation.engine.system import System

MAIN_METRICS = {"lole_hours": Metric.LOLE_HOURS, "eens_mwh": Metric.EENS, "lolf_per_year": Metric.LOLF}
CUSTOMER_METRICS = {"saifi": Metric.SAIFI, "saidi": Metric.SAIDI}
# Those that a result has for each year.
YEARLY_METRICS = {**MAIN_METRICS, **CUSTOMER_METRICS}
_METRICS = {**MAIN_METRICS, "lole_days": Metric.LOLE_DAYS}
_PERCENTILES = (50, 90, 95, 99)
_TAIL_FRACTION = 0.05
NO_OUTAGE = "no outage"


def get_reporting_factor(metric: Metric, system: System) -> float:
    """Return the factor from a sample's `metric` to hours, MWh or a count in the reporting period."""
    sample_count = system.reporting_hours / system.timeline.hours
    if metric in (Metric.LOLE_DAYS, Metric.DAILY_PEAKS) and sample_count > 1 == system.timeline.repeat_count:
        # A series of part of a day still stands for the whole of each day that it touches.
        return system.reporting_hours / HOURS_PER_DAY / (len(system.calendar.midnights) + 1)
    return sample_count * get_sample_factor(metric, system)


def get_sample_factor(metric: Metric, system: System) -> float:
    """Return the factor from a sample's `metric` to hours, MWh or a count in that sample."""
    return system.base_mw if metric == Metric.EENS else 1.0


def flatten_bounds(key: str, estimate: Bounded, factor: float = 1.0) -> dict[str, Any]:
    """Return `estimate` times `factor` under `key`, `key_lower` and `key_upper`."""
    return {
        key + suffix: value * factor for suffix, value in zip(("", "_lower", "_upper"), estimate, strict=True)
    }


def calculate_system_metrics(system: System, sample: Sample) -> dict[str, Any]:
    """Calculate the system's indices with their confidence intervals."""
    metrics: dict[str, Any] = {}
    for key, metric in {**_METRICS, **CUSTOMER_METRICS, "lole_days_daily_peak": Metric.DAILY_PEAKS}.items():
        metrics |= flatten_bounds(key, sample.calculate_mean(metric), get_reporting_factor(metric, system))
    loss_fraction, sample_hours = sample.loss_years / len(sample), system.timeline.hours
    bounds = (
        (loss_fraction, loss_fraction)
        if sample.design.is_deterministic
        else calculate_proportion_interval(sample.loss_years, len(sample), CONFIDENCE)
    )
    demand_mw = calculate_total_power(system.calendar, system.equipment.demands) * system.base_mw
    energy_mwh = float(demand_mw.mean()) * sample_hours
    metrics |= flatten_bounds("mean_duration_hours", _estimate_ratio(sample, Metric.LOLE_HOURS, Metric.LOLF))
    metrics |= flatten_bounds("caidi", _estimate_ratio(sample, Metric.SAIDI, Metric.SAIFI))
    metrics |= flatten_bounds("share_of_years_with_loss", Bounded(loss_fraction, *bounds))
    metrics |= flatten_bounds("lolp", sample.calculate_mean(Metric.LOLE_HOURS), 1 / sample_hours)
    metrics |= flatten_bounds("edns_mw", sample.calculate_mean(Metric.EENS), system.base_mw / sample_hours)
    metrics |= flatten_bounds(
        "eens_ppm", sample.calculate_mean(Metric.EENS), 1e6 * system.base_mw / energy_mwh
    )
    metrics |= {
        "asai": 1 - metrics["saidi"] / system.reporting_hours,
        "customers": np.sum(system.customers * ~system.equipment.is_unsupplied),
        "demand_mw": demand_mw.max(),
        "demand_mwh": demand_mw.mean() * system.reporting_hours,
        "hours_per_year": system.reporting_hours,
        "sample_hours": sample_hours,
    }
    metrics = {key: float(value) for key, value in metrics.items()}
    for key, metric in _METRICS.items():
        total = sample.years[:, metric].sum()
        metrics[f"{key}_built_in_share"] = min(float(sample.built_in[metric] / total), 1.0) if total else None
    return metrics


def _estimate_ratio(sample: Sample, numerator: Metric, denominator: Metric) -> Bounded:
    """Return the ratio of two means, with its interval by the delta method."""
    hours, count = sample.estimate_metric(numerator), sample.estimate_metric(denominator)
    if not count.value > 0:
        return Bounded(math.nan, math.nan, math.nan)
    ratio = hours.value / count.value
    if sample.loss_years < 2:
        return Bounded(ratio, 0.0, math.inf)
    return add_confidence_interval(Estimate(ratio, (hours.errors - ratio * count.errors) / count.value))


def build_load_table(system: System, sample: Sample, naming: Naming) -> pd.DataFrame:
    """Build the table of each load's indices, confidence intervals and rank bounds."""
    loads, demands = system.case.topology.loads, system.equipment.demands
    is_unsupplied, first_order = system.equipment.is_unsupplied, sample.design.first_order
    buses = read_load_column(system.case.net, loads, "bus").astype(np.int64).tolist()
    columns: dict[str, Any] = {
        "load": [load.row for load in loads],
        "element": [load.element for load in loads],
        "name": [load.label for load in loads],
        "bus": buses,
        "bus_name": [naming.get_bus_name(bus) for bus in buses],
        "customers": system.customers,
        "p_mw": np.where(
            is_unsupplied, [load.p_mw for load in loads], demands.size[: len(loads)] * system.base_mw
        ),
        "status": np.where(is_unsupplied, NORMALLY_UNSUPPLIED, "ok").astype(object),
    }
    identity, loss_years = np.eye(LOAD_METRIC_COUNT), sample.loads.by_control[:, -1, 0]
    for key, metric in _METRICS.items():
        if first_order and metric != Metric.LOLE_DAYS:
            sums = sample.estimator.estimate_from_sums(sample.loads, identity[metric], is_signed=True)
            severity = {
                Metric.LOLE_HOURS: first_order.severity_hours,
                Metric.EENS: first_order.severity_hours * first_order.mean_power,
            }.get(metric, 1.0)
            mean = _add_first_order(sample, metric, *sums, first_order.loads[:, metric], severity)
        else:
            sums = sample.estimator.estimate_from_sums(
                sample.loads, identity[metric], _calculate_bus_outage_cumulants(sample, metric)
            )
            mean = _build_bounded_means(sample, metric, *sums, loss_years)
        if metric == Metric.EENS and not first_order:  # A load never shed cannot lose more than its demand.
            max_energy = (
                ZERO_COUNT_UPPER_BOUND
                / len(sample)
                * sample.estimate_loss_severity(Metric.LOLE_HOURS)
                * demands.size[: len(loads)]
            )
            mean = mean._replace(
                upper=np.where(loss_years > 0, mean.upper, np.minimum(mean.upper, max_energy))
            )
        columns |= flatten_bounds(
            key, Bounded(*(bound * ~is_unsupplied for bound in mean)), get_reporting_factor(metric, system)
        )
    count = np.where(columns["lolf_per_year"] > 0, columns["lolf_per_year"], np.nan)
    ratio = columns["lole_hours"] / count
    excess = identity[Metric.LOLE_HOURS] - np.nan_to_num(ratio)[:, None] * identity[Metric.LOLF]
    half_width = (
        sample.estimator.estimate_from_sums(sample.loads, excess)[2]
        / count
        * get_reporting_factor(Metric.LOLF, system)
    )
    # From a few events, the spread of their durations is itself unknown.
    with np.errstate(divide="ignore", invalid="ignore"):
        half_width = np.where(loss_years > 1, half_width * (1 + 2 / (loss_years - 1)), np.inf)
    columns |= flatten_bounds(
        "mean_duration_hours", Bounded(ratio, np.maximum(ratio - half_width, 0.0), ratio + half_width)
    )
    lower, upper = (
        np.where(is_unsupplied, np.nan, columns[f"eens_mwh_{bound}"]) for bound in ("lower", "upper")
    )
    columns["rank_best"], columns["rank_worst"] = calculate_rank_bounds(lower, upper)
    return pd.DataFrame(columns, index=[get_load_key(load) for load in loads])


def _calculate_bus_outage_cumulants(sample: Sample, metric: Metric) -> tuple[FloatArray, FloatArray] | None:
    """Return the yearly variance and third cumulant from each load's bus outages, as a compound Poisson sum.

    The system's interval is narrow long before each bus has failed often enough for the years to show that.
    """
    problem = sample.design.problem
    calendar, demands, shortfall = problem.calendar, problem.demands, problem.shortfall
    if metric not in (Metric.LOLE_HOURS, Metric.EENS) or not len(shortfall.isolated_loads):
        return None
    outage = np.repeat(np.arange(len(shortfall.outage_quanta)), np.diff(shortfall.isolated_indptr))
    sample_hours, load = calendar.values.shape[1] * calendar.step_hours, shortfall.isolated_loads
    hours = 1 / (
        1 / problem.processes.duration_hours[outage] + 2 / sample_hours
    )  # Truncated at the year's ends.
    probability = problem.processes.probability[outage]
    rate, size = probability * (1 - probability) * sample_hours / hours, hours
    if metric == Metric.EENS:
        size = hours * (demands.size * calendar.values.mean(axis=(0, 1))[demands.series])[load]
    variance, third_cumulant = (
        np.bincount(load, moment * rate, demands.load_count) for moment in (2 * size**2, 6 * size**3)
    )
    # The control variate explains a fraction equal to the load's fraction of the control's variance.
    control = sample.years[:, Metric.CONTROL_ENERGY if metric == Metric.EENS else Metric.CONTROL_HOURS]
    unexplained = (
        np.maximum(1 - variance / control.var(), 0.0)
        if sample.estimator.has_control and control.var()
        else 1.0
    )
    return variance * unexplained, third_cumulant * unexplained**1.5


def _add_first_order(
    sample: Sample,
    metric: Metric,
    difference: FloatArray,
    below: FloatArray,
    above: FloatArray,
    expected: FloatArray,
    severity: FloatArray | float,
) -> Bounded:
    """Add the sampled `difference` to the `expected` first-order result.

    Each interval also allows for overlaps of the size `severity` that did not occur.
    """
    unobserved = ZERO_COUNT_UPPER_BOUND / len(sample) * severity * (not sample.design.is_deterministic)
    below, above = np.hypot(below, unobserved), np.hypot(above, unobserved)
    return _build_bounded_means(sample, metric, expected + difference, below, above, np.ones(len(expected)))


def _build_bounded_means(
    sample: Sample,
    metric: Metric,
    mean: FloatArray,
    below: FloatArray,
    above: FloatArray,
    loss_years: FloatArray,
) -> Bounded:
    """Clip the regression means at 0 and add their intervals. Energies are rescaled to the system's total."""
    value = np.maximum(mean, 0.0)
    if metric == Metric.EENS and value.any():
        value *= sample.calculate_mean(metric).value / value.sum()
    unobserved_bound = (
        ZERO_COUNT_UPPER_BOUND
        / len(sample)
        * sample.estimate_loss_severity(metric)
        * (not sample.design.is_deterministic)
    )
    return Bounded(
        value, np.maximum(value - below, 0.0), value + np.where(loss_years > 0, above, unobserved_bound)
    )


def build_component_table(system: System, sample: Sample, naming: Naming) -> pd.DataFrame:
    """Build the table of components with attributed energy, in descending order."""
    keys, loss_years = [*sample.design.contributors, NO_OUTAGE], sample.attributions.by_control[:, -1, 0]
    first_order, is_listed = sample.design.first_order, loss_years > 0
    sums = sample.estimator.estimate_from_sums(sample.attributions, np.eye(2)[0], is_signed=bool(first_order))
    if first_order:
        energy = _add_first_order(sample, Metric.EENS, *sums, first_order.energy, 0.0)
        is_listed = energy.value > 0
    else:
        energy = _build_bounded_means(sample, Metric.EENS, *sums, loss_years)
    keys, energy = list(compress(keys, is_listed)), Bounded(*(bound[is_listed] for bound in energy))
    table = pd.DataFrame(
        {
            "component": keys,
            "name": [format_component_title(key, system, naming) for key in keys],
            **flatten_bounds("eens_mwh", energy, get_reporting_factor(Metric.EENS, system)),
            "eens_share": energy.value / (np.sum(energy.value) or np.nan),
        }
    )
    return table.sort_values("eens_mwh", ascending=False, kind="stable", ignore_index=True)


def format_component_title(key: str, system: System, naming: Naming) -> str:
    table, _, row = key.partition(":")
    if table in ("maintenance", "trip"):
        return f"{table} of {format_component_title(row, system, naming)}"
    if key in system.case.topology.position or table not in ("gen", "sgen", "storage"):
        return naming.title(key)
    unit = system.case.net[table].loc[int(row)]
    name = "" if pd.isna(unit.get("name")) or not str(unit["name"]).strip() else f" “{unit['name']}”"
    return (
        f"{'storage' if table == 'storage' else 'generator'}{name} at {naming.format_bus_title(unit['bus'])}"
    )


def build_storage_table(system: System, sample: Sample) -> pd.DataFrame:
    """Build the table of storage energies. The means use no control variate, so that each unit balances."""
    units = system.equipment.storage
    charged, discharged, final = sample.storage.T * system.base_mw / len(sample)
    if not system.has_dispatch:  # The fault response gives the time that an island lasts, and no balance.
        charged = discharged = final = np.full(len(units.rows), np.nan)
    return pd.DataFrame(
        {
            "storage": units.keys,
            "name": units.labels,
            "charge_mw": units.charge_mw,
            "discharge_mw": units.discharge_mw,
            "capacity_mwh": units.capacity_mwh,
            "initial_mwh": units.initial_mwh,
            "charged_mwh": charged,
            "discharged_mwh": discharged,
            "losses_mwh": charged * (1 - units.charge_efficiency)
            + discharged * (1 / units.discharge_efficiency - 1),
            "final_mwh": final,
        }
    )


def build_distribution_table(system: System, sample: Sample) -> pd.DataFrame:
    rows = [
        {"figure": key, "statistic": statistic, **dict(zip(Bounded._fields, map(float, value), strict=True))}
        for key, metric in YEARLY_METRICS.items()
        for statistic, value in _iter_statistics(
            np.sort(sample.years[:, metric]) * get_sample_factor(metric, system)
        )
    ]
    return pd.DataFrame(rows)


def _iter_statistics(sorted_values: FloatArray) -> Iterator[tuple[str, Bounded]]:
    """Yield the percentiles, the conditional value at risk and the maximum of `sorted_values`."""
    for percent in _PERCENTILES:
        value = np.quantile(sorted_values, percent / 100, method="inverted_cdf")
        yield (
            f"p{percent}",
            Bounded(value, *calculate_quantile_interval(sorted_values, percent / 100, CONFIDENCE)),
        )
    # As a plain mean, by Rockafellar and Uryasev's formula for the conditional value at risk.
    limit = np.quantile(sorted_values, 1 - _TAIL_FRACTION, method="inverted_cdf")
    tail = limit + np.maximum(sorted_values - limit, 0.0) / _TAIL_FRACTION
    worst = add_confidence_interval(Estimator(np.zeros((len(tail), 2)), None).estimate_mean(tail))
    is_tail_sampled = np.count_nonzero(sorted_values > limit) > 1 or (
        sorted_values[0] == sorted_values[-1] > 0
    )
    yield "mean_of_worst_5_percent", worst if is_tail_sampled else worst._replace(upper=math.inf)
    yield "maximum", Bounded(sorted_values[-1], math.nan, math.nan)


def build_convergence_table(system: System, sample: Sample) -> pd.DataFrame:
    counts = np.unique(
        np.geomspace(max(len(sample) / 100, min(20, len(sample) / 4), 2), len(sample), 16).round()
    ).astype(int)
    rows = [
        flatten_bounds(
            "eens_mwh", sample.calculate_mean(Metric.EENS, count), get_reporting_factor(Metric.EENS, system)
        )
        for count in counts
    ]
    return pd.DataFrame([{"years": count} | row for count, row in zip(counts, rows, strict=True)])


def build_credit_table(system: System, credits: list[CapacityCredit], metric: Metric) -> pd.DataFrame:
    rows = [
        {
            "element": credit.resource.name,
            "members": " ".join(credit.resource.keys),
            "capacity_mw": credit.resource.capacity_mw,
            **flatten_bounds("elcc_mw", credit.mw),
            "elcc_share": credit.mw.value / (credit.resource.capacity_mw or math.nan),
            "metric": "eens_mwh" if metric == Metric.EENS else "lole_hours",
            **flatten_bounds("without", credit.baseline, get_reporting_factor(metric, system)),
        }
        for credit in credits
    ]
    return pd.DataFrame(rows)

"""Accumulation of fault effects into annual metrics: by load, by failure and by failing switch.

For each load, lambda = sum(rate) and U = sum(rate x hours) over the sustained interruptions. The system's
indices are weighted sums over the loads (IEEE Std 1366).
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel, jit_nonallocating_kernel
from gridrel.grid.response.solver.arrays import NONE, Outcomes


class Metric(IntEnum):
    """The columns of an `Accumulator`, each per year."""

    INTERRUPTIONS = 0
    HOURS = 1
    MOMENTARY = 2
    ENERGY_MWH = 3
    COST = 4


METRIC_COUNT = len(Metric)


class Failures(NamedTuple):
    """Arrays by failure, one mode of one event. Site i has the failures `site_indptr[i] : site_indptr[i +
    1]`.
    """

    site_indptr: IntArray
    rate_per_year: FloatArray
    repair_hours: FloatArray


class Demand(NamedTuple):
    """The loads' weights and damage functions."""

    # By load: its fraction of the customers, its demand, and its damage function or NONE.
    customer_fraction: FloatArray
    p_mw: FloatArray
    damage: IntArray
    # Damage function i has the segments `segment_indptr[i] : segment_indptr[i + 1]`. Each is a row of the
    # start in hours, the cost per kW there, and the additional cost per kWh.
    segment_indptr: IntArray
    segment: FloatArray
    momentary_hours: float
    # The durations for `Accumulator.longer`.
    threshold_hours: FloatArray


class Accumulator(NamedTuple):
    """Sums with a column for each `Metric`. Except in `loads`, interruptions and hours are per customer."""

    loads: FloatArray
    # By failure: the total; the value if no switch failed; and the value if only ties failed.
    total: FloatArray
    ideal: FloatArray
    cleared: FloatArray
    # By node: what the switch adds by sticking, or the tie by failing to close.
    excess: FloatArray
    # By failure: the demand that no switching restores.
    unrestored_mw: FloatArray
    # By load and threshold: the interruptions that last longer.
    longer: FloatArray


def create_accumulator(
    load_count: int, failure_count: int, node_count: int, threshold_count: int
) -> Accumulator:
    total, ideal, cleared = np.zeros((3, failure_count, METRIC_COUNT))
    return Accumulator(
        loads=np.zeros((load_count, METRIC_COUNT)),
        total=total,
        ideal=ideal,
        cleared=cleared,
        excess=np.zeros((node_count, METRIC_COUNT)),
        unrestored_mw=np.zeros(failure_count),
        longer=np.zeros((load_count, threshold_count)),
    )


@jit_nonallocating_kernel
def accumulate_outcomes(
    outcomes: Outcomes,
    failures: Failures,
    demand: Demand,
    is_counted: BoolArray,
    overlap_hours: float,
    accumulator: Accumulator,
) -> None:
    """Add `outcomes` for the loads in `is_counted`. The rows of their failures in `accumulator` must be zero.

    During another outage that lasts `overlap_hours` on average, d hours become d r / (d + r).
    """
    for case in range(outcomes.counts[0]):
        site, stuck, stop, tie_stop = outcomes.case[case]
        start, tie_start = (outcomes.case[case - 1, 2], outcomes.case[case - 1, 3]) if case else (0, 0)
        stuck_probability, tie_probability = outcomes.probability[case]
        for failure in range(failures.site_indptr[site], failures.site_indptr[site + 1]):
            rate = failures.rate_per_year[failure]
            weight = rate * stuck_probability * tie_probability
            interruptions = outage_hours = momentary = energy = cost = unrestored_mw = 0.0
            for entry in range(start, stop):
                load = outcomes.load[entry]
                if not is_counted[load]:
                    continue
                hours = min(outcomes.restoration_hours[entry], failures.repair_hours[failure])
                if overlap_hours < np.inf and hours > 0:
                    hours *= overlap_hours / (hours + overlap_hours)
                is_repair = outcomes.restoration_hours[entry] >= failures.repair_hours[failure]
                values = _add_interruption(
                    demand, accumulator, load, weight, hours, demand.p_mw[load], is_repair
                )
                interruptions += values[0]
                outage_hours += values[1]
                momentary += values[2]
                energy += values[3]
                cost += values[4]
                if outcomes.restoration_hours[entry] == np.inf:
                    unrestored_mw += demand.p_mw[load]
            if stuck == NONE:
                accumulator.unrestored_mw[failure] += tie_probability * unrestored_mw
            for metric, value in enumerate((interruptions, outage_hours, momentary, energy, cost)):
                accumulator.total[failure, metric] += weight * value
                if stuck != NONE:
                    change = rate * value - accumulator.cleared[failure, metric]
                    accumulator.excess[stuck, metric] += stuck_probability * tie_probability * change
                    continue
                accumulator.cleared[failure, metric] += tie_probability * rate * value
                if tie_stop == tie_start:
                    accumulator.ideal[failure, metric] += rate * value
                else:
                    change = rate * value - accumulator.ideal[failure, metric]
                    accumulator.excess[outcomes.failed_tie[tie_stop - 1], metric] += tie_probability * change


@jit_nonallocating_kernel
def accumulate_interruptions(
    load: IntArray,
    failure: IntArray,
    rate: FloatArray,
    hours: FloatArray,
    power_mw: FloatArray,
    is_repair: BoolArray,
    demand: Demand,
    accumulator: Accumulator,
) -> None:
    """Add interruptions that are listed as parallel arrays, and attribute each entirely to its `failure`."""
    for row in range(len(load)):
        values = _add_interruption(
            demand, accumulator, load[row], rate[row], hours[row], power_mw[row], is_repair[row]
        )
        for metric, value in enumerate(values):
            accumulator.total[failure[row], metric] += rate[row] * value
            accumulator.ideal[failure[row], metric] += rate[row] * value


@jit_nonallocating_inner_kernel
def _add_interruption(
    demand: Demand,
    accumulator: Accumulator,
    load: int,
    rate: float,
    hours: float,
    power_mw: float,
    is_repair: bool,
) -> tuple[float, float, float, float, float]:
    """Add to the metrics of `load`, and return what one such interruption adds to each system `Metric`.

    For the thresholds, a repair time is exponentially distributed and a switching time is fixed.
    """
    cost, fraction = 0.0, demand.customer_fraction[load]
    if demand.damage[load] != NONE:
        cost = 1000 * power_mw * _evaluate_damage_per_kw(demand, demand.damage[load], hours)
        accumulator.loads[load, Metric.COST.value] += rate * cost
    for index in range(len(demand.threshold_hours)):
        if is_repair and hours > 0:
            accumulator.longer[load, index] += rate * np.exp(-demand.threshold_hours[index] / hours)
        elif hours > demand.threshold_hours[index]:
            accumulator.longer[load, index] += rate
    if hours <= demand.momentary_hours:
        accumulator.loads[load, Metric.MOMENTARY.value] += rate
        return 0.0, 0.0, fraction, 0.0, cost
    accumulator.loads[load, Metric.INTERRUPTIONS.value] += rate
    accumulator.loads[load, Metric.HOURS.value] += rate * hours
    accumulator.loads[load, Metric.ENERGY_MWH.value] += rate * hours * power_mw
    return fraction, hours * fraction, 0.0, hours * power_mw, cost


@jit_nonallocating_inner_kernel
def _evaluate_damage_per_kw(demand: Demand, function: int, hours: float) -> float:
    """Evaluate the piecewise linear damage function `function` at `hours`."""
    index = demand.segment_indptr[function]
    while index + 1 < demand.segment_indptr[function + 1] and demand.segment[index + 1, 0] <= hours:
        index += 1
    return float(demand.segment[index, 1] + demand.segment[index, 2] * (hours - demand.segment[index, 0]))

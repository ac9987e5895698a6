"""The control variate: the shortfall of generation and the loss at failed buses, both with known expectation.

In each simulated year the same unit outages are also counted against the net load, with no network and no
storage. The expectation of that comes from the capacity outage probability table (Billinton and Allan,
"Reliability Evaluation of Power Systems"). A bus that fails counts as a unit of the size of its surplus, and
adds the demand of its own loads. A year's true figures follow this sum closely, so only the difference has to
be found by sampling. Capacities are rounded to a quantum on both sides, and what the table cannot hold is
left out of both. That costs some correlation, and no bias.
"""

import math

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray, flatten_to_csr, group_by_key, to_int_array
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel.grid.curtailment.model import StateModel
from gridrel.grid.simulation.engine.solver.histories import NO_REGION, Processes
from gridrel.grid.simulation.engine.solver.problem import Calendar, Demands, Outages, Shortfall, Suppliers

_MAX_QUANTA = 50_000
_ROUNDING = 1e-6


def create_empty_shortfall() -> Shortfall:
    return Shortfall(1.0, np.zeros(0), np.zeros((0, 0, 0)), to_int_array([0]), to_int_array([]))


def build_shortfall(
    model: StateModel,
    calendar: Calendar,
    demands: Demands,
    suppliers: Suppliers,
    processes: Processes,
    outages: Outages,
) -> tuple[Shortfall, FloatArray]:
    """Return the control variate's model, and its expected hours and energy in a year."""
    random_count, steps = len(processes.probability), calendar.values.shape[1]
    is_varying = np.zeros(len(outages.size), bool)
    is_varying[suppliers.slot] = suppliers.series != 0
    member_outage = np.repeat(np.arange(len(outages.lost_fraction)), np.diff(outages.member_indptr))
    slot_count, base_mw = len(outages.size), model.base_mw
    # A slot past the last stands for a bus out of service, whose node is -1.
    slot_of_node = np.append(model.nodes.component, slot_count)
    load_slot = slot_of_node[np.maximum(model.injections.node[: demands.load_count], -1)]
    firm_size = suppliers.size * (suppliers.series == 0)
    surplus = np.bincount(slot_of_node[np.maximum(suppliers.get_nodes(model), -1)], firm_size, slot_count + 1)
    surplus = surplus - np.bincount(load_slot, demands.size[: demands.load_count], slot_count + 1)
    lost = (
        outages.lost_fraction[member_outage]
        * (outages.size + np.maximum(surplus[:slot_count], 0.0))[outages.member]
    )
    firm = np.bincount(member_outage, lost * ~is_varying[outages.member], len(outages.lost_fraction))
    is_homogeneous = np.repeat(processes.region == NO_REGION, np.diff(processes.outage_indptr))
    counted = firm[:random_count] * is_homogeneous
    quantum = 10.0 ** math.ceil(math.log10(max(counted.sum() * base_mw, 1e-6) / _MAX_QUANTA)) / base_mw
    outage_quanta = np.append(np.rint(counted / quantum), np.zeros(len(firm) - random_count))
    # Wind and PV count with their mean availability, and maintenance as additional load.
    mean_lost = np.zeros(calendar.values.shape[2])
    is_random = (member_outage < random_count) & is_varying[outages.member]
    np.add.at(
        mean_lost,
        suppliers.series[outages.supplier[outages.member[is_random]]],
        lost[is_random] * processes.probability[member_outage[is_random]],
    )
    planned = np.zeros(steps + 1)
    planned_step = np.rint(processes.planned_time / calendar.step_hours).astype(np.int64)
    np.add.at(
        planned,
        planned_step,
        np.sign(processes.planned_transition) * firm[np.abs(processes.planned_transition) - 1],
    )
    additional_demand = (calendar.values * mean_lost).sum(axis=2) + np.cumsum(planned)[:steps]
    reserve = -(calendar.deficit + additional_demand[:, None, :]) / quantum + _ROUNDING
    probability, energy = _calculate_exceedance(
        _build_capacity_outage_table(processes, outage_quanta), reserve
    )
    weights = calendar.forecast_probability[:, None] * calendar.step_hours / len(reserve)
    expected = np.array([(probability * weights).sum(), (energy * weights).sum() * quantum])
    load_indptr, load = group_by_key(load_slot, slot_count + 1)
    isolated_loads: list[list[int]] = [[] for _ in firm]
    is_counted = np.append(is_homogeneous, np.zeros(len(firm) - random_count, bool))
    for outage, slot in zip(
        member_outage[is_counted[member_outage]], outages.member[is_counted[member_outage]], strict=True
    ):
        isolated_loads[outage] += load[load_indptr[slot] : load_indptr[slot + 1]].tolist()
    shortfall = Shortfall(
        quantum, outage_quanta, np.ascontiguousarray(reserve), *flatten_to_csr(isolated_loads)
    )
    return shortfall, expected + _calculate_expected_isolation(
        shortfall, calendar, demands, processes.probability
    )


def _calculate_expected_isolation(
    shortfall: Shortfall, calendar: Calendar, demands: Demands, probability: FloatArray
) -> FloatArray:
    """Return the expected yearly hours and energy of the loads at failed buses."""
    counts = np.diff(shortfall.isolated_indptr)[: len(probability)]
    forecast = calendar.forecast_factor @ calendar.forecast_probability
    power = forecast * demands.size * calendar.values.mean(axis=(0, 1))[demands.series]
    time_fraction = probability[counts > 0].sum()
    mean_power = np.repeat(probability, counts) @ power[shortfall.isolated_loads]
    return np.array([time_fraction, mean_power]) * calendar.values.shape[1] * calendar.step_hours


def _build_capacity_outage_table(processes: Processes, outage_quanta: FloatArray) -> FloatArray:
    """Return the probability of each number of quanta being out, by convolution."""
    table = np.ones(1)
    for start_index, stop_index in zip(
        processes.outage_indptr[:-1], processes.outage_indptr[1:], strict=True
    ):
        sizes, probabilities = (
            outage_quanta[start_index:stop_index].astype(np.int64),
            processes.probability[start_index:stop_index],
        )
        if sizes.any():
            previous, table = table, np.pad(table * (1 - probabilities.sum()), (0, sizes.max()))
            for size, probability in zip(sizes, probabilities, strict=True):
                table[size : size + len(previous)] += probability * previous
    return table


def _calculate_exceedance(table: FloatArray, reserve: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the probability that the capacity on outage exceeds `reserve`, and the expected excess."""
    tail_probability = np.append(np.cumsum(table[::-1])[::-1], 0.0)
    quanta = np.append(np.cumsum((table * np.arange(len(table)))[::-1])[::-1], 0.0)
    start_index = np.clip(np.floor(reserve) + 1, 0, len(table)).astype(np.int64)
    return tail_probability[start_index], quanta[start_index] - reserve * tail_probability[start_index]


@jit_nonallocating_inner_kernel
def sum_shortfall(
    outage_quanta: FloatArray,
    reserve: FloatArray,
    min_reserve: float,
    step_hours: float,
    time: FloatArray,
    transition: IntArray,
) -> tuple[float, float]:
    """Return the hours and the quantum-hours of generation shortfall in one year's history."""
    hours = energy = quanta_out = now = 0.0
    for index in range(len(time) + 1):
        end = time[index] if index < len(time) else len(reserve) * step_hours
        step = int(now / step_hours) if quanta_out > min_reserve else len(reserve)
        while step < len(reserve) and step * step_hours < end:
            if quanta_out > reserve[step]:
                span = max(min(end, (step + 1) * step_hours) - max(now, step * step_hours), 0.0)
                hours, energy = hours + span, energy + span * (quanta_out - reserve[step])
            step += 1
        now = end
        if index < len(time) and abs(transition[index]) <= len(outage_quanta):
            quanta_out += outage_quanta[abs(transition[index]) - 1] * (1 if transition[index] > 0 else -1)
    return hours, energy


@jit_nonallocating_inner_kernel
def sum_isolation(
    shortfall: Shortfall,
    demands: Demands,
    values: FloatArray,
    step_hours: float,
    time: FloatArray,
    transition: IntArray,
) -> tuple[float, float]:
    """Return the hours for which load buses are out, and those loads' energy before the forecast factor."""
    hours = energy = 0.0
    for index in range(len(time) if len(shortfall.isolated_loads) else 0):
        outage = abs(transition[index]) - 1
        if outage >= len(shortfall.outage_quanta):
            continue
        start_index, stop_index = shortfall.isolated_indptr[outage], shortfall.isolated_indptr[outage + 1]
        if start_index == stop_index or transition[index] < 0:
            continue
        repair = index + 1
        while repair < len(time) and transition[repair] != -transition[index]:
            repair += 1
        start, end = time[index], time[repair] if repair < len(time) else len(values) * step_hours
        hours += end - start
        for step in range(int(start / step_hours), min(int(end / step_hours) + 1, len(values))):
            span = max(min(end, (step + 1) * step_hours) - max(start, step * step_hours), 0.0)
            for member in range(start_index, stop_index):
                load = shortfall.isolated_loads[member]
                energy += span * demands.size[load] * values[step, demands.series[load]]
    return hours, energy

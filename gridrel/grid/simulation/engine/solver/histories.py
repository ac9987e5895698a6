"""One year's failures and repairs, by state duration sampling (Billinton and Li, 1994).

A process is a Markov chain with one state in service and some outages, which it enters from and leaves to
that state. An outage s with probability p_s and mean duration r_s is entered at the rate p_s / (r_s p_up).
Each year starts in the steady state. Under two-state weather the rates are constant within each period, so a
duration ends where its integrated rate reaches an exponential draw.

Each process has its own stream of SplitMix64 (Steele, Lea and Flood, 2014) for each year, keyed by the seed
and its name. Its history is thus the same whatever else is in the grid, and whichever worker draws it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel

Keys = NDArray[np.uint64]
NO_REGION = -1
INITIAL_CAPACITY = 2048

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31), np.uint64(11)


class Processes(NamedTuple):
    """The Markov processes and the planned outages, as flat arrays."""

    # By process. `outage_indptr` is the CSR index pointer to its outages.
    key: Keys
    outage_indptr: IntArray
    up_hours: FloatArray
    # By outage: its probability, its fraction of the failures of its process, and its mean duration.
    probability: FloatArray
    entry_probability: FloatArray
    duration_hours: FloatArray
    # By process: its weather region, the factor on its failure rate in normal and in adverse weather, and
    # how long before the year it starts, so as to reach the steady state together with the weather.
    region: IntArray
    rate_factor: FloatArray
    is_repaired_in_adverse: BoolArray
    warmup_hours: FloatArray
    # By region: its key, and the mean duration of normal and of adverse weather.
    region_key: Keys
    weather_hours: FloatArray
    # Transitions that are the same each year.
    planned_time: FloatArray
    planned_transition: IntArray


class History(NamedTuple):
    """Transitions in time order: s + 1 where outage s begins, and -(s + 1) where it ends."""

    time: FloatArray
    transition: IntArray
    # Buffers for the unsorted transitions, and for the bucket sort.
    drawn_time: FloatArray
    drawn_transition: IntArray
    bucket: IntArray


class Transitions(NamedTuple):
    """Given transitions for each year of a batch, in CSR form. They are merged with the sampled ones."""

    indptr: IntArray
    time: FloatArray
    transition: IntArray


@jit_inner_kernel
def allocate_history(capacity: int) -> History:
    return History(
        np.empty(capacity),
        np.empty(capacity, np.int64),
        np.empty(capacity),
        np.empty(capacity, np.int64),
        np.empty(capacity + 1, np.int64),
    )


@jit_nonallocating_inner_kernel
def _mix_bits(state: np.uint64) -> np.uint64:
    """Apply the SplitMix64 output function."""
    state = (state ^ (state >> _SHIFTS[0])) * _MULTIPLIERS[0]
    state = (state ^ (state >> _SHIFTS[1])) * _MULTIPLIERS[1]
    return state ^ (state >> _SHIFTS[2])


@jit_nonallocating_inner_kernel
def seed_stream(key: np.uint64, year: int) -> np.uint64:
    """Return the initial state of the stream `key` in `year`."""
    return _mix_bits(key ^ _mix_bits(np.uint64(year) + _GAMMA))


@jit_nonallocating_inner_kernel
def draw_uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """Return the next state, and a uniform variate in (0, 1]."""
    state += _GAMMA
    return state, (float(np.int64(_mix_bits(state) >> _SHIFTS[3])) + 1.0) * 2.0**-53


@jit_inner_kernel
def draw_year(
    processes: Processes,
    year: int,
    hours: float,
    step_hours: float,
    given_time: FloatArray,
    given_transition: IntArray,
    history: History,
) -> tuple[History, int]:
    """Sample one year, and return the history (reallocated if full) and its length.

    The given transitions are merged in. A positive `step_hours` delays each transition to a step boundary.
    """
    while True:
        count = _append_transitions(processes.planned_time, processes.planned_transition, history, 0)
        count = _append_transitions(given_time, given_transition, history, count)
        if count <= len(history.time):
            count = _draw_transitions(processes, year, hours, step_hours, history, count)
            if count >= 0:
                return history, count
        history = allocate_history(2 * len(history.time))


@jit_nonallocating_inner_kernel
def _append_transitions(time: FloatArray, transition: IntArray, history: History, count: int) -> int:
    """Append to the unsorted transitions, and return the new count. Any beyond the capacity only count."""
    for index in range(min(len(time), len(history.time) - count)):
        history.drawn_time[count + index] = time[index]
        history.drawn_transition[count + index] = transition[index]
    return count + len(time)


@jit_inner_kernel
def _draw_transitions(
    processes: Processes, year: int, hours: float, step_hours: float, history: History, count: int
) -> int:
    """Fill `history` from `count` on. Return the number of transitions, or -1 if its capacity is exceeded."""
    time, transition = history.drawn_time, history.drawn_transition
    count = _draw_homogeneous(processes, year, hours, time, transition, count)
    for region in range(len(processes.region_key)):
        if count >= 0:
            count = _draw_region(processes, region, year, hours, time, transition, count)
    if count > 0:
        _sort_transitions(history, count, hours)
    if step_hours > 0:
        for index in range(count):
            history.time[index] = math.ceil(history.time[index] / step_hours - 1e-9) * step_hours
    return count


@jit_nonallocating_inner_kernel
def _select_outage(probabilities: FloatArray, start: int, stop: int, draw: float) -> int:
    """Return the outage that the uniform variate `draw` selects, or `stop` if it selects none."""
    for outage in range(start, stop):
        draw -= probabilities[outage]
        if draw <= 0:
            return outage
    return stop


@jit_nonallocating_inner_kernel
def _draw_homogeneous(
    processes: Processes, year: int, hours: float, time: FloatArray, transition: IntArray, count: int
) -> int:
    """Append the transitions of the weather-independent processes. Return the new count, or -1 if full."""
    for process in range(len(processes.key)):
        if processes.region[process] != NO_REGION:
            continue
        start, stop = processes.outage_indptr[process], processes.outage_indptr[process + 1]
        up_hours = processes.up_hours[process]
        state, draw = draw_uniform(seed_stream(processes.key[process], year))
        outage, now = _select_outage(processes.probability, start, stop, draw), 0.0
        is_up = outage == stop
        while now < hours:
            if is_up:
                state, draw = draw_uniform(state)
                now, outage = now - up_hours * math.log(draw), start
                if not now < hours:
                    break
                if stop - start > 1:
                    state, draw = draw_uniform(state)
                    outage = min(_select_outage(processes.entry_probability, start, stop, draw), stop - 1)
            if count + 2 > len(time):
                return -1
            time[count], transition[count] = now, outage + 1
            state, draw = draw_uniform(state)
            now -= processes.duration_hours[outage] * math.log(draw)
            time[count + 1], transition[count + 1] = now, -outage - 1
            count, is_up = count + 1 + (now < hours), True
    return count


@jit_inner_kernel
def _draw_weather_periods(
    processes: Processes, region: int, year: int, hours: float
) -> tuple[FloatArray, int]:
    """Return the end time of each weather period, and 1 if the first is adverse.

    The warm-up is drawn backwards from the start of the year, so the year's weather does not depend on the
    warm-up's length.
    """
    means, warmup_hours = processes.weather_hours[region], 0.0
    for process in range(len(processes.key)):
        if processes.region[process] == region:
            warmup_hours = max(warmup_hours, processes.warmup_hours[process])
    start, draw = draw_uniform(seed_stream(processes.region_key[region], year))
    initial_weather = int(draw <= means[1] / (means[0] + means[1]))
    past_count = future_count = 0
    ends = np.empty(0)
    for is_writing in (False, True):
        state, now, count = _mix_bits(start), 0.0, 0
        while now >= -warmup_hours:
            state, draw = draw_uniform(state)
            now += means[(initial_weather + count) % 2] * math.log(draw)
            count += 1
            if is_writing:
                ends[past_count - count] = now
        past_count, state, now, count = count, start, 0.0, 0
        while now < hours:
            state, draw = draw_uniform(state)
            now -= means[(initial_weather + count) % 2] * math.log(draw)
            if is_writing:
                ends[past_count + count] = now
            count += 1
        future_count = count
        if not is_writing:
            ends = np.empty(past_count + future_count)
    return ends, (initial_weather + past_count) % 2


@jit_inner_kernel
def _draw_region(
    processes: Processes,
    region: int,
    year: int,
    hours: float,
    time: FloatArray,
    transition: IntArray,
    count: int,
) -> int:
    """Append the transitions of the processes in `region`. Return the new count, or -1 if full."""
    ends, first_weather = _draw_weather_periods(processes, region, year, hours)
    for process in range(len(processes.key)):
        if processes.region[process] != region:
            continue
        start, stop = processes.outage_indptr[process], processes.outage_indptr[process + 1]
        state, draw = draw_uniform(seed_stream(processes.key[process], year))
        outage, now, period = (
            _select_outage(processes.probability, start, stop, draw),
            -processes.warmup_hours[process],
            0,
        )
        while now < hours:
            state, draw = draw_uniform(state)
            if outage == stop:
                remaining = -processes.up_hours[process] * math.log(draw)
                normal, adverse = processes.rate_factor[process, 0], processes.rate_factor[process, 1]
            else:
                remaining = -processes.duration_hours[outage] * math.log(draw)
                normal, adverse = 1.0, 1.0 if processes.is_repaired_in_adverse[process] else 0.0
            start_time = now
            while period < len(ends):
                rate_factor = adverse if (first_weather + period) % 2 else normal
                if ends[period] > now:
                    if rate_factor * (ends[period] - now) > remaining:
                        now += remaining / rate_factor
                        break
                    remaining, now = remaining - rate_factor * (ends[period] - now), ends[period]
                period += 1
            if outage == stop:
                state, draw = draw_uniform(state)
                outage = min(_select_outage(processes.entry_probability, start, stop, draw), stop - 1)
                continue
            if now > 0:
                if count + 2 > len(time):
                    return -1
                time[count], transition[count] = max(start_time, 0.0), outage + 1
                time[count + 1], transition[count + 1] = now, -outage - 1
                count += 1 + (now < hours)
            outage = stop
    return count


@jit_nonallocating_inner_kernel
def _sort_transitions(history: History, count: int, hours: float) -> None:
    """Sort the transitions by time. A bucket sort suits, because the times are almost uniform."""
    time, transition, drawn, bucket = history.time, history.transition, history.drawn_time, history.bucket
    per_hour = count / hours * (1 - 1e-12)
    for index in range(count + 1):
        bucket[index] = 0
    for index in range(count):
        bucket[int(drawn[index] * per_hour) + 1] += 1
    for index in range(count):
        bucket[index + 1] += bucket[index]
    for index in range(count):
        bucket_index = int(drawn[index] * per_hour)
        time[bucket[bucket_index]], transition[bucket[bucket_index]] = (
            drawn[index],
            history.drawn_transition[index],
        )
        bucket[bucket_index] += 1
    for index in range(1, count):
        if time[index] < time[index - 1]:
            key_time, key_transition, position = time[index], transition[index], index
            while position > 0 and time[position - 1] > key_time:
                time[position], transition[position] = time[position - 1], transition[position - 1]
                position -= 1
            time[position], transition[position] = key_time, key_transition


@jit_nonallocating_inner_kernel
def draw_scenario(
    key: np.uint64, year: int, weather_year_count: int, forecast_probability: FloatArray
) -> tuple[int, int]:
    """Draw the weather year and the load forecast step of `year`."""
    state, weather_draw = draw_uniform(seed_stream(np.uint64(key), year))  # A reference has it as int64.
    last_step = len(forecast_probability) - 1
    return (
        min(int(weather_draw * weather_year_count), weather_year_count - 1),
        _select_outage(forecast_probability, 0, last_step, draw_uniform(state)[1]),
    )

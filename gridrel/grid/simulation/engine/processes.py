"""Stochastic outage processes, built from events, derated states, maintenance and weather."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray, build_indptr, to_int_array
from gridrel._core.text import format_name_list
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import CodedWarning, InputError, LimitError, Problem, raise_problems
from gridrel.grid.outages.conditions import (
    DeratedState,
    MaintenancePeriod,
    WeatherExposure,
    expand_target_keys,
)
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import ElementIndex
from gridrel.grid.simulation.engine.solver.histories import NO_REGION, Processes

_MAX_CHANGES = 20_000_000
# The shortest mean duration of one kind of weather, and of both together.
_MIN_WEATHER_HOURS, _MIN_CYCLE_HOURS = 1 / 60, 1.0
# A temporary fault is a process of its own, whose key has this suffix.
TEMPORARY_SUFFIX = " temporary"
# After this many mean durations, the influence of a process's initial state has decayed to e^-15.
_WARMUP_DURATIONS = 15.0


class Outage(NamedTuple):
    """One outage state. `name` is the event's name, or for maintenance a key such as "maintenance:gen:3"."""

    name: str
    slots: tuple[int, ...]
    lost_fraction: float = 1.0
    probability: float = 0.0
    duration_hours: float = math.nan
    # For a planned outage, its hours of the year.
    span: tuple[float, float] | None = None
    # Its index among the failures of the fault response, or -1.
    failure: int = -1


def derive_stream_key(seed: int, name: str) -> np.uint64:
    """Hash `seed` and `name` to the key of a random number stream."""
    return np.frombuffer(
        hashlib.blake2b(f"{seed} {name}".encode(errors="replace"), digest_size=8).digest(), "<u8"
    )[0]


def collect_forced_outages(
    events: Events, slots: Mapping[str, int], relevant_slots: set[int]
) -> dict[str, list[Outage]]:
    """Return, by name, the events with a positive probability that affect one of `relevant_slots`."""
    outages = {}
    for event_set in (events, events.non_component_events):
        for index, name in enumerate(event_set.names if event_set else ()):
            assert event_set is not None
            members = event_set.members[index] or ((slots[name],) if name in slots else ())
            members = tuple(slot for slot in members if slot in relevant_slots)
            if members and event_set.probability[index] > 0:
                outages[name] = [
                    Outage(name, members, 1.0, event_set.probability[index], event_set.repair_hours[index])
                ]
    return outages


def add_derated_states(
    outages: dict[str, list[Outage]],
    states: Sequence[DeratedState],
    slots: Mapping[str, int],
    capacity_mw: Mapping[int, float],
    events: Events,
    warnings: list[str],
) -> dict[str, list[Outage]]:
    """Return `outages` with the derated `states`. A state of 0 MW replaces the unit's forced outage, and a
    state at full capacity is ignored.
    """
    by_unit, problems, unused_targets = defaultdict(list), [], []
    for state in states:
        if slots.get(str(state.target)) in capacity_mw:
            by_unit[str(state.target)].append(state)
        else:
            unused_targets.append(str(state.target))
    outages = dict(outages)
    for name, unit_states in by_unit.items():
        capacity = capacity_mw[slots[name]]
        repair_hours = (
            events.repair_hours[events.index_by_name[name]] if name in events.index_by_name else math.nan
        )
        unit_outages = (
            [] if any(state.available_mw == 0 for state in unit_states) else list(outages.get(name, ()))
        )
        for state in unit_states:
            hours = repair_hours if math.isnan(state.duration_hours) else state.duration_hours
            if state.available_mw > capacity * (1 + 1e-9):
                problems.append(
                    Problem(f"available_mw is above the {capacity:g} MW of {name}. Lower it.", state.where)
                )
            elif state.available_mw < capacity * (1 - 1e-9) and state.probability > 0:
                unit_outages.append(
                    Outage(name, (slots[name],), 1 - state.available_mw / capacity, state.probability, hours)
                )
                if not hours > 0:
                    message = (
                        f"{name} has no repair time that could serve for this state. Give duration_hours."
                    )
                    problems.append(Problem(message, state.where))
        if (total := sum(outage.probability for outage in unit_outages)) >= 1:
            message = f"the outages of {name} have a probability of {total:g} in all. It must be below 1."
            problems.append(Problem(message, unit_states[-1].where))
        outages[name] = unit_outages
    raise_problems(problems)
    warnings += _warn_unused_rows("derated states", unused_targets)
    return {name: unit_outages for name, unit_outages in outages.items() if unit_outages}


def build_planned_outages(
    periods: Sequence[MaintenancePeriod],
    elements: ElementIndex,
    slots: Mapping[str, int],
    relevant_slots: set[int],
    hours: float,
    local_times: np.ndarray | None,
    warnings: list[str],
) -> list[Outage]:
    """Convert maintenance `periods` to outages with spans in hours of the simulated year."""

    def convert_to_hour(time: float | pd.Timestamp) -> float:
        if not isinstance(time, pd.Timestamp):
            return time
        if local_times is None:
            raise InputError(
                f"Maintenance date {time} needs a series with timestamps. Give week or start_hour instead."
            )
        # Use the rows' timestamps: gaps and clock changes offset them from the hours of the year.
        row = max(int(np.maximum.accumulate(local_times).searchsorted(time.to_datetime64(), "right")) - 1, 0)
        step, offset_hours = (
            hours / len(local_times),
            (time - pd.Timestamp(local_times[row])) / pd.Timedelta(hours=1),
        )
        return float(row * step + (offset_hours if row == len(local_times) - 1 else min(offset_hours, step)))

    outages, problems, unused_targets = [], [], []
    for period in periods:
        try:
            start, end = convert_to_hour(period.start), convert_to_hour(period.end)
            if end == start and isinstance(period.end, pd.Timestamp) and period.end != period.start:
                raise InputError(
                    f"Maintenance from {period.start} to {period.end} is in a gap of the series. "
                    "Fill the gap, or remove the row."
                )
            if not end > start:
                raise InputError(f"Maintenance end (hour {end:g}) must be after start (hour {start:g}).")
            if start < 0 or end > hours * (1 + 1e-12):
                raise InputError(
                    f"Maintenance from hour {start:g} to {end:g} is outside the simulated year of "
                    f"{hours:g} hours. Move it, or split it into one row for each end of the year."
                )
        except InputError as error:
            problems.append(Problem(str(error), period.where))
            continue
        keys = [
            key for key in expand_target_keys(period.target, elements, slots) if slots[key] in relevant_slots
        ]
        outages += [Outage(f"maintenance:{key}", (slots[key],), span=(start, end)) for key in keys]
        unused_targets += [] if keys else [str(period.target)]
    raise_problems(dict.fromkeys(problems))
    warnings += _warn_unused_rows("maintenance rows", unused_targets)
    return outages


def assign_weather(
    rows: Sequence[WeatherExposure],
    elements: ElementIndex,
    slots: Mapping[str, int],
    outages: Mapping[str, object],
    warnings: list[str],
) -> dict[str, WeatherExposure]:
    """Return the weather row of each exposed event. An element's row overrides a default row."""
    weather_by_event, unused_targets = dict[str, WeatherExposure](), []
    for row in sorted(rows, key=lambda row: row.target.row is not None):
        if (
            min(row.normal_hours, row.adverse_hours) < _MIN_WEATHER_HOURS
            or row.normal_hours + row.adverse_hours < _MIN_CYCLE_HOURS
        ):
            raise LimitError(
                f"The weather of {row.target} has normal_hours {row.normal_hours:g} and adverse_hours "
                f"{row.adverse_hours:g}. Each must be at least 1 minute, and their sum at least 1 hour."
            )
        keys = [
            key + suffix
            for key in expand_target_keys(row.target, elements, slots)
            for suffix in ("", TEMPORARY_SUFFIX)
            if key + suffix in outages
        ]
        weather_by_event |= dict.fromkeys(keys, row)
        unused_targets += [] if keys else [str(row.target)]
    warnings += _warn_unused_rows("weather rows", unused_targets)
    return weather_by_event


def _warn_unused_rows(row_kind: str, names: list[str]) -> Iterator[CodedWarning]:
    if names := list(dict.fromkeys(names)):
        message = (
            f"The {row_kind} for {format_name_list(names)} have no effect: "
            "this simulation has no outages of those."
        )
        yield CodedWarning("rows_without_effect", message, [name for name in names if ":" in name])


def check_durations(forced: Mapping[str, list[Outage]]) -> None:
    """Raise `InputError` if a random outage has no duration."""
    if names := [
        name
        for name, states in forced.items()
        if not all(outage.duration_hours > 0 or outage.probability >= 1 for outage in states)
    ]:
        raise InputError(
            f"A simulation needs to know how long each outage lasts, but there is only a probability for "
            f"{format_name_list(names)}. Add repair_hours beside it, in the failure table or the "
            "common-cause table."
        )


def build_processes(
    forced: Mapping[str, list[Outage]],
    planned: Sequence[Outage],
    weather: Mapping[str, WeatherExposure],
    seed: int,
    hours: float,
) -> tuple[Processes, list[Outage]]:
    """Return the processes, and all outages in index order. An outage of probability 1 counts as planned."""
    permanent = [
        states[0]._replace(span=(0.0, hours)) for states in forced.values() if states[0].probability >= 1
    ]
    forced = {name: states for name, states in forced.items() if states[0].probability < 1}
    check_durations(forced)
    outages = [outage for states in forced.values() for outage in states]
    probability, duration = np.array([outage[3:5] for outage in outages], float).reshape(-1, 2).T.copy()
    indptr = build_indptr(to_int_array([len(states) for states in forced.values()]))
    process = np.repeat(np.arange(len(forced)), np.diff(indptr))
    frequency = np.bincount(process, probability / duration, len(forced))
    if (transition_count := 2 * frequency.sum() * hours) > _MAX_CHANGES:
        raise LimitError(
            f"A year would have {transition_count:.3g} failures and repairs, over the limit of "
            f"{_MAX_CHANGES:,}. "
            f"{list(forced)[frequency.argmax()]} fails {frequency.max() * HOURS_PER_YEAR:.3g} times a year. "
            "Check its data."
        )
    regions = {row.region: row for name, row in weather.items() if name in forced}
    rows = [weather.get(name) for name in forced]
    max_durations = [max(outage.duration_hours for outage in states) for states in forced.values()]
    spans = [
        (number, outage.span)
        for number, outage in enumerate((*permanent, *planned), len(outages) + 1)
        if outage.span
    ]
    planned_transitions = [(span[0], number) for number, span in spans] + [
        (span[1], -number) for number, span in spans if span[1] < hours
    ]
    processes = Processes(
        key=np.array([derive_stream_key(seed, name) for name in forced], np.uint64),
        outage_indptr=indptr,
        up_hours=(1 - np.bincount(process, probability, len(forced))) / frequency,
        probability=probability,
        entry_probability=probability / duration / frequency[process],
        duration_hours=duration,
        region=to_int_array([list(regions).index(row.region) if row else NO_REGION for row in rows]),
        rate_factor=np.array([_calculate_rate_factors(row) for row in rows], float).reshape(-1, 2),
        is_repaired_in_adverse=np.array([row is None or row.repair_in_adverse for row in rows], bool),
        warmup_hours=np.array(
            [
                _calculate_warmup_hours(row, repair_hours)
                for row, repair_hours in zip(rows, max_durations, strict=True)
            ],
            float,
        ),
        region_key=np.array([derive_stream_key(seed, f"weather {name}") for name in regions], np.uint64),
        weather_hours=np.array(
            [(row.normal_hours, row.adverse_hours) for row in regions.values()], float
        ).reshape(-1, 2),
        planned_time=np.array([time for time, _ in planned_transitions], float),
        planned_transition=to_int_array([change for _, change in planned_transitions]),
    )
    return processes, [*outages, *permanent, *planned]


def calculate_stationary_rates(processes: Processes) -> tuple[FloatArray, FloatArray]:
    """Return, by outage, its frequency per hour and its probability, jointly with the weather."""
    process = np.repeat(np.arange(len(processes.key)), np.diff(processes.outage_indptr))
    frequency, probability = processes.probability / processes.duration_hours, processes.probability.copy()
    exposed = np.flatnonzero(processes.region[process] != NO_REGION)
    owner = process[exposed]
    # By exposed outage, for normal and for adverse weather.
    mean_hours = processes.weather_hours[processes.region[owner]]
    failure = processes.rate_factor[owner] / processes.up_hours[owner, None]
    repair = np.ones((len(owner), 2))
    repair[:, 1] = processes.is_repaired_in_adverse[owner]
    repair /= processes.duration_hours[exposed, None]
    # The balance equations of the two states in which the element is down.
    outflow = failure + repair + 1 / mean_hours
    inflow = failure * mean_hours / mean_hours.sum(axis=1, keepdims=True)
    down = inflow * outflow[:, ::-1] + (inflow / mean_hours)[:, ::-1]
    down /= (outflow.prod(axis=1) - 1 / mean_hours.prod(axis=1))[:, None]
    down *= processes.entry_probability[exposed, None]
    frequency[exposed], probability[exposed] = (down * repair).sum(axis=1), down.sum(axis=1)
    return frequency, probability


def count_weather_operations(processes: Processes, hours: float) -> float:
    """Return the number of weather periods that all processes pass through in a year."""
    region = processes.region[is_exposed := processes.region != NO_REGION]
    cycle_hours = processes.weather_hours.sum(axis=1)[region]
    return float((2 * (hours + processes.warmup_hours[is_exposed]) / cycle_hours).sum())


def _calculate_rate_factors(row: WeatherExposure | None) -> tuple[float, float]:
    """Return the failure rate factors in normal and adverse weather, which preserve the mean rate."""
    if row is None:
        return 1.0, 1.0
    cycle = row.normal_hours + row.adverse_hours
    return (
        1 - row.share_in_adverse
    ) * cycle / row.normal_hours, row.share_in_adverse * cycle / row.adverse_hours


def _calculate_warmup_hours(row: WeatherExposure | None, repair_hours: float) -> float:
    """Return the time that a process needs to reach its joint steady state with the weather."""
    if row is None:
        return 0.0
    if row.repair_in_adverse:
        return _WARMUP_DURATIONS * repair_hours
    return _WARMUP_DURATIONS * (repair_hours * (1 + row.adverse_hours / row.normal_hours) + row.adverse_hours)

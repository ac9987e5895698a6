"""`run_interruption_study`: read the inputs, evaluate the faults, and store the results on the net."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gridrel._core.gc import pause_garbage_collection
from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.api.result_tables import store_result_tables
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.result import InterruptionStudy, LoadKey
from gridrel.grid.interruptions.run import run_interruptions
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.planning.placement import place_devices
from gridrel.io.grid_data.inputs import TableSources, read_grid_case, to_source_list
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme


def run_interruption_study(
    net: Net | FilePath,
    *,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    protection: Scheme | TableSource | None = None,
    switches: TableSource | None = None,
    customers: TableSource | None = None,
    damage: TableSource | None = None,
    candidates: TableSource | None = None,
    profiles: TableSources | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    maintenance: TableSource | None = None,
    longer_than: Iterable[float | str] | float = (),
    transfer: str = InterruptionOptions.transfer,
    switching_hours: float = InterruptionOptions.switching_hours,
    momentary_minutes: float = InterruptionOptions.momentary_minutes,
    order: int | None = InterruptionOptions.order,
    assume: Iterable[str] = (),
    islanding: bool = InterruptionOptions.islanding,
    min_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    load_scale: float = InterruptionOptions.load_scale,
    value_of_lost_load_per_mwh: float | None = None,
    false_trip_hours: float | None = None,
    place: Iterable[str] = (),
    devices: int | None = None,
    budget: float | None = None,
    objective: str = InterruptionOptions.objective,
    remote_minutes: float = InterruptionOptions.remote_minutes,
    samples: int = InterruptionOptions.samples,
    seed: int = InterruptionOptions.seed,
    detail_loads: Iterable[LoadKey] = (),
    detail_faults: Iterable[str] = (),
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    outage_hours: float | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> InterruptionStudy:
    """Calculate the frequency and duration of customer interruptions, given breakers, fuses and switching.

    Each fault trips the nearest protection and is isolated, and healthy parts return from upstream or through
    ties. The net gets `res_load_interruptions`, `res_feeder_interruptions` and `res_component_interruptions`,
    and is otherwise left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        failures, ccf: Failure data and common-cause groups, as files or DataFrames, overriding the net's own.
        protection: A scheme for every protection zone, or a table that assigns schemes. A scheme replaces
            the `fail_probability` of its breakers.
        switches: A table of `type`, `switching_hours`, `reclose_hours` and `fail_probability`, overriding
            those columns of `net.switch`.
        customers: A table of `customers`, `sector` and `feeder`, overriding those columns of `net.load`.
        damage: A table of the cost per kW of an interruption, by sector and duration.
        candidates: A table of the devices that might be built, with their costs.
        profiles: Tables with a column in MW for each element that varies, overriding the net's series.
        load_profile: A factor for each time step on all other loads.
        maintenance: A table of planned outages, during which other components can fail.
        longer_than: Durations in hours. Each load gets its frequency of interruptions longer than each.
        transfer: "ac" accepts a transfer as far as an AC load flow keeps ratings and voltages. "unlimited"
            accepts all, and "none" closes no tie. Only "ac" checks the remaining circuits for overloads.
        switching_hours: From a fault until a switch is operated, for switches with no time of their own.
        momentary_minutes: Interruptions up to this long count for MAIFI only.
        order: 2 counts all failures during the repair of another, and 1 none. By default they count if they
            change a load's interruptions or hours by more than 1 %.
        assume: What to add where the grid lacks it: "breakers", "disconnectors", or "ties" for the lines out
            of service. "complete" omits the breakers and fuses that are assumed by default.
        islanding: Let dispatchable generators and batteries whose `grid_forming` is blank supply an island.
            Without an external grid, generators always do.
        min_vm_pu, max_loading_percent: Limits for a transfer, in place of the buses' and branches' own.
        load_scale: A factor on all demand.
        value_of_lost_load_per_mwh: The cost of energy not supplied, for loads with no damage function.
        false_trip_hours: How long a false trip keeps its breakers open. By default, the switching time.
        place: The kinds of device to place: "remote", "disconnector", "recloser", "fuse" or "tie". By default
            those in `candidates`, or else remote switches.
        devices, budget: Place at most this many devices, or devices that cost at most this in all.
        objective: What they should lower most: "saidi", "saifi", "energy" or "cost".
        remote_minutes: The switching time of a remote switch or recloser that is placed.
        samples, seed: The number of samples for the percentiles that follow from uncertain failure data,
            and their seed.
        detail_loads: Loads whose cut sets go into the JSON and the summary.
        detail_faults: Components, such as "line:3", whose switching sequence does.
        ratings: A table of the branches' emergency and short-term ratings.
        out_of_service: Elements to take out for planned work, such as "line:4". The result's `planned_outage`
            compares it with the intact grid.
        in_service: Switches to close, or branches to connect, during that work.
        outage_hours: The duration of that work. Gives the added risk for each week of the load series.
        encoding: The code page of files that are not Unicode, such as "cp1251".
        columns: The tables' own headings, as `{"repair_hours": "Duration"}`.
        skip_absent: Skip, and count, failure rows for elements that the grid lacks.
        workers: The number of threads; by default one for each core. Results do not depend on it.
        scheduler: A dask scheduler's address or a `distributed.Client`, in place of threads.

    Returns:
        An `InterruptionStudy`, with the indices of the system, its feeders and its loads.

    Raises:
        InputError: With every problem of the inputs, each with its location and its remedy.

    Example:
        >>> import gridrel
        >>> study = gridrel.run_interruption_study("rbts-bus2")
        >>> round(study.system["saifi"], 3), round(study.system["saidi"], 2)
        (0.248, 3.61)
    """
    options = InterruptionOptions.from_arguments(locals())
    threshold_hours = sorted({_parse_threshold(value) for value in _to_unique_list(longer_than)})
    with pause_garbage_collection(), Workers(workers, scheduler) as pool:
        case = read_grid_case(
            net,
            failures=failures,
            ccf=ccf,
            protection=protection,
            ratings=ratings,
            out_of_service=out_of_service,
            in_service=in_service,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            load_scale=load_scale,
            analysis="interruptions",
            switches=switches,
            customers=customers,
            damage=damage,
            candidates=candidates,
            profiles=to_source_list(profiles),
            load_profile=load_profile,
            maintenance=maintenance,
        )
        warnings = []
        if candidates is not None and not options.places_devices:
            message = (
                f"{format_option('candidates')} is not used without {format_option('devices')} "
                f"or {format_option('budget')}."
            )
            warnings.append(CodedWarning("option_without_effect", message))
        study = analyze_planned_outage(
            case,
            options,
            lambda case, options: run_interruptions(case, options, pool, threshold_hours, warnings),
            outage_hours,
        )
        if options.places_devices:
            study.placement = place_devices(replace(case, intact=None), study, pool)
    study.detail_loads = [
        study.loads.index[study.position_of(load)] for load in _to_unique_list(detail_loads)
    ]
    study.detail_faults = [
        study.switching_sequence(str(name).strip()) for name in _to_unique_list(detail_faults)
    ]
    store_result_tables(
        net,
        res_load_interruptions=study.loads,
        res_feeder_interruptions=study.feeders,
        res_component_interruptions=study.components,
    )
    return study


def _parse_threshold(value: float | str) -> float:
    with suppress(TypeError, ValueError):
        if 0 <= (hours := float(value)) < float("inf"):
            return hours
    raise InputError(
        f"{format_option('longer_than')} has {value!r}. It must list hours of 0 or more, as in 2,8."
    )


def _to_unique_list(value: Any) -> list[Any]:
    return (
        list(dict.fromkeys(value)) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    )

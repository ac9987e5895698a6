"""`run_simulation`: read the inputs, simulate the years, and store two result tables on the net."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from gridrel._core.gc import pause_garbage_collection
from gridrel._core.workers import Workers
from gridrel.api.result_tables import store_result_tables
from gridrel.errors import CodedWarning
from gridrel.grid.case import GridCase
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.simulation.engine.system import System
from gridrel.grid.simulation.options import SimulationOptions
from gridrel.grid.simulation.result import Simulation
from gridrel.io.cases import find_case
from gridrel.io.grid_data.inputs import TableSources, read_grid_case, to_source_list
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme


def run_simulation(
    net: Net | FilePath,
    *,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    profiles: TableSources | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    maintenance: TableSource | None = None,
    weather: TableSource | None = None,
    derating: TableSource | None = None,
    protection: Scheme | TableSource | None = None,
    switches: TableSource | None = None,
    customers: TableSource | None = None,
    elcc: Iterable[str] | str | None = None,
    flow: str = SimulationOptions.flow,
    years: int | None = None,
    accuracy: float | None = None,
    seed: int = SimulationOptions.seed,
    load_scale: float = SimulationOptions.load_scale,
    load_uncertainty_percent: float = SimulationOptions.load_uncertainty_percent,
    step_hours: float | None = None,
    per_series: bool = SimulationOptions.per_series,
    clock: str = SimulationOptions.clock,
    max_loading_percent: float | None = None,
    strict_limits: bool = SimulationOptions.strict_limits,
    transfer: str = SimulationOptions.transfer,
    switching_hours: float = SimulationOptions.switching_hours,
    momentary_minutes: float = SimulationOptions.momentary_minutes,
    assume: Iterable[str] = (),
    min_vm_pu: float | None = None,
    false_trip_hours: float | None = None,
    estimator: str = SimulationOptions.estimator,
    elcc_metric: str = SimulationOptions.elcc_metric,
    event: int = SimulationOptions.event,
    workers: int | None = None,
    scheduler: Any = None,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    outage_hours: float | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
) -> Simulation:
    """Simulate years of operation, with switching, time series, storage, maintenance and weather.

    The net gets `res_load_simulation` and `res_component_simulation`, and is otherwise left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        failures: Failure data, as a file, a DataFrame or a list of them. Every outage needs a repair time.
        ccf: Common-cause groups, as a file or a DataFrame.
        profiles: A table with a column in MW for each load or unit that varies, headed "load:0" or by name.
            Several tables with the same columns are weather years. The net's own `ConstControl` series and
            SimBench profiles are used too.
        load_profile: Factors on each load that has no series: a table, a sequence or a bundled case.
        maintenance: A table of planned outages.
        weather: A table of normal and adverse weather, and of the elements that are exposed to it.
        derating: A table of the units' derated states.
        protection: A scheme for every protection zone, or a table that assigns schemes.
        switches: A table of the switches' types, times and failure probabilities.
        customers: A table of the loads' customers, by which SAIFI and SAIDI weigh them.
        elcc: The units whose capacity credit is computed, such as "storage:0", or "sgen:1+sgen:2" for two
            together.
        flow: "dc" for the DC load flow, or "none" for generation alone.
        years: Stop after this many years.
        accuracy: Stop when the 95 % interval of EENS is within this share of it: 0.02, if no years are given.
        seed: The seed of the outages. Designs with the same seed see the same ones.
        load_scale: A factor on all demand.
        load_uncertainty_percent: The standard deviation of the load forecast, drawn once a year.
        step_hours: The time between the rows of series that have no times.
        per_series: Simulate the series once in each sample, and give figures for its length, not for a year.
        clock: "continuous", or "steps" for outages that begin and end only between steps.
        max_loading_percent: The loading above which a branch is overloaded, in place of its own limit.
        strict_limits: Shed the load that overloads a radial branch with nothing out, in a grid with
            switchgear too.
        transfer: How much load ties take: what an "ac" load flow accepts, "unlimited" or "none".
        switching_hours: From a fault until a switch is operated, for switches with no time of their own.
        momentary_minutes: Interruptions by faults up to this long count in no index.
        assume: What to add where the grid lacks it, as in `run_interruption_study`.
        min_vm_pu: The lowest voltage after a transfer, in place of each bus's own.
        false_trip_hours: How long a false trip keeps its breakers open. By default, the switching time.
        estimator: "plain" means, or "control-variate". "auto" is the second with a network.
        elcc_metric: The index that a capacity credit holds equal: "eens" or "lole".
        event: The rank of the shortage event that the report follows step by step.
        workers: The number of threads; by default one for each core. Results do not depend on it.
        scheduler: A dask scheduler's address or a `distributed.Client`, in place of threads.
        ratings: A table of the branches' emergency and short-term ratings.
        out_of_service: Elements to take out for planned work, such as "line:4". The result's `planned_outage`
            compares it with the intact grid.
        in_service: Switches to close, or branches to connect, during that work.
        outage_hours: The duration of that work. Gives the added risk for each week of the load series.
        encoding: The code page of files that are not in Unicode, such as "cp1251".
        columns: The tables' own headings by our names, such as `{"repair_hours": "Duration"}`.
        skip_absent: Skip, and count, failure rows for elements that the grid does not have.

    Returns:
        A `Simulation`, with the loss of load expectation (LOLE), the expected energy not supplied (EENS) and
        the loss of load frequency (LOLF) of the system and of each load, and with SAIFI and SAIDI.

    Raises:
        InputError: For bad input, with every problem that was found and its remedy.

    Example:
        >>> result = run_simulation("rbts", load_profile="rbts", flow="none", estimator="control-variate")
        >>> print(f"{result.system['lole_hours']:.3f} h, {result.system['eens_mwh']:.2f} MWh")
        1.092 h, 9.86 MWh
    """
    if elcc is not None and not isinstance(elcc, str):
        elcc = ",".join(map(str, elcc)) if isinstance(elcc, Iterable) else str(elcc)
    options = SimulationOptions.from_arguments(locals())
    case_directory = find_case(net, "simulate") if isinstance(net, str | os.PathLike) else None
    if case_directory and profiles is None:
        profiles = case_directory.tables.get("profiles")
    if case_directory and case_directory.kind == "simulate" and load_profile is None:
        load_profile = case_directory.profile
    case = read_grid_case(
        net,
        failures=failures,
        ccf=ccf,
        protection=protection,
        load_profile=load_profile,
        ratings=ratings,
        out_of_service=out_of_service,
        in_service=in_service,
        encoding=encoding,
        columns=columns,
        skip_absent=skip_absent,
        load_scale=load_scale,
        analysis="simulate",
        profiles=to_source_list(profiles),
        maintenance=maintenance,
        weather=weather,
        derating=derating,
        switches=switches,
        customers=customers,
    )
    unused = options.iter_unused_messages(has_protection=case.protection is not None)
    warnings = [CodedWarning("option_without_effect", message) for message in unused]

    def analyze_case(case: GridCase, options: SimulationOptions) -> Simulation:
        with pause_garbage_collection():
            system = System(case, options)
        return Simulation(system, pool, warnings)

    with Workers(workers, scheduler) as pool:
        result = analyze_planned_outage(case, options, analyze_case, outage_hours)
    store_result_tables(net, res_load_simulation=result.loads, res_component_simulation=result.components)
    return result

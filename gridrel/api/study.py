"""`run_study`: read the inputs, run the analysis, and store two result tables on the net."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from gridrel._core.options import format_option
from gridrel._core.workers import Workers
from gridrel.api.result_tables import store_result_tables
from gridrel.errors import InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.loads import LoadKey
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.grid.planning.reinforcement import build_duplicates
from gridrel.grid.study.load_table import find_load_indices, read_customer_counts
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.result import Study
from gridrel.grid.study.run import analyze_grid, create_method
from gridrel.io.grid_data.inputs import TableSources, read_grid_case, to_source_list
from gridrel.io.read_context import ColumnMap
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme


def run_study(
    net: Net | FilePath,
    *,
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    switches: TableSource | None = None,
    customers: TableSource | None = None,
    check: str = StudyOptions.check,
    method: str = StudyOptions.method,
    tolerance: float = StudyOptions.tolerance,
    effort: float = StudyOptions.effort,
    max_order: int | None = None,
    cutoff: float = StudyOptions.cutoff,
    mission_time_hours: float | None = None,
    voltage_band: float | None = None,
    max_loading_percent: float | None = None,
    strict_limits: bool = StudyOptions.strict_limits,
    switching: bool = StudyOptions.switching,
    assume: Iterable[str] = (),
    q_limits: bool | None = None,
    flow: str = StudyOptions.flow,
    controls: Iterable[str] | str = StudyOptions.controls,
    ranking: bool = StudyOptions.ranking,
    accuracy: float = StudyOptions.accuracy,
    profiles: TableSources | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    load_scale: float = StudyOptions.load_scale,
    per_series: bool = StudyOptions.per_series,
    protection: Scheme | TableSource | None = None,
    switching_hours: float = StudyOptions.switching_hours,
    false_trip_hours: float | None = None,
    value_of_lost_load_per_mwh: float | None = None,
    samples: int | None = None,
    seed: int = StudyOptions.seed,
    loads: Iterable[LoadKey] | None = None,
    detail_loads: Iterable[LoadKey] = (),
    reruns: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    outage_hours: float | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
) -> Study:
    """Study how reliably each load is supplied, and rank the components.

    The net gets `res_load_reliability` and `res_component_importance`, and is otherwise left as it is.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        failures: Failure data, as a file, a DataFrame or a list of them. They override those on the net,
            and replace a case's.
        ccf: Common-cause groups, as a file or a DataFrame.
        switches, customers: Tables of the switches' types and times, and of the loads' customers.
        check: What counts as supply. "none": any path to a source. "base": a path that avoids whatever is out
            of limits in the load flow with nothing out. "path": one that can also carry the load alone.
            "contingency": the load flow after the outage, with redispatch, sheds none of the load.
        method: "exact" for the true probability between bounds, "rare-event" for the sum over the minimal cut
            sets, or "mcub" for the minimal cut set upper bound.
        tolerance: How far apart proven bounds may be, relative to the figure.
        effort: A factor on the work that is done before wider bounds are accepted.
        max_order: The maximum order of a retained cut set: 3, or no limit on a grid of up to 30 events.
        cutoff: The minimum probability of a cut set that is kept.
        mission_time_hours: Turn rates into the probability of failing within this time, with no repair.
        voltage_band: Voltage limits of 1 ± this, in place of the buses' own.
        max_loading_percent: The loading above which a branch is overloaded. If it is given, even as 100, it
            overrides each branch's own limit.
        strict_limits: Give U = 1 to a load for which no path passes the flow check, even where the intact
            load flow supplies it.
        switching: Count protection zones and restoration, where the grid marks switchgear and failures have
            repair times. With False, a failure takes out only its own component and open switches stay open.
        assume: What to add where the grid lacks it, as in `run_interruption_study`.
        q_limits: Enforce reactive limits, pooled for each bus. By default only the contingency check does.
        flow: The contingency check's model of the network: "ac", "dc", or "none" for generation alone.
        controls: What the contingency check may move before it sheds load: "voltage", "taps", "shunts".
            All move by default, and "none" fixes them.
        ranking: Rank the components under the contingency check. False saves most of its time.
        accuracy: Where the contingency check has to sample, the relative half-width of the 95 % confidence
            interval at which it stops.
        profiles: Tables with a column in MW for each element that varies, overriding the net's series.
        load_profile: Hourly factors on all other demand, as a table, a sequence or a bundled case.
        load_scale: A factor on all demand.
        per_series: Give figures for the length of the time series, not for a year.
        protection: A scheme for every branch end, or a table that assigns schemes.
        switching_hours: From a fault until a switch is operated, for switches with no time of their own.
        false_trip_hours: How long a false trip keeps its breakers open. By default, the switching time.
        value_of_lost_load_per_mwh: Adds the cost a year.
        samples: How many samples give the percentiles of U, where the data have error factors: 10,000,
            or down to 1,000 on a large grid.
        seed: The seed of those samples, and of the contingency check's.
        loads: Study only these loads: indices of `net.load`, or names such as "motor:0".
        detail_loads: Loads whose paths and cut sets go into the JSON and the report.
        reruns: How many of the best reinforcements are confirmed by adding them and solving again.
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
        A `Study`, with the figures of each load and of the system, and the ranking of the components.

    Raises:
        InputError: For bad input, with every problem that was found and its remedy.

    Example:
        >>> study = run_study("rbts")
        >>> print(f"{study.loads.at[6, 'unreliability']:.3g}", study.cut_sets(6)["events"][0])
        0.00114 ('line:8',)
    """
    options = StudyOptions.from_arguments(locals())
    solver = create_method(options)
    if to_source_list(profiles) and not solver.follows_paths:
        raise InputError(
            f"{format_option('check', check)} scales all loads alike, so it cannot use "
            f"{format_option('profiles')}. Give {format_option('load_profile')} instead."
        )
    has_yearly_paths = solver.follows_paths and mission_time_hours is None
    case = read_grid_case(
        net,
        analysis="interruptions" if switching and has_yearly_paths else "study",
        switches=switches,
        customers=customers,
        profiles=to_source_list(profiles) if has_yearly_paths else None,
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
        mission_time_hours=mission_time_hours,
        injections_fail=options.check == "contingency",
    )

    def analyze_case(case: GridCase, options: StudyOptions) -> Study:
        studied = case.topology.loads
        if loads is not None:
            studied = tuple(studied[index] for index in sorted(find_load_indices(studied, loads)))
            if not studied:
                raise InputError(f"{format_option('loads')} names no load. Leave it out to study them all.")
        read_customer_counts(case.net, studied)  # Validates the column before the analysis.
        details = find_load_indices(studied, detail_loads)
        analysis = analyze_grid(case, studied, create_method(options), pool)
        return Study(analysis, details, partial(Workers, workers, scheduler), build_duplicates)

    # `analyze_case` may run several times, which would exhaust an iterator.
    loads = list(loads) if isinstance(loads, Iterator) else loads
    detail_loads = list(detail_loads) if isinstance(detail_loads, Iterator) else detail_loads
    with Workers(workers, scheduler) as pool:
        study = analyze_planned_outage(case, options, analyze_case, outage_hours)
    if reruns is not None:
        study.complete()
    # A cell that holds a list would stop pandapower's to_sqlite.
    counts = [" ".join(map(str, order_counts)) for order_counts in study.loads["cut_sets_by_order"]]
    store_result_tables(
        net,
        res_load_reliability=study.loads.assign(cut_sets_by_order=counts),
        res_component_importance=study.components.reset_index(drop=True),
    )
    return study

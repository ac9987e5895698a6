"""`calibrate_failure_data`: read the records, and estimate failure data from them."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import gridrel
from gridrel._core.gc import pause_garbage_collection
from gridrel._core.options import format_option
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.calibration.assets import Assets
from gridrel.grid.calibration.devices import estimate_devices
from gridrel.grid.calibration.estimation import CalibrationInputs
from gridrel.grid.calibration.grid_assets import Grid, list_grid_assets, summarize_prior, tabulate_events
from gridrel.grid.calibration.options import BUILT_IN, CURRENT, JEFFREYS, CalibrationOptions
from gridrel.grid.calibration.period import to_days
from gridrel.grid.calibration.population import PRIOR_COLUMNS
from gridrel.grid.calibration.register import build_register_net, merge_register, resolve_register_priors
from gridrel.grid.calibration.result import Calibration
from gridrel.grid.calibration.run import run_calibration
from gridrel.grid.calibration.statistics.rates import NONINFORMATIVE_SHAPE
from gridrel.grid.network.topology import Net
from gridrel.io import grid_data
from gridrel.io.calibration.outage_log import read_outage_log
from gridrel.io.calibration.records import read_counts, read_register
from gridrel.io.cases import find_case
from gridrel.io.grid_data.failures import read_failures
from gridrel.io.read_context import ColumnMap, ReadContext, open_read_context
from gridrel.io.tables import TableSource, read_table
from gridrel.io.tables.dates import parse_dates
from gridrel.io.text import FilePath


def calibrate_failure_data(
    log: TableSource | None = None,
    *,
    grid: Net | FilePath | None = None,
    assets: TableSource | None = None,
    counts: TableSource | None = None,
    failures: TableSource | None = None,
    switches: TableSource | None = None,
    customers: float | TableSource | None = None,
    by: str | list[str] | None = None,
    pool: str | None = None,
    prior: str | TableSource = JEFFREYS,
    from_date: Any = None,
    to_date: Any = None,
    timezone: str | None = None,
    momentary_minutes: float = CalibrationOptions.momentary_minutes,
    age_band_years: float = CalibrationOptions.age_band_years,
    transfer: str = CalibrationOptions.transfer,
    connected_kva: float | None = None,
    distinct_customers: float | None = None,
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
) -> Calibration:
    """Estimate failure rates and repair times from an outage log, an asset register or failure counts.

    A log alone gives the indices of IEEE Std 1366. With a grid or a register it also gives failure data for
    each class of assets, and with a grid, a comparison of the model with the history. No input is changed.

    Args:
        log: A table with a row for each interruption or restoration stage, or a case that has one.
        grid: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        assets: An asset register, with ages and any columns to classify by.
        counts: A table of each device's failures over hours or demands.
        failures, switches: The grid's current failure data and switch table.
        customers: The number of customers served, or a table of each load's. By default the grid's.
        by: The columns that split each kind of element into classes, such as `["type", "age_band"]`.
        pool: A column whose classes are pooled by empirical Bayes, or "none". By default a class column
            named feeder, station or substation.
        prior: "jeffreys", "built-in", "current" for the grid's failure data, or a failure table.
        from_date, to_date: The first and last day that the log covers. By default they are inferred.
        timezone: The IANA time zone of local times, which allows for clock changes.
        momentary_minutes: Interruptions up to this long count for MAIFI only.
        age_band_years: The width of each band of the class column `age_band`.
        transfer: How the model checks transfers, as in `run_interruption_study`.
        connected_kva: The connected load served, for ASIFI and ASIDI.
        distinct_customers: The number of customers with any sustained interruption, for CAIFI and CTAIDI.
        encoding: The code page of files that are not Unicode, such as "cp1251".
        columns: The tables' own headings, as `{"start": "Time off"}`.
        skip_absent: Treat the log's unknown assets as blank.

    Returns:
        A `Calibration`. Its `failures` and `switches` are inputs of the grid analyses.

    Raises:
        InputError: With every problem of the inputs, each with its file, row and remedy.

    Example:
        >>> import gridrel
        >>> calibration = gridrel.calibrate_failure_data("synthetic-log", by="type")
        >>> calibration.model["is_explained"]
        True
    """
    prior_name = prior if isinstance(prior, str) else _get_source_name(prior)
    if not (isinstance(prior, str) and prior in (JEFFREYS, BUILT_IN, CURRENT)):
        if failures is not None:
            raise InputError(
                f"{format_option('prior')} is a failure table, so omit {format_option('failures')}."
            )
        prior, failures = CURRENT, prior
    by = by if by is None or isinstance(by, str) else ",".join(by)
    from_date, to_date = (None if date is None else str(date) for date in (from_date, to_date))
    options = CalibrationOptions.from_arguments(locals())
    name = _get_source_name(
        next((source for source in (log, assets, counts, grid) if source is not None), None)
    )
    if isinstance(log, str | os.PathLike) and (case := find_case(log, "calibrate")):
        grid, log = case.directory if grid is None else grid, case.tables.get("log")
        assets = case.tables.get("assets") if assets is None else assets
        counts = case.tables.get("counts") if counts is None else counts
    if log is None and assets is None and counts is None:
        raise InputError(
            f"There are no records. Give a log, {format_option('assets')} or {format_option('counts')}."
        )
    customer_count, customer_table = _split_customers(customers, has_grid=grid is not None)
    problems: list[Problem] = []

    def try_read[T](read: Callable[..., T], source: Any, *arguments: Any) -> T | None:
        try:
            return None if source is None else read(source, *arguments)
        except InputError as error:
            problems.extend(error.problems)
            return None

    with pause_garbage_collection(), open_read_context(encoding, columns) as context:
        first_day, last_day = _parse_period(options)
        outage_log, register = try_read(read_outage_log, log, options), try_read(read_register, assets)
        count_table = try_read(read_counts, counts)
        raise_problems(problems)
        grid_model = (
            None if grid is None else _read_grid(grid, failures, switches, customer_table, options, context)
        )
        population, texts = None if grid_model is None else list_grid_assets(grid_model.net), None
        if register is not None:
            population, texts = merge_register(register, population)
        if population is not None:
            population = _set_priors(population, grid_model, texts, failures, options, context)
        raise_problems(context.check_column_mapping())
        inputs = CalibrationInputs(
            name=name,
            prior=prior_name,
            options=options,
            log=outage_log,
            grid=grid_model,
            assets=population if log is not None or assets is not None else None,
            register_texts=texts,
            customers=customer_count,
            first_day=first_day,
            last_day=last_day,
            skip_absent=skip_absent,
        )
        result = run_calibration(inputs)
    result.prepend_warnings(context.warnings or ())
    return result if count_table is None else replace(result, devices=estimate_devices(count_table))


def _get_source_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "DataFrame"


def _split_customers(customers: Any, *, has_grid: bool) -> tuple[float | None, TableSource | None]:
    """Return `customers` as a number and as a table, at least one of which is None."""
    try:
        count = float(customers.replace(",", "") if isinstance(customers, str) else customers)
    except TypeError, ValueError:
        if customers is None or has_grid:
            return None, customers
        count = math.nan
    if not (1 <= count < math.inf and count.is_integer()) or "." in str(customers)[-4:-3]:
        raise InputError(
            f"{format_option('customers')} is {customers!s:.40}. It must be a whole number above 0, "
            "without a "
            f"decimal point, or with {format_option('grid')} a table."
        )
    return count, None


def _parse_period(options: CalibrationOptions) -> tuple[int | None, int | None]:
    """Return the first and last day of the period, counted from 1970. A year stands for all its days."""
    texts = [
        f"{text}-{month_and_day}" if text and len(text) == 4 and text.isdecimal() else text
        for text, month_and_day in ((options.from_date, "01-01"), (options.to_date, "12-31"))
    ]
    days: list[int | None] = []
    for name, parsed in zip(("from_date", "to_date"), parse_dates(texts), strict=True):
        if isinstance(parsed, ValueError):
            raise InputError(f"{format_option(name)} {parsed}")
        days.append(parsed and int(to_days(parsed.timestamp.tz_localize(None).timestamp())))
    first_day, last_day = days
    if first_day is not None and last_day is not None and last_day < first_day:
        raise InputError(
            f"{format_option('to_date')} ({options.to_date}) is before {format_option('from_date')} "
            f"({options.from_date})."
        )
    return first_day, last_day


def _read_grid(
    grid: Net | FilePath,
    failures: TableSource | None,
    switches: TableSource | None,
    customers: TableSource | None,
    options: CalibrationOptions,
    context: ReadContext,
) -> Grid:
    """Read the grid, with the entries of `columns` that no record has used."""
    unused_pairs = [pair for pair in context.columns if pair not in context.used_columns]
    if failures is None and switches is None and customers is None:
        raise_problems(context.check_column_mapping())
    case = grid_data.read_grid_case(
        grid,
        analysis="interruptions",
        failures=failures,
        switches=switches,
        customers=customers,
        encoding=context.encoding,
        columns=["=".join(pair) for pair in unused_pairs],
    )
    context.used_columns.update(unused_pairs)
    for warning in case.reader_warnings:
        context.add_warning(getattr(warning, "code", "other"), warning)
    directory = find_case(grid, "interruptions") if isinstance(grid, str | os.PathLike) else None
    tables = directory.tables if directory else {}
    if switches is None:
        switches = tables.get("switches")
    if switches is not None:
        switches = read_table(
            switches,
            grid_data.SWITCH_COLUMNS,
            name="switches",
            ignored=("bus", "at", "state"),
            requires_value=lambda _: False,
        ).drop(columns="where")

    def run_study(failure_table: pd.DataFrame, switch_table: pd.DataFrame | None, order: int | None) -> Any:
        return gridrel.run_interruption_study(
            case.net,
            failures=failure_table,
            switches=switch_table,
            ccf=tables.get("ccf"),
            protection=tables.get("protection"),
            order=order,
            transfer=options.transfer,
            momentary_minutes=options.momentary_minutes,
        )

    return Grid(case.net, case.events, switches, run_study)


def _set_priors(
    assets: Assets,
    grid: Grid | None,
    texts: pd.DataFrame | None,
    failures: TableSource | None,
    options: CalibrationOptions,
    context: ReadContext,
) -> Assets:
    """Return `assets` with their prior rates and repair times. NaN stands for the Jeffreys prior."""
    table = assets.table.copy()
    if options.prior == BUILT_IN:
        table[PRIOR_COLUMNS] = table[["built_in_rate"]].assign(shape=NONINFORMATIVE_SHAPE)
    data = None
    if grid is not None:
        data = tabulate_events(grid.events, assets)
    elif failures is not None and texts is not None:
        net = build_register_net(assets, texts)
        data = resolve_register_priors(assets, net, read_failures(failures, net))
        rates = data["failure_rate_per_km_year"].fillna(data["failure_rate_per_year"] / table["circuit_size"])
        data["prior_rate"], data["prior_shape"] = summarize_prior(
            rates, data["gamma_shape"], data["error_factor"]
        )
    if data is not None:
        table["prior_repair_hours"] = data["repair_hours"].fillna(table["prior_repair_hours"])
        if options.prior == CURRENT:
            table[PRIOR_COLUMNS] = data[PRIOR_COLUMNS]
    if options.prior != JEFFREYS and grid is None and table["prior_rate"].isna().any():
        elements = ", ".join(table["element"][table["prior_rate"].isna()].unique())
        message = (
            f"The prior has no rate for some assets of the kinds {elements}. "
            "A class with none uses the Jeffreys prior."
        )
        context.add_warning("prior_missing", message)
    return Assets(table, assets.attributes)

"""The steps of a calibration, from validated inputs to its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.calibration.assets import Assets
from gridrel.grid.calibration.comparison import INDEX_KEYS, Feeders, compare_indices
from gridrel.grid.calibration.estimation import CalibrationInputs, estimate_failure_data
from gridrel.grid.calibration.grid_assets import screen_grid, tabulate_events
from gridrel.grid.calibration.indices import calculate_observed_indices
from gridrel.grid.calibration.log import OutageLog, summarize_failures
from gridrel.grid.calibration.matching import (
    attribute_stages,
    check_customers,
    group_stages,
    label_feeders,
    restrict_to_period,
)
from gridrel.grid.calibration.options import BUILT_IN, JEFFREYS, CalibrationOptions
from gridrel.grid.calibration.period import Period, to_decimal_years
from gridrel.grid.calibration.population import select_population
from gridrel.grid.calibration.result import Calibration

_MAX_PRIOR_SHARE = 0.1


def run_calibration(inputs: CalibrationInputs) -> Calibration:
    warnings: list[str] = []
    result = Calibration(
        name=inputs.name,
        prior=inputs.prior,
        options=inputs.options,
        customers=inputs.customers,
        warnings=warnings,
    )
    if inputs.log is not None:
        result = _calibrate_from_log(inputs, inputs.log, result, warnings)
    elif inputs.assets is not None:
        result = _calibrate_from_lifetimes(inputs, inputs.assets, result, warnings)
    if "vn_kv" in result.classes:
        result.classes["vn_kv"] = pd.to_numeric(result.classes["vn_kv"], errors="coerce")
    return replace(result, warnings=tuple(warnings))


def _calibrate_from_log(
    inputs: CalibrationInputs, log: OutageLog, result: Calibration, warnings: list[str]
) -> Calibration:
    log, period = restrict_to_period(log, inputs.first_day, inputs.last_day, warnings)
    assets, feeders, customers = _find_feeders(inputs, warnings)
    has_customer_data = bool(log.stages["customer_minutes"].notna().any())
    if assets is None and not (has_customer_data and customers):
        raise InputError(
            "The indices need customers or customer_minutes in the log, "
            f"and the number served in {format_option('customers')}. "
            f"For failure rates, give {format_option('grid')} or {format_option('assets')}."
        )
    problems: list[Problem] = check_customers(log, customers or math.inf)
    attribution = (
        None
        if assets is None
        else attribute_stages(log, assets, feeders, inputs.skip_absent, problems, warnings)
    )
    raise_problems(problems)
    progress.stop_if_cancelled()
    result = replace(result, period=period, customers=customers)
    if has_customer_data and customers:
        stages, served = label_feeders(log.stages, feeders, attribution)
        result = replace(
            result, indices=calculate_observed_indices(stages, period, customers, served, inputs.options)
        )
    elif has_customer_data:
        message = (
            "The indices are omitted, because the number of customers served is unknown. "
            f"Give {format_option('customers')}."
        )
        warnings.append(CodedWarning("customers_unknown", message))
    if assets is None or attribution is None:
        return result

    failures = summarize_failures(log.stages, attribution.assets, attribution.feeders)
    failure_assets, failure_years = failures["asset"].to_numpy(), to_decimal_years(failures["start"])
    assets = assets.observe(period, failure_assets, failure_years)
    failures["age"] = failure_years - np.append(assets.table["installed_year"], np.nan)[failure_assets]
    is_selected, current = np.ones(len(assets.table), bool), None
    if inputs.grid is not None:
        current, is_logged = (
            tabulate_events(inputs.grid.events, assets),
            np.isin(assets.table.index, failure_assets),
        )
        has_equipment_outages = not failures["has_customers"][~failures["is_momentary"]].all()
        assets, is_selected = select_population(assets, is_logged, current, has_equipment_outages, warnings)
    result, mean_rows, unfailed_keys = estimate_failure_data(
        inputs, assets, is_selected, failures, feeders, current, result, warnings
    )
    if inputs.grid is None:
        return result
    study = inputs.grid.run_study(
        mean_rows, result.switches if len(result.switches) else inputs.grid.switches, None
    )
    warnings += [warning for warning in study.warnings if warning not in warnings]
    result = replace(result, model={key: study.system[key] for key in (*INDEX_KEYS, "caidi")})
    warnings += _warn_prior_share(study.components, unfailed_keys, study.system["saidi"], inputs.options)
    if result.indices is None or not customers:
        return result
    durations = failures["last_hours"][~failures["is_momentary"]]
    variation = float(durations.var() / durations.mean() ** 2) if durations.count() > 2 else 1.0
    stage_sets, feeder_sets = group_stages(assets, feeders, attribution)
    overall, yearly = compare_indices(
        log.stages,
        stage_sets,
        feeder_sets,
        feeders,
        study.feeders,
        study.components,
        period,
        customers,
        variation,
    )
    return _add_comparison(result, overall, yearly, warnings)


def _calibrate_from_lifetimes(
    inputs: CalibrationInputs, assets: Assets, result: Calibration, warnings: list[str]
) -> Calibration:
    table, period = assets.table, None
    if inputs.first_day is not None and inputs.last_day is not None:
        period = Period(inputs.first_day, inputs.last_day)
        table = assets.observe(period, np.zeros(0, int), np.zeros(0)).table
    if table["life_exit_age"].isna().all() or not table["failed"].any():
        raise InputError(
            f"Without a log, {format_option('assets')} needs failed, "
            "with entry_age_years and exit_age_years; or with "
            f"installed and retired, and the period of the records in {format_option('from_date')} and "
            f"{format_option('to_date')}."
        )
    entry_ages, exit_ages = table["life_entry_age"], table["life_exit_age"]
    table = table.assign(
        entry_age=entry_ages,
        exit_age=exit_ages,
        observed_years=(exit_ages - entry_ages).fillna(0),
        age_years=table["age_years"].fillna(exit_ages),
    )
    failed = table[table["failed"]]
    failures = pd.DataFrame(
        {"asset": failed.index, "feeder": -1, "age": failed["exit_age"].to_numpy()}
    ).assign(
        last_hours=np.nan,
        switching_hours=np.nan,
        repair_hours=np.nan,
        has_customers=False,
        is_momentary=False,
    )
    assets, feeders = Assets(table, assets.attributes), Feeders([], [], np.zeros(0), {})
    current = None if inputs.grid is None else tabulate_events(inputs.grid.events, assets)
    result = replace(result, period=period)
    return estimate_failure_data(
        inputs, assets, exit_ages.notna().to_numpy(), failures, feeders, current, result, warnings
    )[0]


def _find_feeders(
    inputs: CalibrationInputs, warnings: list[str]
) -> tuple[Assets | None, Feeders, float | None]:
    """Return the assets with their feeders, the feeders, and the number of customers served."""
    assets, customers, feeders = inputs.assets, inputs.customers, Feeders([], [], np.zeros(0), {})
    if assets is not None and inputs.grid is not None:
        assets, feeders, has_customers = screen_grid(inputs.grid, assets)
        grid_customers = float(feeders.customers.sum())
        if not has_customers:
            feeders = replace(feeders, customers=feeders.customers * (customers or math.nan) / grid_customers)
        elif customers is None:
            customers = grid_customers
        elif not math.isclose(customers, grid_customers, rel_tol=0.01):
            message = (
                f"{format_option('customers')} is {customers:,.0f}, "
                f"but the grid has {grid_customers:,.0f}. The feeders use the grid's."
            )
            warnings.append(CodedWarning("customer_counts_differ", message))
    elif assets is not None and inputs.register_texts is not None:
        codes, keys = pd.factorize(inputs.register_texts["feeder"].mask(lambda labels: labels == ""))
        assets = Assets(assets.table.assign(feeder=codes), assets.attributes)
        feeders = Feeders(list(keys), list(keys), np.full(len(keys), np.nan), {})
    return assets, feeders, customers


def _warn_prior_share(
    components: pd.DataFrame, keys: pd.Series, saidi: float, options: CalibrationOptions
) -> list[str]:
    """Return a warning if much of the model's SAIDI comes from `keys`, whose classes have no failure."""
    rows = components[components["component"].isin(keys)]
    if not rows["saidi"].sum() > _MAX_PRIOR_SHARE * saidi:
        return []
    hint = f" {format_option('prior', BUILT_IN)} adds industry experience." * (options.prior == JEFFREYS)
    message = (
        f"{100 * rows['saidi'].sum() / saidi:.0f} % of the modelled SAIDI comes from classes with no "
        "logged failure, "
        f"and so rests on the prior: {format_name_list(rows['component'].tolist(), 3)}.{hint}"
    )
    return [CodedWarning("prior_dominates", message, rows["component"])]


def _add_comparison(
    result: Calibration, overall: pd.DataFrame, yearly: pd.DataFrame, warnings: list[str]
) -> Calibration:
    system, by_feeder = overall.iloc[0], overall.iloc[1:].reset_index(drop=True)
    unexplained = by_feeder[~by_feeder["is_explained"]]
    model: dict[str, Any] = {
        **(result.model or {}),
        **system[[f"{key}_{suffix}" for key in INDEX_KEYS for suffix in ("lower", "upper", "p_value")]],
        "is_explained": bool(system["is_explained"]),
        "unexplained_feeders": unexplained["feeder"].tolist(),
    }
    names = [f"{name} ({key})" if name else key for key, name in unexplained[["feeder", "name"]].to_numpy()]
    if names := ["the system"] * (not system["is_explained"]) + names:
        message = (
            "Chance does not explain the difference between the log and the model for "
            f"{format_name_list(names)}."
        )
        warnings.append(CodedWarning("history_not_explained", message, unexplained["feeder"]))
    return replace(result, model=model, comparison=by_feeder, yearly_comparison=yearly)

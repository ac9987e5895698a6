"""Run an N-1 security analysis on a grid case, and build its tables."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from gridrel._core.arrays import BoolArray
from gridrel._core.text import format_count, format_name_list
from gridrel._core.units import HOURS_PER_YEAR
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.case import GridCase
from gridrel.grid.curtailment.control_notes import describe_controls
from gridrel.grid.demand import scale_demand
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.supply import find_unsupplied_loads, warn_excluded_loads
from gridrel.grid.outage_state.uncorrected import UncorrectedFlows
from gridrel.grid.outages.events import Events
from gridrel.grid.security.contingencies import Contingencies, list_contingencies
from gridrel.grid.security.correction import Corrections, find_corrections, skip_corrections
from gridrel.grid.security.flows import solve_contingency_flows
from gridrel.grid.security.limits import FlowResults, Limits
from gridrel.grid.security.options import SecurityOptions
from gridrel.grid.security.result import SecurityAnalysis

# In descending severity. A contingency has the first that applies.
VERDICTS = ("no_solution", "violation", "load_lost", "secure")
# Shedding counts as an outage's own if it exceeds that of the intact grid by this fraction of it.
_SHEDDING_TOLERANCE = 1e-2
_MIN_MW = 1e-9
_RATING_NOTES = {
    "normal": "Branches are held to their normal ratings.",
    "emergency": "After an outage, branches are held to their emergency ratings.",
    "short-term": "After an outage, branches are held to their short-term ratings, and after corrective "
    "action to their emergency ratings.",
}


def analyze_security(
    case: GridCase, outages: Iterable[str] | str, options: SecurityOptions, workers: Workers
) -> SecurityAnalysis:
    """Solve the contingencies that `outages` selects, or all of them if it is empty.

    With a load profile, the demand is that of its highest factor.
    """
    peak_factor = None if case.load_profile is None else float(case.load_profile.factors.max())
    case = case if peak_factor is None else scale_demand(case, peak_factor)
    is_unsupplied = find_unsupplied_loads(case.topology)
    if not any(
        load.p_mw > 0 and not flag for load, flag in zip(case.topology.loads, is_unsupplied, strict=True)
    ):
        raise InputError("The intact grid supplies no load with p_mw above 0. Add a load or a source.")
    contingencies = list_contingencies(case, outages)
    topology = contingencies.topology
    solver = UncorrectedFlows(case.net, topology, replace(options, q_limits=bool(options.q_limits)))
    if not solver.intact.has_converged[0]:
        raise InputError(
            f"The intact grid has no {options.flow.upper()} load flow in the model of outage states, "
            "which omits DC grids. Check for those, and for reactances that cancel."
        )
    limits = Limits(solver, topology, options)
    flows = solve_contingency_flows(solver, limits, contingencies, workers)
    if options.correction:
        correction_options = replace(options, q_limits=options.q_limits is not False)
        corrections = find_corrections(
            solver.network.net, contingencies, flows.summary, correction_options, workers
        )
    else:
        corrections = skip_corrections(len(contingencies.members))
    table = _build_contingency_table(contingencies, flows, corrections)
    names, counts = np.array([*topology.names, None], object), table["verdict"].value_counts()
    intact = limits.summarize_flows(solver.intact, np.zeros(solver.intact.values.shape, bool)).summary
    is_intact_secure = not len(limits.intact_violations) and not corrections.intact_shed_mw > _MIN_MW
    system = {
        "contingency_count": len(table),
        "insecure_count": int((~table["secure"]).sum()),
        **{f"{verdict}_count": int(counts.get(verdict, 0)) for verdict in VERDICTS[:-1]},
        "risk_mwh": float(table["risk_mwh"].sum(min_count=1)),
        "risk_built_in_share": _calculate_built_in_share(table, case.events),
        "demand_mw": limits.demand_mw,
        "intact_violations": len(limits.intact_violations),
        "intact_max_loading_percent": float(intact.max_loading_percent[0]),
        "intact_limiting_branch": names[intact.limiting_branch[0]],
        "intact_min_vm_pu": float(intact.min_vm_pu[0]),
        "intact_max_vm_pu": float(intact.max_vm_pu[0]),
        "intact_shed_mw": corrections.intact_shed_mw,
    }
    # A state that several contingencies share is listed under the first of them.
    causes = table.drop_duplicates("state").set_index("state")["component"]
    events = case.events
    return SecurityAnalysis(
        name=case.name,
        secure=is_intact_secure and bool(table["secure"].all()),
        system=system,
        contingencies=table.drop(columns="state"),
        violations=_build_violation_table(contingencies, flows, limits, causes),
        moves=_label_rows(corrections.moves, causes, Naming(topology)),
        branches=_build_branch_table(contingencies, flows, limits, causes),
        settings={option: getattr(options, option) for option in SecurityOptions.get_declarations()},
        notes=tuple(_generate_notes(options, peak_factor)),
        warnings=tuple(
            dict.fromkeys(
                (
                    *events.warnings,
                    *solver.generate_warnings(),
                    *_warn_of_missing_risks(table),
                    *_warn_of_open_switches(case, table),
                    *warn_excluded_loads(case.net, topology, is_unsupplied),
                    *topology.warnings,
                    *corrections.warnings,
                    *solver.network.mapping.warnings,
                )
            )
        ),
        net=case.net,
        topology=topology,
        group_members={
            name: [topology.names[member] for member in members]
            for name, members in list(zip(events.names, events.members, strict=True))[
                len(case.topology.names) :
            ]
        },
    )


def _build_contingency_table(
    contingencies: Contingencies, flows: FlowResults, corrections: Corrections
) -> pd.DataFrame:
    """Return the contingencies in descending severity, with their `state`."""
    table, topology = contingencies.table, contingencies.topology
    by_state = (
        pd.DataFrame(flows.summary._asdict())
        .drop(columns="needs_redispatch")
        .assign(
            limiting_branch=np.array([*topology.names, None], object)[flows.summary.limiting_branch],
            redispatch_mw=corrections.redispatch_mw,
            shed_mw=corrections.shed_mw,
            shed_is_upper_bound=corrections.is_upper_bound,
            cause=corrections.cause,
            components_out=[len(members) for members in contingencies.members],
        )
    )
    rows = by_state.iloc[table["state"]].reset_index(drop=True)
    unlimited_sources = [source.name for source in topology.components if np.isinf(source.capacity_mw)]
    # No grid can supply the loads behind a faulted busbar or bus coupler, or behind its only external grid.
    may_disconnect = table["element"].isin(("bus", "switch")) | (
        (table["element"] == "ext_grid") & table["component"].isin(unlimited_sources)
    )
    max_excess = rows.pop("max_excess")
    permitted_mw = rows["disconnected_mw"] * may_disconnect + _MIN_MW
    loses_load: BoolArray = (rows["disconnected_mw"] > permitted_mw) | (
        rows["shed_mw"] > (permitted_mw + corrections.intact_shed_mw) * (1 + _SHEDDING_TOLERANCE)
    )
    severity = np.select([~rows["converged"], rows["new_violations"] > 0, loses_load], [0, 1, 2], 3)
    risk_mwh = (rows["shed_mw"] * table["probability"] * HOURS_PER_YEAR).mask(rows["shed_mw"] == 0, 0.0)
    verdicts = pd.DataFrame({"secure": severity == 3, "verdict": np.array(VERDICTS, object)[severity]})
    table = pd.concat(
        [table[["component", "title", "element"]], verdicts, rows, table[["probability", "state"]]], axis=1
    ).assign(risk_mwh=risk_mwh)
    loading, lost_mw = rows["max_loading_percent"].fillna(0), rows["shed_mw"].fillna(rows["disconnected_mw"])
    # Rounding keeps the order of equal rows independent of the last digits.
    keys = (table["element"] == "bus", -loading.round(4), -lost_mw.round(6), -max_excess.round(4), severity)
    return table.iloc[np.lexsort(keys)].reset_index(drop=True)


def _build_violation_table(
    contingencies: Contingencies, flows: FlowResults, limits: Limits, causes: pd.Series
) -> pd.DataFrame:
    topology, existing, listed = contingencies.topology, limits.intact_violations, flows.violations
    component = np.append(existing, listed.component)
    value = np.append(limits.intact_values[existing], listed.value)
    high = np.append(limits.intact_high[existing], limits.high[listed.component])
    statuses = np.where(np.isin(listed.component, existing), "worsened", "new").tolist()
    rows = pd.DataFrame(
        {
            "state": np.append(np.full(len(existing), -1), listed.state),
            "element": np.array(topology.names, object)[component],
            "quantity": np.where(component < len(topology.bus_ids), "vm_pu", "loading_percent").astype(
                object
            ),
            "value": value,
            "limit": np.where(value > high, high, limits.low[component]),
            "intact_value": limits.intact_values[component],
            "status": pd.Series(["intact"] * len(existing) + statuses, dtype=object),
        }
    )
    return _label_rows(rows, causes, Naming(topology))


def _label_rows(rows: pd.DataFrame, causes: pd.Series, naming: Naming) -> pd.DataFrame:
    """Return `rows` in the order of `causes`, with `component` in place of `state`, and each element's title.

    The intact grid has the state -1. Its rows come first, with a blank `component`.
    """
    rank = causes.index.get_indexer(rows["state"])
    order = np.argsort(rank, kind="stable")
    rows = rows.iloc[order].drop(columns="state").reset_index(drop=True)
    rows.insert(0, "component", np.array([*causes, None], object)[rank[order]])
    titles = {name: naming.title(name) for name in rows["element"].unique()}
    rows.insert(2, "title", rows["element"].map(titles).astype(object))
    return rows


def _build_branch_table(
    contingencies: Contingencies, flows: FlowResults, limits: Limits, causes: pd.Series
) -> pd.DataFrame:
    """Return the branches that have a loading. `worst_contingency` is blank where no outage raises it."""
    topology, naming, intact = contingencies.topology, Naming(contingencies.topology), limits.intact_values
    highest = np.fmax(flows.highest_value, intact)
    branches = np.flatnonzero((highest >= 0) & (np.arange(len(highest)) >= len(topology.bus_ids)))
    branches = branches[np.argsort(-highest[branches], kind="stable")]
    is_raised = highest[branches] > np.nan_to_num(intact[branches]) + 1e-3
    names = [topology.names[branch] for branch in branches.tolist()]
    return pd.DataFrame(
        {
            "component": names,
            "title": [naming.title(name) for name in names],
            "intact_loading_percent": intact[branches],
            "max_loading_percent": highest[branches],
            "limit_percent": np.where(np.isinf(limits.high), np.nan, limits.high)[branches],
            "worst_contingency": np.where(is_raised, causes.reindex(flows.highest_state[branches]), None),
        }
    )


def _calculate_built_in_share(table: pd.DataFrame, events: Events) -> float:
    """Return the fraction of the risk whose probabilities are built-in failure data."""
    is_built_in = table["component"].isin(compress(events.names, events.is_default))
    return float(table["risk_mwh"][is_built_in].sum() / (table["risk_mwh"].sum() or 1))


def _generate_notes(options: SecurityOptions, peak_factor: float | None) -> Iterator[str]:
    if peak_factor is not None:
        yield f"The demand is that of the load profile's highest factor, {peak_factor:g}."
    yield (
        f"Each outage takes out its protection zone. Its {options.flow.upper()} load flow is before any "
        f"corrective action, with the slack taking up the imbalance. {_RATING_NOTES[options.rating]}"
    )
    yield (
        "An outage is secure if it has a load flow, adds or worsens no violation, and loses no load. The "
        "load that a busbar or an external grid disconnects counts in the risk only."
    )
    if options.correction:
        yield (
            "Corrective action sheds the least load, and takes no account of costs."
            f"{describe_controls(options)} "
            "The risk is the load shed, times the outage's probability, times 8,760 hours."
        )


def _warn_of_missing_risks(table: pd.DataFrame) -> Iterator[CodedWarning]:
    if names := table["component"][table["risk_mwh"].isna() & table["shed_mw"].notna()].tolist():
        message = (
            f"Load is shed without {format_name_list(names)}, but there is no failure data to give the risk."
        )
        yield CodedWarning("risk_unknown", message, names)


def _warn_of_open_switches(case: GridCase, table: pd.DataFrame) -> Iterator[CodedWarning]:
    open_count = int((~case.net["switch"]["closed"].astype(bool)).sum())
    if open_count and (~table["secure"] & (table["disconnected_mw"] > 0) & (table["shed_mw"] > 0)).any():
        message = (
            f"The grid has {format_count(open_count, 'open switch', 'open switches')}, and this analysis "
            "closes none, so shed_mw and risk_mwh include load that switching would restore. "
            "`gridrel interruptions` models that restoration."
        )
        yield CodedWarning("restoration_not_modeled", message)

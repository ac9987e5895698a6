"""The result tables: loads, feeders, zones, component contributions and rejected transfers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.interruptions.reclosing import append_operation_counts
from gridrel.grid.network.loads import get_load_key
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.roles import Role
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.response.default_protection import find_study_feeder_heads
from gridrel.grid.response.evaluation import Evaluation
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.protection import list_scheme_devices
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.response.solver.arrays import NONE, FailureMode
from gridrel.grid.response.solver.load_flow import LimitKind

# The key of each `Metric`: for the system or a group of loads, and for one load.
INDICES = ("saifi", "saidi", "maifi", "energy_not_supplied_mwh", "cost_per_year")
LOAD_METRICS = ("interruptions_per_year", "outage_hours_per_year", "momentary_per_year", *INDICES[3:])
# The keys of the columns of `append_operation_counts`. `Metric.MOMENTARY` counts events, which is MAIFI_E.
_INDEX_KEYS = (*INDICES[:2], "maifi_e", *INDICES[3:], "maifi")
_LOAD_KEYS = (*LOAD_METRICS, "momentary_operations_per_year")
SUPPLIED = "ok"
# The prefix of a load's frequency of interruptions longer than a threshold.
LONGER_THAN = "longer_than_"


def mask_undefined_cost(model: ResponseModel, metrics: FloatArray) -> FloatArray:
    """Return `metrics`, with a cost of NaN instead of 0 if there is no damage function."""
    return (
        metrics
        if len(model.arrays.demand.segment)
        else metrics * np.where(np.arange(metrics.shape[-1]) == Metric.COST, np.nan, 1)
    )


def build_load_table(model: ResponseModel, evaluation: Evaluation) -> pd.DataFrame:
    """Return the metrics, feeder and zone of each load."""
    graph, case, node = model.graph, model.case, model.arrays.load_node
    loads = pd.DataFrame(case.topology.loads)
    is_supplied = (node != NONE) & graph.is_supplied[node]
    heads = graph.terminal_branch[find_study_feeder_heads(case.net, graph)]
    head = graph.find_nearest_upstream(heads[graph.table[heads] == "line"])[node]
    feeder = np.where(is_supplied, _get_node_names(model, np.where(head == NONE, node, head)), "")
    explicit_feeder = case.customers["feeder"].to_numpy(object)
    bus = np.zeros(len(loads), np.int64)
    for table, rows in loads.groupby("element")["row"]:
        bus[rows.index] = case.net[table]["bus"].loc[rows].to_numpy()
    metrics = mask_undefined_cost(model, append_operation_counts(model, evaluation.accumulator).loads)
    columns = dict(zip(_LOAD_KEYS, metrics.T, strict=True))
    table = pd.DataFrame(
        {
            "load": loads["row"],
            "element": loads["element"],
            "name": loads["label"],
            "bus": bus,
            "bus_name": list(map(Naming(case.topology).get_bus_name, bus.tolist())),
            "feeder": np.where(explicit_feeder == "", feeder, explicit_feeder),
            "zone": np.where(is_supplied, _get_node_names(model, find_zone_devices(model)[node]), ""),
            "sector": case.customers["sector"],
            "customers": model.customers,
            "p_mw": np.where(
                model.arrays.demand.p_mw > 0, model.arrays.demand.p_mw, model.series.root.mean.load_mw
            ),
            **{key: columns.pop(key) for key in LOAD_METRICS[:2]},
            "mean_duration_hours": _divide_or_nan(metrics[:, Metric.HOURS], metrics[:, Metric.INTERRUPTIONS]),
            **columns,
            **{
                f"{LONGER_THAN}{hours:g}_hours_per_year": column
                for hours, column in zip(
                    model.arrays.demand.threshold_hours, evaluation.accumulator.longer.T, strict=True
                )
            },
            "status": np.where(is_supplied, SUPPLIED, NORMALLY_UNSUPPLIED).astype(object),
        }
    )
    keys = [get_load_key(load) for load in case.topology.loads]
    return table.set_axis(pd.Index(keys))


def calculate_group_indices(loads: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """Return the customer indices of IEEE Std 1366 for each group of loads."""
    keys = {index: key for index, key in zip(_INDEX_KEYS, _LOAD_KEYS, strict=True) if index != key}
    weighted = loads[list(keys.values())].mul(loads["customers"], axis=0).set_axis(list(keys), axis=1)
    sums = weighted.assign(
        **loads[[*INDICES[3:], "customers"]], demand_mw=loads["p_mw"].clip(lower=0), loads=1
    )
    sums = sums.groupby(groups.to_numpy(), sort=False).sum(min_count=1)
    saifi, saidi, maifi_e, maifi = (
        _divide_or_nan(sums[key].to_numpy(), sums["customers"].to_numpy()) for key in keys
    )
    columns = {
        "saifi": saifi,
        "saidi": saidi,
        "caidi": _divide_or_nan(saidi, saifi),
        "asai": 1 - saidi / HOURS_PER_YEAR,
    }
    totals = {key: sums[key] for key in (*INDICES[3:], "customers", "demand_mw", "loads")}
    return pd.DataFrame({**columns, "maifi": maifi, "maifi_e": maifi_e, **totals}, index=sums.index)


def calculate_system_indices(loads: pd.DataFrame) -> dict[str, Any]:
    """Return the customer indices over all normally supplied loads."""
    supplied = loads[loads["status"] == SUPPLIED]
    (row,) = calculate_group_indices(supplied, supplied["load"] * 0).to_dict("records")
    return {key: None if np.isnan(value) else value for key, value in row.items() if key != "loads"}


def compute_built_in_fractions(model: ResponseModel, evaluation: Evaluation) -> dict[str, float | None]:
    """Return the fraction of each index that is due to failures with built-in data, or None if the index is
    0.

    A failure includes what a stuck switch adds to it. An overlap counts half for each of its two failures.
    """
    by_failure = append_operation_counts(
        model, evaluation.accumulator._replace(total=evaluation.contributions)
    ).total
    fractions = _divide_or_nan(by_failure[model.is_default].sum(axis=0), by_failure.sum(axis=0)).clip(0, 1)
    return {
        f"{key}_built_in_share": None if np.isnan(fraction) else fraction
        for key, fraction in zip(_INDEX_KEYS, fractions.tolist(), strict=True)
    }


def build_feeder_table(model: ResponseModel, loads: pd.DataFrame) -> pd.DataFrame:
    supplied, topology = loads[loads["feeder"] != ""], model.case.topology
    table = calculate_group_indices(supplied, supplied["feeder"]).rename_axis("feeder").reset_index()
    labels = [
        topology.components[topology.position[key]].label if key in topology.position else ""
        for key in table["feeder"]
    ]
    table.insert(1, "name", labels)
    return table.sort_values("saidi", ascending=False, kind="stable", ignore_index=True)


def find_zone_devices(model: ResponseModel) -> IntArray:
    """Return, by node, the breaker, fuse or source that feeds its protection zone and so identifies it."""
    graph = model.graph
    zones, order = graph.protection_zones, graph.supply_order[::-1]
    entry = np.full(graph.size, NONE)
    entry[zones[order]] = order
    upstream = graph.upstream[entry[zones]]
    return np.where(graph.is_supplied, np.where(upstream < 0, entry[zones], upstream), NONE)


def build_zone_table(model: ResponseModel, evaluation: Evaluation, loads: pd.DataFrame) -> pd.DataFrame:
    """Return the size of each protection zone, and the contribution of its faults to each index."""
    graph, device = model.graph, find_zone_devices(model)
    is_inside = (graph.role < Role.PROTECTIVE) & graph.is_supplied
    feeding_devices, zone_indices = np.unique(device[is_inside], return_inverse=True)
    zone = np.full(graph.size + len(model.causes), len(feeding_devices))
    zone[np.flatnonzero(is_inside)] = zone_indices
    failure_zones = np.where(model.mode == FailureMode.PASSIVE, len(feeding_devices), zone[model.owner])
    load_zones = np.where(loads["status"] == SUPPLIED, zone[model.arrays.load_node], len(feeding_devices))

    def sum_by_zone(zones: IntArray, weights: FloatArray | None = None) -> FloatArray:
        return np.bincount(zones, weights, len(feeding_devices) + 1)[:-1].astype(float)

    by_failure = append_operation_counts(model, evaluation.accumulator).total
    total = mask_undefined_cost(
        model, np.column_stack([sum_by_zone(failure_zones, column) for column in by_failure.T])
    )
    table = pd.DataFrame(
        {
            "zone": _get_node_names(model, feeding_devices),
            "name": get_node_labels(model, feeding_devices),
            "buses": sum_by_zone(zone[: len(graph.topology.bus_ids)]).astype(int),
            "loads": sum_by_zone(load_zones).astype(int),
            "customers": sum_by_zone(load_zones, model.customers),
            "faults_per_year": sum_by_zone(failure_zones, model.arrays.failures.rate_per_year),
            **{key: total[:, metric] for metric, key in enumerate(_INDEX_KEYS)},
        }
    )
    return table.sort_values("saidi", ascending=False, kind="stable", ignore_index=True)


def get_node_labels(model: ResponseModel, nodes: IntArray) -> list[str]:
    """Return the `name` that each of `nodes` has in the net."""
    components, switches = model.graph.topology.components, model.case.net["switch"]
    names = switches["name"].dropna().astype(str).to_dict() if "name" in switches else {}
    rows = np.append(model.graph.switchgear.row, NONE)[model.graph.switch[nodes]].tolist()
    return [
        components[node].label if node < len(components) else names.get(row, "")
        for node, row in zip(nodes.tolist(), rows, strict=True)
    ]


def build_component_table(model: ResponseModel, evaluation: Evaluation) -> pd.DataFrame:
    """Return the contributions, which sum to the system indices. NRAW and NRRW are ratios of energy not
    supplied.
    """
    evaluation = replace(evaluation, accumulator=append_operation_counts(model, evaluation.accumulator))
    parts = [_build_failure_rows(model, evaluation), *_build_switch_failure_rows(model, evaluation)]
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    energy = evaluation.accumulator.loads[:, Metric.ENERGY_MWH].sum()
    remaining = energy - table.pop("saved_mwh").to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        table["nraw"] = (energy + table.pop("added_mwh").to_numpy()) / energy
        table["nrrw"] = energy / np.where(remaining > 1e-12 * energy, remaining, 0.0)
    table[list(_INDEX_KEYS)] = mask_undefined_cost(model, table[list(_INDEX_KEYS)].to_numpy(float))
    return table.sort_values(["saidi", "saifi", "maifi"], ascending=False, kind="stable", ignore_index=True)


def _build_failure_rows(model: ResponseModel, evaluation: Evaluation) -> pd.DataFrame:
    """Return a row for each failing component, with its effect if every switch operated."""
    accumulator, graph, rate = evaluation.accumulator, model.graph, model.arrays.failures.rate_per_year
    owners, row = np.unique(model.owner, return_inverse=True)
    nodes, causes = (
        owners[owners < graph.size],
        [model.get_owner_name(owner) for owner in owners[owners >= graph.size]],
    )
    is_permanent = model.mode != FailureMode.TEMPORARY
    added = np.full(len(owners), np.nan)
    np.fmax.at(
        added,
        row[is_permanent],
        (accumulator.unrestored_mw * HOURS_PER_YEAR + evaluation.exposure_mwh)[is_permanent],
    )

    def sum_by_owner(values: FloatArray) -> FloatArray:
        return np.bincount(row, values, len(owners)).astype(float)

    return pd.DataFrame(
        {
            "component": [*map(graph.get_node_name, nodes.tolist()), *causes],
            "element": [*graph.table[nodes].tolist(), *(name.partition(":")[0] for name in causes)],
            "name": [*get_node_labels(model, nodes), *[""] * len(causes)],
            "failures_per_year": sum_by_owner(rate),
            "fail_probability": np.nan,
            "is_default": sum_by_owner(model.is_default.astype(float)) > 0,
            **{key: sum_by_owner(accumulator.ideal[:, metric]) for metric, key in enumerate(_INDEX_KEYS)},
            "saved_mwh": sum_by_owner(accumulator.total[:, Metric.ENERGY_MWH]),
            "added_mwh": added,
        }
    )


def _build_switch_failure_rows(model: ResponseModel, evaluation: Evaluation) -> Iterator[pd.DataFrame]:
    """Yield rows for switches that fail to operate. A breaker's contribution is split over its scheme's
    devices by importance.
    """
    graph, probability = model.graph, model.arrays.grid.fail_probability
    excess, saved = evaluation.accumulator.excess, evaluation.savings_mwh
    nodes = np.flatnonzero((probability > 0) & np.isin(graph.role, (Role.PROTECTIVE, Role.TIE)))
    nodes = np.setdiff1d(nodes, model.schemes.node)
    common = {"failures_per_year": np.nan, "is_default": False}
    yield pd.DataFrame(
        {
            "component": [f"stuck:{graph.get_node_name(node)}" for node in nodes.tolist()],
            "element": "stuck",
            "name": get_node_labels(model, nodes),
            "fail_probability": probability[nodes],
            **common,
            **dict(zip(_INDEX_KEYS, excess[nodes].T, strict=True)),
            "saved_mwh": saved[nodes],
            "added_mwh": saved[nodes] * (1 / probability[nodes] - 1),
        }
    )
    scheme_devices = pd.DataFrame(list_scheme_devices(graph, model.schemes))
    if len(scheme_devices):
        node, importance = scheme_devices["node"].to_numpy(), (1 - scheme_devices["if_perfect"]).clip(lower=0)
        fraction = (importance / importance.groupby(node).transform("sum")).fillna(
            1 / importance.groupby(node).transform("size")
        )
        rows = pd.DataFrame(excess[node] * fraction.to_numpy()[:, None], columns=_INDEX_KEYS)
        rows = rows.assign(
            saved_mwh=saved[node] * (1 - scheme_devices["if_perfect"]),
            added_mwh=saved[node] * (scheme_devices["if_failed"] - 1),
        )
        device_rows = scheme_devices.groupby("name", sort=False).first()
        rows = rows.groupby(scheme_devices["name"], sort=False).sum()
        rows = rows.assign(element=device_rows["kind"], fail_probability=device_rows["probability"], **common)
        yield rows.assign(name="").rename_axis("component").reset_index()


def build_transfer_limit_table(model: ResponseModel, evaluation: Evaluation) -> pd.DataFrame:
    """Return a row for each failure and each switch at which a limit stopped the transfer."""
    (site, switch, limit, node), (hours, value, allowed) = (
        evaluation.rejections.rows.T,
        evaluation.rejections.values.T,
    )
    to_mw = np.where(limit == LimitKind.SOURCE_CAPACITY, model.case.net["sn_mva"], 1.0)
    rejections = pd.DataFrame(
        {
            "site": site,
            "hours": hours,
            "switch": _get_node_names(model, switch),
            "reason": [LimitKind(code).name.lower() for code in limit.tolist()],
            "element": np.where(limit == LimitKind.NO_SOLUTION, "", _get_node_names(model, node)),
            "value": value * to_mw,
            "limit": allowed * to_mw,
        }
    )
    failure_indices = np.flatnonzero(np.isin(model.site, site))
    failures = pd.DataFrame(
        {
            "component": pd.Series(
                [model.get_owner_name(owner) for owner in model.owner[failure_indices].tolist()], dtype=object
            ),
            "mode": pd.Series(
                [FailureMode(mode).name.lower() for mode in model.mode[failure_indices].tolist()],
                dtype=object,
            ),
            "site": model.site[failure_indices],
            "repair_hours": model.arrays.failures.repair_hours[failure_indices],
        }
    )
    table = failures.merge(rejections)
    return (
        table[table["hours"] < table["repair_hours"]]
        .drop(columns=["site", "repair_hours"])
        .reset_index(drop=True)
    )


def _get_node_names(model: ResponseModel, nodes: IntArray) -> np.ndarray:
    distinct, inverse = np.unique(nodes, return_inverse=True)
    return np.array(
        [model.graph.get_node_name(node) if node != NONE else "" for node in distinct.tolist()], object
    )[inverse]


def _divide_or_nan(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)

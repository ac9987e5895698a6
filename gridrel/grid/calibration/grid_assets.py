"""The assets and feeders of a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridrel._core.units import Z_ERROR_FACTOR
from gridrel.grid.calibration.assets import Assets, create_asset_table
from gridrel.grid.calibration.comparison import Feeders
from gridrel.grid.calibration.statistics.rates import NONINFORMATIVE_SHAPE
from gridrel.grid.network.topology import Net, get_float_column
from gridrel.grid.outages.asset_classes import UNKNOWN_LENGTH_KM, classify_assets
from gridrel.grid.outages.defaults import get_built_in_data
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import FAILING_TABLES, normalize_name

if TYPE_CHECKING:
    from gridrel.grid.interruptions.result import InterruptionStudy

# Long enough that no switching takes longer.
_SCREENING_REPAIR_HOURS = 1000.0


@dataclass(frozen=True)
class Grid:
    """A net with its failure data. `run_study` takes a failure table, a switch table and an order."""

    net: Net
    events: Events
    switches: pd.DataFrame | None
    run_study: Callable[[pd.DataFrame, pd.DataFrame | None, int | None], InterruptionStudy]


def summarize_prior(
    rates: pd.Series, gamma_shapes: pd.Series, error_factors: pd.Series
) -> tuple[pd.Series, pd.Series]:
    """Return the mean and shape of the gamma prior. A lognormal keeps its mean and variance."""
    relative_variances = np.expm1((np.log(error_factors.where(error_factors > 1)) / Z_ERROR_FACTOR) ** 2)
    shapes = gamma_shapes.fillna(1 / relative_variances).fillna(NONINFORMATIVE_SHAPE)
    return rates * np.sqrt(1 + relative_variances.fillna(0)), shapes


def tabulate_events(events: Events, assets: Assets) -> pd.DataFrame:
    """Return each asset's rate, repair time and gamma prior in `events`, or NaN if it has no event.

    `rate` is for one circuit, and `prior_rate` for one unit of size.
    """
    fields = ("rate_per_year", "repair_hours", "gamma_shape", "error_factor", "is_default")
    frames = [
        pd.DataFrame({name: getattr(part, name) for name in fields}, part.names, dtype=float)
        for part in (events.ungrouped or events, events.non_component_events)
        if part is not None and part.names
    ]
    table = pd.concat(frames).reindex(assets.table["key"]).reset_index(drop=True)
    means, shapes = summarize_prior(table["rate_per_year"], table["gamma_shape"], table["error_factor"])
    sizes = assets.table["circuit_size"]
    return table.assign(prior_rate=means / sizes.where(sizes > 0), prior_shape=shapes)


def list_grid_assets(net: Net) -> Assets:
    """Return every row of the tables of `net` that can fail."""
    parts = []
    for table in (table for table in FAILING_TABLES if len(net.get(table, ()))):
        rows = net[table]
        sizes = (
            get_float_column(rows, "length_km", UNKNOWN_LENGTH_KM) if table == "line" else np.ones(len(rows))
        )
        rates, repair_hours = get_built_in_data(net, table)
        columns = {
            "key": [f"{table}:{index}" for index in rows.index],
            "element": table,
            "index": rows.index,
            **{
                key: list(map(normalize_name, rows.get(key, [""] * len(rows))))
                for key in ("name", "origin_id")
            },
            "asset_class": classify_assets(net, table),
            "is_in_grid": True,
            "is_per_km": table == "line",
            "circuit_size": sizes,
            "size": sizes * get_float_column(rows, "parallel", 1.0),
            "built_in_rate": rates / np.where(sizes > 0, sizes, 1.0),
            "prior_repair_hours": repair_hours,
            "age_years": get_float_column(rows, "age_years"),
        }
        parts.append(pd.DataFrame(columns).sort_values("index"))
    assets = create_asset_table(pd.concat(parts))
    return Assets(assets, pd.DataFrame(index=assets.index))


def screen_grid(grid: Grid, assets: Assets) -> tuple[Assets, Feeders, bool]:
    """Fail every asset of the grid once, to find its feeder and its effect on customers.

    Returns:
        The assets with `feeder`, `interrupts_supply` and `is_switchable`; the feeders; and whether the grid
        has numbers of customers.
    """
    table = assets.table
    rows = table.loc[tabulate_events(grid.events, assets)["is_default"].notna(), ["element", "index"]]
    # At first order, since any overlap would hide that switching restores an asset's customers.
    study = grid.run_study(
        rows.assign(failure_rate_per_year=1e-3, repair_hours=_SCREENING_REPAIR_HOURS), grid.switches, 1
    )
    feeders = _find_feeders(study)
    effects = study.components.set_index("component")[["saifi", "saidi"]].reindex(table["key"]).fillna(0)
    # A customer who waits for the repair adds far more than the switching time to SAIDI.
    switching_hours = study.switches["switching_hours"].max() if len(study.switches) else 0.0
    max_saidi = effects["saifi"] * max(switching_hours, study.options.switching_hours) * (1 + 1e-9)
    feeder_sets = [feeders.by_component.get(key, ()) for key in table["key"]]
    table = table.assign(
        feeder=[indices[0] if len(indices) == 1 else -1 for indices in feeder_sets],
        interrupts_supply=(effects["saifi"] > 0).to_numpy() | ~table["is_in_grid"],
        is_switchable=((effects["saifi"] > 0) & (effects["saidi"] <= max_saidi)).to_numpy(),
    )
    has_customers = "customers" in grid.net["load"] and bool(grid.net["load"]["customers"].notna().any())
    return Assets(table, assets.attributes), feeders, has_customers


def _find_feeders(study: InterruptionStudy) -> Feeders:
    """Give each component the feeders of the loads downstream of it, or else those of its upstream node."""
    graph, table = study.model.graph, study.feeders.sort_values("feeder")
    index_by_key = {key: index for index, key in enumerate(table["feeder"])}
    sets: list[set[int]] = [set() for _ in range(graph.size)]
    for node, key in zip(study.model.arrays.load_node.tolist(), study.loads["feeder"], strict=True):
        if node >= 0 and key in index_by_key:
            sets[node].add(index_by_key[key])
    edges = [(node, parent) for node in graph.supply_order.tolist() if (parent := graph.upstream[node]) >= 0]
    for node, parent in reversed(edges):
        sets[parent] |= sets[node]
    for node, parent in edges:
        sets[node] = sets[node] or sets[parent]
    by_component = {
        graph.get_node_name(node): tuple(sorted(indices)) for node, indices in enumerate(sets) if indices
    }
    return Feeders(
        table["feeder"].tolist(), table["name"].tolist(), table["customers"].to_numpy(float), by_component
    )

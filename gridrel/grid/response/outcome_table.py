"""The interruptions of all single failures, by failure and load.

Loads are numbered depth first along the supply tree, so a failure interrupts a few ranges of them. A row
holds one range, so the size is proportional to the number of failures, whatever the number of loads.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, group_by_key
from gridrel.grid.response.contraction import Submodel, split_model
from gridrel.grid.response.effect_solver import EffectSolver, expand_csr_rows, get_site_failures
from gridrel.grid.response.evaluation import Evaluation, Limits
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.arrays import NONE, Outcomes
from gridrel.grid.response.solver.supply_tree import rank_depth_first


class OutcomeRows(NamedTuple):
    """Arrays by row. Each row interrupts the loads `load_order[start:stop]`."""

    failure: IntArray
    start: IntArray
    stop: IntArray
    # The failure's rate times the probability of the switch states and of the load level. A negative rate
    # cancels part of another row, where an island or an overload changes the duration.
    rate_per_year: FloatArray
    duration_hours: FloatArray
    # Whether the repair ends the interruption, so that `duration_hours` is a mean and not a fixed time.
    is_repair: BoolArray
    # Whether no switching would restore the loads, however long the repair took.
    is_unrestored: BoolArray
    # The index in `OutcomeTable.conditions`.
    condition: IntArray
    # A load loses the power `power_fraction * demand_mw[level, load]`.
    level: IntArray
    power_fraction: FloatArray


class Condition(NamedTuple):
    """The names of the switch or group that is stuck and of the ties that fail, and the binding limit."""

    stuck: str = ""
    failed_ties: str = ""
    limit: str = ""


class OutcomeTable(NamedTuple):
    rows: OutcomeRows
    load_order: IntArray
    # Entry 0 is the condition in which every switch operates.
    conditions: list[Condition]
    # By level and load. Level 0 is the mean of the year.
    demand_mw: FloatArray

    def sum_by_load(self, values: FloatArray) -> FloatArray:
        """Return, by load, the sum of `values` over the rows that interrupt it."""
        size, rows = len(self.load_order) + 1, self.rows
        sums = np.cumsum(np.bincount(rows.start, values, size) - np.bincount(rows.stop, values, size))
        counts = np.cumsum(
            np.bincount(rows.start, values != 0, size) - np.bincount(rows.stop, values != 0, size)
        )
        return np.asarray((sums * (counts > 0))[np.argsort(self.load_order)])

    def sum_by_row(self, values: FloatArray) -> FloatArray:
        """Return, by row, the sum of `values` over its loads. `values` is by load, or by level and load."""
        cumulative = np.cumsum(np.insert(values[..., self.load_order], 0, 0.0, axis=-1), axis=-1)
        cumulative, rows = np.broadcast_to(cumulative, (len(self.demand_mw), cumulative.shape[-1])), self.rows
        return np.asarray(cumulative[rows.level, rows.stop] - cumulative[rows.level, rows.start])

    def find_load_rows(self, load: int) -> IntArray:
        """Return the indices of the rows that interrupt `load`."""
        (rank,) = np.flatnonzero(self.load_order == load)
        return np.flatnonzero((self.rows.start <= rank) & (rank < self.rows.stop))


def build_outcome_table(model: ResponseModel, evaluation: Evaluation | Limits) -> OutcomeTable:
    """Return the first-order interruptions of `evaluation`, including momentary ones."""
    graph = model.graph
    load_order = np.argsort(rank_depth_first(graph.upstream)[model.arrays.load_node], kind="stable")
    rank, conditions = np.argsort(load_order), {Condition(): 0}
    demand_mw = np.array([model.arrays.demand.p_mw, *(s.arrays.demand.p_mw for s in evaluation.scenarios)])

    def convert_batch(part: Submodel, outcomes: Outcomes, level: int, weight: float) -> OutcomeRows:
        failures, nodes = part.arrays.failures, part.nodes
        cases = outcomes.case[: outcomes.counts[0]]
        condition, tie_indptr = np.zeros(len(cases), np.int64), np.append(0, cases[:, 3])
        for index in np.flatnonzero((cases[:, 1] != NONE) | (np.diff(tie_indptr) > 0)).tolist():
            ties = nodes[outcomes.failed_tie[tie_indptr[index] : tie_indptr[index + 1]]].tolist()
            stuck = NONE if cases[index, 1] == NONE else nodes[cases[index, 1]]
            names = Condition(
                model.schemes.get_stuck_name(graph, stuck), " ".join(map(graph.get_node_name, ties))
            )
            condition[index] = conditions.setdefault(names, len(conditions))
        # A merged load of `part` stands for several segments of `load_order`.
        group = part.load_group[load_order]
        bounds = np.flatnonzero(np.diff(group, prepend=NONE, append=NONE))
        indptr, segments = group_by_key(group[bounds[:-1]], len(part.arrays.load_node))
        loads = outcomes.load[: outcomes.counts[1]]
        entry = np.repeat(np.arange(len(loads)), np.diff(indptr)[loads])
        case = np.repeat(np.arange(len(cases)), np.diff(cases[:, 2], prepend=0))[entry]
        key = case * len(bounds) + segments[expand_csr_rows(indptr, loads)]
        order = np.argsort(key, kind="stable")
        key, hours = key[order], outcomes.restoration_hours[entry[order]]
        first = np.flatnonzero((np.diff(key, prepend=-2) != 1) | (hours != np.roll(hours, 1)))
        sites = cases[case[first], 0]
        failure = get_site_failures(failures, sites)
        first, length = np.repeat(
            (first, np.diff(first, append=len(key))), np.diff(failures.site_indptr)[sites], axis=1
        )
        segment, probability = key[first] % len(bounds), outcomes.probability[case[first]].prod(axis=1)
        return OutcomeRows(
            failure=part.failures[failure],
            start=bounds[segment],
            stop=bounds[segment + length],
            rate_per_year=weight * failures.rate_per_year[failure] * probability,
            duration_hours=np.minimum(hours[first], failures.repair_hours[failure]),
            is_repair=hours[first] >= failures.repair_hours[failure],
            is_unrestored=hours[first] == np.inf,
            condition=condition[case[first]],
            level=np.full(len(failure), level),
            power_fraction=np.ones(len(failure)),
        )

    parts = [
        convert_batch(part, outcomes, level, weight)
        for level, (arrays, sites, weight, _) in enumerate(evaluation.scenarios, 1)
        for part in split_model(arrays, sites)
        for outcomes in EffectSolver(part.arrays).solve_batches(part.selected)
    ]
    records = evaluation.records[evaluation.records["during_outage_of"] == ""]
    load, keys = records["load"].to_numpy(), records[list(Condition._fields)].itertuples(index=False)
    parts.append(
        OutcomeRows(
            failure=records["failure"].to_numpy(),
            start=rank[load],
            stop=rank[load] + 1,
            rate_per_year=records["rate"].to_numpy(),
            duration_hours=records["duration_hours"].to_numpy(),
            is_repair=(records["ended_by"] == "repair").to_numpy(),
            is_unrestored=(records["ended_by"] == "repair").to_numpy(),
            condition=np.array(
                [conditions.setdefault(Condition(*key), len(conditions)) for key in keys], int
            ),
            level=np.zeros(len(load), np.int64),
            power_fraction=records["power_mw"].to_numpy() / np.maximum(demand_mw[0, load], 1e-300),
        )
    )
    rows = OutcomeRows._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return OutcomeTable(rows, load_order, list(conditions), demand_mw)

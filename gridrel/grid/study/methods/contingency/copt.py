"""Generation adequacy from the capacity outage probability table.

It answers `--flow none` exactly. With a network it is the control variate: only the network's contribution to
a state's metrics has to be sampled.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, flatten_to_csr
from gridrel.grid.curtailment.model import NEGLIGIBLE, NONE, InjectionKind
from gridrel.grid.outages.events import Events
from gridrel.grid.study.methods.contingency.load_levels import (
    EDNS,
    LOLP,
    SYSTEM_COLUMNS,
    UNRELIABILITY,
    AdequacyProblem,
)

_WATTS_PER_MW = 1e6
# Limits on the table's length, and on that times the number of units. Beyond them capacities are rounded,
# and the table is no longer exact.
_MAX_STEPS, _MAX_CELLS = 1_000_000, 2.5e7
# For the derivative by a complex step: Squire and Trapp, SIAM Review 40(1), 1998.
_COMPLEX_STEP = 1e-100
_MAX_LINKED_GROUPS = 6
_DEMANDS = (InjectionKind.DEMAND, InjectionKind.FIXED_DEMAND)


class _UnitCluster(NamedTuple):
    """Units that fail independently of all others: a single unit, or units linked by common causes."""

    groups: list[int]
    units: IntArray
    # By group and unit of the cluster.
    takes_out: BoolArray


class CapacityOutageTable:
    """Capacity outage probability table. `losses` are added to the demand, in per unit at a factor of 1."""

    def __init__(self, problem: AdequacyProblem, events: Events, losses: float) -> None:
        model, units = problem.model, problem.model.units
        self._problem, self._probability, self._losses = problem, events.probability, losses
        self._source_components = units.component[units.injection != NONE]
        indptr, members = flatten_to_csr(events.members)
        takes_out = csr_array(
            (np.ones(len(members), bool), members, indptr), (len(indptr) - 1, model.component_count)
        )
        takes_out = takes_out[:, self._source_components]
        groups = np.flatnonzero(takes_out.sum(axis=1))
        groups = groups[groups >= model.component_count]
        self._blocks, is_included = (
            list(self._find_linked_groups(groups, takes_out)),
            np.zeros(len(events.names), bool),
        )
        is_included[[*self._source_components, *(group for block, _ in self._blocks for group in block)]] = (
            True
        )
        self._takes_out = csr_array(takes_out.multiply(is_included[:, None]))
        self._steps, self._step, is_exact = self._discretize_capacities(
            units.capacity[units.injection != NONE]
        )
        # The table holds only the sources. It treats other generation as always available.
        non_sources = model.injections.component[model.injections.kind == InjectionKind.INJECTION]
        can_non_sources_fail = np.isin(
            members[np.repeat(events.probability > 0, np.diff(indptr))], non_sources
        ).any()
        self.is_exact = is_exact and bool(is_included[groups].all()) and not can_non_sources_fail

    def omit_load_probabilities(self) -> CapacityOutageTable:
        """Return a copy that predicts the shortage, but not which loads it curtails.

        It is the better control variate where network limits confine most shortages to a few loads.
        """
        is_predicted = np.ones(self._expansion.shape[1])
        is_predicted[UNRELIABILITY] = is_predicted[SYSTEM_COLUMNS:][: len(self._problem.studied)] = 0
        table = copy(self)
        table._expansion = csr_array(self._expansion.multiply(is_predicted))
        table.expected, table.unreliability = self.expected * is_predicted, self.unreliability * 0
        return table

    def count_outage_steps(self, states: csr_array) -> IntArray:
        """Return each state's capacity on outage in steps, which is its index in the table."""
        return np.asarray((states @ self._takes_out) @ self._steps, np.int64)

    def calculate_metrics(self, outage_steps: IntArray, columns: int) -> csr_array:
        """Return the first `columns` metrics for each entry of `outage_steps`."""
        return csr_array(self._calculate_rank_columns(outage_steps)) @ self._expansion[:, :columns]

    @cached_property
    def unreliability(self) -> FloatArray:
        """U_PS by index in the table."""
        return np.concatenate(
            [
                self._calculate_rank_columns(chunk) @ self._expansion[:, [UNRELIABILITY]]
                for chunk in self._index_chunks
            ]
        ).ravel()

    @cached_property
    def expected(self) -> FloatArray:
        return self._calculate_expectation(self._build_table(self._probability))

    def calculate_derivative(
        self, direction: FloatArray, probability: FloatArray | None = None
    ) -> FloatArray:
        """Differentiate `expected` along `direction`, at `probability` or else at the events' values."""
        origin = self._probability if probability is None else probability
        return self._calculate_expectation(
            self._build_table(origin + 1j * _COMPLEX_STEP * direction).imag / _COMPLEX_STEP
        )

    def calculate_conditionals(self) -> FloatArray:
        """Return U_PS given that each event occurs and given that it does not, in shape (2, events).

        Halving the list of units gives the table without each of them in n log n steps.
        """
        conditionals = np.full((2, len(self._probability)), self.expected[UNRELIABILITY])

        def visit_clusters(table: FloatArray, clusters: list[_UnitCluster]) -> None:
            half = len(clusters) // 2
            for inside, outside in (
                ((clusters[:half], clusters[half:]), (clusters[half:], clusters[:half])) if half else ()
            ):
                visit_clusters(self._convolve_clusters(table, outside, self._probability), inside)
            for event in (
                [*clusters[0].groups, *self._source_components[clusters[0].units]]
                if len(clusters) == 1
                else ()
            ):
                for row, fixed_probability in enumerate((1.0, 0.0)):
                    changed = self._probability.copy()
                    changed[event] = fixed_probability
                    conditionals[row, event] = (
                        self._convolve_clusters(table, clusters, changed) * self.unreliability
                    ).sum()

        visit_clusters(np.eye(1, self._steps.sum() + 1)[0], self._clusters)
        return conditionals

    def _calculate_expectation(self, table: FloatArray) -> FloatArray:
        by_rank = [
            (table[chunk, None] * self._calculate_rank_columns(chunk)).sum(axis=0)
            for chunk in self._index_chunks
        ]
        return np.asarray(np.sum(by_rank, axis=0) @ self._expansion)

    @property
    def _index_chunks(self) -> list[IntArray]:
        indices = np.arange(self._steps.sum() + 1)
        return np.array_split(indices, 1 + len(indices) * self._expansion.shape[0] // 2_000_000)

    def _find_linked_groups(
        self, groups: IntArray, takes_out: csr_array
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        """Yield each set of common-cause groups that share units, with the units that each takes out."""
        if len(groups):
            count, label = connected_components(takes_out[groups] @ takes_out[groups].T, directed=False)
            for block in (groups[label == block_label][:_MAX_LINKED_GROUPS] for block_label in range(count)):
                yield block.tolist(), takes_out[block].toarray()

    def _discretize_capacities(self, capacity: FloatArray) -> tuple[IntArray, float, bool]:
        """Return the capacities as integer multiples of a step, the step, and whether they are exact."""
        injections, to_watts = self._problem.model.injections, self._problem.model.base_mw * _WATTS_PER_MW
        peak_demand = (injections.p_available[np.isin(injections.kind, _DEMANDS)].sum() + self._losses) * max(
            self._problem.levels[-1], 1.0
        )
        covers_peak, watts = capacity >= peak_demand, np.round(capacity * to_watts).astype(np.int64)
        step = float(np.gcd.reduce(watts[~covers_peak], initial=0)) / to_watts or peak_demand
        max_steps = min(_MAX_STEPS, _MAX_CELLS / max(len(capacity), 1))
        step = max(step, capacity.clip(max=peak_demand).sum() / max_steps)
        steps = np.where(covers_peak, np.ceil(peak_demand / step), np.round(capacity / step).clip(1)).astype(
            np.int64
        )
        return steps, step, bool(abs(steps * step - capacity)[~covers_peak].sum() < NEGLIGIBLE / 10)

    @cached_property
    def _clusters(self) -> list[_UnitCluster]:
        linked = [
            _UnitCluster(groups, np.flatnonzero(takes_out.any(axis=0)), takes_out[:, takes_out.any(axis=0)])
            for groups, takes_out in self._blocks
        ]
        independent = np.setdiff1d(
            np.arange(len(self._source_components)), [unit for cluster in linked for unit in cluster.units]
        )
        return linked + [
            _UnitCluster([], independent[index : index + 1], np.zeros((0, 1), bool))
            for index in range(len(independent))
        ]

    def _build_table(self, probability: np.ndarray) -> np.ndarray:
        empty = np.eye(1, self._steps.sum() + 1, dtype=probability.dtype)[0]
        return self._convolve_clusters(empty, self._clusters, probability)

    def _convolve_clusters(
        self, table: np.ndarray, clusters: list[_UnitCluster], probability: np.ndarray
    ) -> np.ndarray:
        """Return `table` convolved with the outage distributions of `clusters`."""

        def convolve_units(table: np.ndarray, units: IntArray, probabilities: np.ndarray) -> None:
            for steps, outage_probability in zip(
                self._steps[units].tolist(), probabilities.tolist(), strict=True
            ):
                shifted = table[:-steps] * outage_probability
                table *= 1 - outage_probability
                table[steps:] += shifted

        table = table.copy()
        for groups, units, takes_out in clusters:
            unit_probability = probability[self._source_components[units]]
            if not groups:
                convolve_units(table, units, unit_probability)
                continue
            previous, table = table, np.zeros_like(table)
            for occurs in map(np.array, product((False, True), repeat=len(groups))):
                weighted_table = (
                    previous * np.where(occurs, probability[groups], 1 - probability[groups]).prod()
                )
                convolve_units(
                    weighted_table, units, np.where(takes_out[occurs].any(axis=0), 1.0, unit_probability)
                )
                table += weighted_table
        return table

    @cached_property
    def _demand_distributions(self) -> list[tuple[FloatArray, FloatArray, FloatArray]]:
        """By priority rank, the supply required to serve it and all higher ranks, ascending, with the tail
        sums of the hour fractions and of fraction x required supply.
        """
        injections, levels, hour_fractions = (
            self._problem.model.injections,
            self._problem.levels,
            self._problem.hour_fractions,
        )
        drawn = (
            -injections.power.real
            * injections.p_available
            * (injections.node >= 0)
            * np.isin(injections.kind, (*_DEMANDS, InjectionKind.INJECTION))
        )
        distributions = []
        for rank in range(injections.shedding_priority.max() + 1):
            counted = drawn * (~np.isin(injections.kind, _DEMANDS) | (injections.shedding_priority >= rank))
            required = (
                levels * (counted[injections.follows_profile].sum() + self._losses)
                + counted[~injections.follows_profile].sum()
            )
            order = np.argsort(required, kind="stable")
            fraction = (hour_fractions * (levels > 0))[order]
            tail_fraction, moment = (
                np.append(np.cumsum(x[::-1])[::-1], 0.0) for x in (fraction, fraction * required[order])
            )
            distributions.append((required[order], tail_fraction, moment))
        return distributions

    def _calculate_rank_columns(self, outage_steps: IntArray) -> FloatArray:
        """Return these columns: each rank's curtailment probability, its curtailment, total outage, and 1."""
        capacity, count = (self._steps.sum() - outage_steps) * self._step, len(self._demand_distributions)
        columns = np.zeros((len(outage_steps), 2 * count + 2))
        for rank, (required, tail_fraction, moment) in enumerate(self._demand_distributions):
            index = np.searchsorted(required, capacity + NEGLIGIBLE, "right")
            columns[:, rank], columns[:, count + rank] = (
                tail_fraction[index],
                moment[index] - capacity * tail_fraction[index],
            )
        columns[:, count : 2 * count - 1] -= columns[:, count + 1 : 2 * count].copy()
        columns[capacity == 0] = 0.0
        columns[:, -2], columns[:, -1] = capacity == 0, 1.0
        return columns

    @cached_property
    def _expansion(self) -> csr_array:
        """The linear map from the columns of `_calculate_rank_columns` to a state's metrics."""
        problem, injections, count = (
            self._problem,
            self._problem.model.injections,
            len(self._demand_distributions),
        )
        studied, loads = problem.studied, np.arange(len(problem.studied))
        rank, is_connected, has_demand = (
            injections.shedding_priority[studied],
            injections.node[studied] >= 0,
            injections.kind[studied] == InjectionKind.DEMAND,
        )
        rank_size = np.bincount(
            injections.shedding_priority,
            injections.p_available * (injections.kind == InjectionKind.DEMAND) * (injections.node >= 0),
        )
        probability, shed = np.zeros((2, 2 * count + 2, len(studied)))
        curtailable, total_loss_column = loads[is_connected & has_demand], np.where(is_connected, -2, -1)
        probability[rank[curtailable], curtailable] = 1.0
        shed[count + rank[curtailable], curtailable] = (
            injections.p_available[studied[curtailable]]
            / rank_size[rank[curtailable]]
            * problem.model.base_mw
        )
        probability[total_loss_column, loads], shed[total_loss_column, loads] = (
            problem.hour_fractions[problem.levels > 0].sum(),
            problem.demand_mw,
        )
        system = np.zeros((len(probability), SYSTEM_COLUMNS))
        first_shed = curtailable[np.argmin(rank[curtailable])]
        system[:, UNRELIABILITY], system[:, LOLP] = (
            (probability * problem.weights).sum(axis=1),
            probability[:, first_shed],
        )
        system[:, EDNS] = shed.sum(axis=1)
        return csr_array(np.hstack((system, probability, shed)))

"""The shedding of outages over the time steps, from a few load levels each."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array, hstack

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.response.levels.diverse_levels import (
    MAX_TRIMMED_ERROR,
    NEGLIGIBLE_FRACTION,
    has_diverse_series,
    measure_peak,
)
from gridrel.grid.response.levels.selection import (
    find_negligible_items,
    scatter_rows,
    select_levels,
)
from gridrel.grid.response.load_levels import LoadLevel, OperatingPoint
from gridrel.grid.response.overloads.shedding import SheddingSolver

# With more outages times buses, `diverse_levels` applies, and negligible shedding gets no optimal power flow.
_MAX_SMALL_SIZE = 50_000
# In operations times buses: a solution of about 0.2 s. `diverse_levels` takes few samples of a costlier one.
_MAX_SOLUTION_COST = 1e6
# An outage that may shed at this many levels is first solved at the highest stress, where it may not.
_MIN_LEVELS_FOR_PEAK = 4


class LevelIntegrator:
    """Solves `outages`. A row of `weights` is what one adds to each metric of a load that it always sheds."""

    def __init__(
        self, solver: SheddingSolver, root: LoadLevel, outages: list[list[int]], weights: FloatArray
    ) -> None:
        self._solver, self._root, self._outages, self._weights = solver, root, outages, weights
        self._node_count = len(solver.state_model.nodes.shunt)
        self._is_large = len(outages) * self._node_count > _MAX_SMALL_SIZE
        self._is_unsolved, self._is_costly, self.is_truncated = np.zeros((3, len(outages)), bool)

    def integrate_levels(self, base: FloatArray | None) -> tuple[csr_array, csr_array, BoolArray]:
        """Return the probability of shedding and its mean MW by outage and load, and the unsolved outages.

        `base` has the loads' metrics without shedding, by metric and then load. None at constant demand.
        """
        items, total = np.arange(len(self._outages)), self._create_total()
        levels = {self._root: items}
        if base is not None:
            levels = self._select_levels(base)
            if self._is_large:
                levels, total = self._screen_levels(levels, base)
        with progress.track_task("Overloads by level", sum(map(len, levels.values()))) as advance:
            for level, items in levels.items():
                shed, is_unsolved = self._solve_items(level.mean, items, is_minimal=True)
                self._is_unsolved[items] |= is_unsolved
                total += self._weigh_level(level, items, shed)
                advance(len(items))
        total.sort_indices()
        return total.real, total.imag, self._is_unsolved

    def _select_levels(self, base: FloatArray) -> dict[LoadLevel, IntArray]:
        """Return the levels at which each outage may shed load."""
        root, minima = self._root, base.reshape(self._weights.shape[1], -1)[:, self._solver.loads].min(axis=1)
        shares = (self._weights / minima).max(axis=1)
        order = np.argsort(shares, kind="stable")
        # Together, the first could not change a load's result much if they always shed it.
        negligible_count = (shares[order].cumsum() < NEGLIGIBLE_FRACTION).sum()
        negligible, relevant = map(np.sort, np.split(order, [negligible_count]))

        def measure_excess(point: OperatingPoint, items: IntArray, is_minimal: bool = True) -> csr_array:
            shed, _ = self._solve_items(point, relevant[items], is_minimal=is_minimal)
            return self._calculate_excess(point, relevant[items], shed)

        levels, measure_bound = {}, partial(measure_excess, is_minimal=not self._is_large)
        if len(relevant):
            is_diverse = np.full(len(relevant), self._is_large and has_diverse_series(root))
            errors = np.where(is_diverse, shares[relevant], np.inf)
            if is_diverse.any() and not self._solver.is_intact_feasible(root.stress_points[1]):
                errors = errors.clip(max=MAX_TRIMMED_ERROR)
            peak_excess = measure_peak(root, np.arange(len(relevant)), errors, measure_bound)
            limited, _, self.is_truncated[relevant] = select_levels(
                root,
                base,
                peak_excess,
                measure_excess,
                is_diverse,
                measure_bound,
                lambda items: is_diverse[items] & self._is_costly[relevant[items]],
            )
            levels = {level: relevant[items] for level, items in limited.items()}
        if len(negligible):
            levels[root] = np.union1d(levels.get(root, negligible), negligible)
        return levels

    def _screen_levels(
        self, levels: dict[LoadLevel, IntArray], base: FloatArray
    ) -> tuple[dict[LoadLevel, IntArray], csr_array]:
        """Return the part of `levels` that needs the optimal power flow, and the total of the rest."""
        count, total, pending = len(self._outages), self._create_total(), dict[LoadLevel, IntArray]()
        excess, is_unsolved = csr_array((count, len(base))), np.zeros(count, bool)
        with progress.track_task("Load levels", sum(map(len, levels.values()))) as advance:
            for level, items in levels.items():
                shed, is_level_unsolved = self._solve_items(level.mean, items, is_minimal=False)
                is_unsolved[items] |= is_level_unsolved
                if shed.nnz:
                    pending[level] = items[np.diff(shed.indptr) > 0]
                    total += self._weigh_level(level, items, shed)
                    excess += level.weight * scatter_rows(
                        self._calculate_excess(level.mean, items, shed), items, count
                    )
                advance(len(items))
        is_final = find_negligible_items(excess, base) & ~is_unsolved
        is_pending = ~is_final
        counts = np.bincount(np.concatenate([np.zeros(0, np.int64), *pending.values()]), minlength=count)
        if len(items := np.flatnonzero(is_pending & (counts >= _MIN_LEVELS_FOR_PEAK))):
            shed, _ = self._solve_items(self._root.stress_points[1], items, is_minimal=True)
            is_pending[items] = np.diff(shed.indptr) > 0
        pending = {level: items[is_pending[items]] for level, items in pending.items()}
        total = scatter_rows(total[is_final], np.flatnonzero(is_final), count)
        return {level: items for level, items in pending.items() if len(items)}, total

    def _solve_items(
        self, point: OperatingPoint, items: IntArray, *, is_minimal: bool
    ) -> tuple[csr_array, BoolArray]:
        outages = [self._outages[item] for item in items]
        shed, is_unsolved, operation_counts = self._solver.solve_point(point, outages, is_minimal=is_minimal)
        self._is_costly[items] |= operation_counts * self._node_count > _MAX_SOLUTION_COST
        return shed, is_unsolved

    def _calculate_excess(self, point: OperatingPoint, items: IntArray, shed: csr_array) -> csr_array:
        """Return what `shed` adds to the metrics. Adding the shed fraction accounts for the energy."""
        values = csr_array(
            (1 + shed.data / point.load_mw[shed.indices], shed.indices, shed.indptr), shed.shape
        )
        excess = csr_array(
            hstack([values * column[:, None] for column in self._weights[items].T], format="csr")
        )
        excess.eliminate_zeros()
        return excess

    def _create_total(self) -> csr_array:
        """Return an empty sum. Its real part is the probability, and its imaginary part the mean MW."""
        return csr_array((len(self._outages), self._root.series.load_count), dtype=complex)

    def _weigh_level(self, level: LoadLevel, items: IntArray, shed: csr_array) -> csr_array:
        values = csr_array((level.weight * (1 + 1j * shed.data), shed.indices, shed.indptr), shed.shape)
        return scatter_rows(values, items, len(self._outages))

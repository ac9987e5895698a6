"""The solver of a group of faults, on a grid whose devices the caller switches between calls."""

from collections.abc import Sequence

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel.grid.network.roles import UNSUPPLIED, Role
from gridrel.grid.response.contraction import Submodel
from gridrel.grid.response.effect_solver import EffectSolver, Scenario, create_model_accumulator
from gridrel.grid.response.solver.arrays import GraphArrays

_VARIABLE_COLUMNS = ("role", "switching_hours", "reclose_hours")


class GroupSolver:
    """Solves the sites of `part` at the load levels `scenarios`. Only `variable_nodes` differ by variant."""

    def __init__(self, part: Submodel, variable_nodes: IntArray, scenarios: Sequence[Scenario]) -> None:
        """In `part`, every tie is built. `variable_nodes` and `scenarios` refer to the whole model."""
        self._part, self._variable_nodes, grid = part, variable_nodes, part.arrays.grid
        self._nodes = part.map_nodes(variable_nodes)
        self._upstream = grid.upstream[self._nodes]
        self._grid = grid._replace(
            **{name: getattr(grid, name).copy() for name in (*_VARIABLE_COLUMNS, "upstream")}
        )
        self._accumulator, self._solvers = create_model_accumulator(part.arrays), []
        for scenario in scenarios:
            demand_mw = np.bincount(part.load_group, scenario.arrays.demand.p_mw).astype(float)
            arrays = part.arrays._replace(
                grid=self._grid,
                network=part.map_network(scenario.arrays.network),
                demand=part.arrays.demand._replace(p_mw=demand_mw),
            )
            self._solvers.append((EffectSolver(arrays), scenario.weight))

    def solve_sites(self, grid: GraphArrays, sites: IntArray, failures: IntArray) -> FloatArray:
        """Return the metrics of `failures` on the variant `grid`. Those that are not at `sites` are 0."""
        local_grid, nodes = self._grid, self._nodes
        for name in _VARIABLE_COLUMNS:
            getattr(local_grid, name)[nodes] = getattr(grid, name)[self._variable_nodes]
        local_grid.upstream[nodes] = np.where(
            local_grid.role[nodes] == Role.ABSENT, UNSUPPLIED, self._upstream
        )
        sites, rows = np.searchsorted(self._part.sites, sites), np.searchsorted(self._part.failures, failures)
        totals = self._accumulator.total
        metrics = np.zeros((len(rows), totals.shape[1]))
        for solver, weight in self._solvers:
            solver.workspace.is_live[nodes] = local_grid.upstream[nodes] != UNSUPPLIED
            totals[rows] = 0.0
            solver.accumulate_sites(self._accumulator, sites)
            metrics += weight * totals[rows]
        return metrics

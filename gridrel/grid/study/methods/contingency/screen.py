"""The DC screen, which identifies the states in which no connected load has to be shed.

A pass is exact, since the screen has then found a dispatch that serves all connected loads. Other states go
to the programme. So the screen saves time, and changes no metric and no bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array, diags_array, hstack

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.graphs import label_components
from gridrel.grid.curtailment.model import NONE, Cause, InjectionKind, StateModel
from gridrel.grid.curtailment.state import create_outage_states
from gridrel.grid.powerflow.block_lu import build_filled_pattern
from gridrel.grid.powerflow.linear_network import build_incidence, rank_by_minimum_degree
from gridrel.grid.powerflow.susceptance import factorize_susceptance, solve_angles
from gridrel.grid.study.methods.contingency.load_levels import LOLP, AdequacyProblem, StateResults
from gridrel.grid.study.methods.contingency.screen_kernels import (
    Network,
    ScreenInjections,
    ScreenWorkspace,
    screen_states,
)

# In the unit of `Solutions.operation_count`.
_COST_PER_STATE, _COST_PER_SOLVE = 0.35, 0.2
# The dispatch with margin keeps loadings below this where it can.
_TARGET_LOADING, _MAX_ITERATIONS = 0.5, 150


class Screen(NamedTuple):
    """Precomputed data of the DC screen."""

    network: Network
    powers: ScreenInjections
    # By component: its outage would split a bus, which the screen leaves to the programme.
    splits_a_bus: BoolArray
    # A row for each of the screen's loads: the state's metrics when it is isolated, and its studied load.
    metrics: csr_array
    studied: csr_array
    # The fraction of the hours with any demand.
    active_fraction: float


def build_screen(problem: AdequacyProblem) -> Screen | None:
    """Return the screen, or None under AC, without a network, or where B is singular."""
    model = problem.model
    injections, branches = model.injections, model.branches
    if model.is_ac or not len(branches.ends) or not problem.levels[-1] > 0:
        return None
    is_switch = branches.has_no_impedance & (branches.ends >= 0).all(axis=1)
    bus = label_components(branches.ends[is_switch], len(model.nodes.component))
    splits_a_bus = np.zeros(model.component_count + 1, bool)
    splits_a_bus[branches.component[is_switch]] = True
    splits_a_bus[model.nodes.component[branches.ends[is_switch]]] = True
    # One more bus, which is never live, takes the loads that have none.
    if (factorised := _build_network(model, np.append(bus, bus.max() + 1))) is None:
        return None
    network, bus = factorised
    is_load = np.isin(injections.kind, (InjectionKind.DEMAND, InjectionKind.FIXED_DEMAND))
    loads = np.union1d(np.flatnonzero(is_load), problem.studied)
    powers = _build_injections(problem, bus, loads, is_load)
    powers = powers._replace(base_fraction=_optimize_base_dispatch(network, powers))

    count, active_fraction = len(problem.studied), float(problem.hour_fractions[problem.levels > 0].sum())
    coordinates = np.searchsorted(loads, problem.studied), np.arange(count)
    studied = csr_array((np.ones(count), coordinates), (len(loads), count))
    system = np.column_stack((problem.weights * active_fraction, problem.has_demand, problem.demand_mw))
    metrics = hstack(
        (csr_array(studied @ system), studied * active_fraction, studied @ diags_array(problem.demand_mw)),
        "csr",
    )
    splits_a_bus[injections.component[problem.studied]] = True  # Such a load is lost, but draws nothing.
    splits_a_bus[-1] = False
    return Screen(network, powers, splits_a_bus, metrics, studied, active_fraction)


def apply_screen(screen: Screen, components_out: csr_array) -> tuple[BoolArray, StateResults]:
    """Return a mask of the states that pass, and results that are valid for those."""
    network, powers, count = screen.network, screen.powers, components_out.shape[0]
    has_passed, solve_counts = np.zeros(count, bool), np.zeros(count, np.int64)
    is_isolated = np.zeros((count, len(powers.load_bus)), bool)
    screen_states(
        network,
        powers,
        _allocate_workspace(network, powers),
        components_out.toarray(),
        has_passed,
        is_isolated,
        solve_counts,
    )
    has_passed &= ~(components_out @ screen.splits_a_bus)
    coordinates = np.divmod(np.flatnonzero(is_isolated), is_isolated.shape[1])
    isolated = csr_array((np.ones(len(coordinates[0])), coordinates), is_isolated.shape)
    metrics = csr_array(isolated @ screen.metrics)
    metrics.data[metrics.indices == LOLP] = screen.active_fraction
    return has_passed, StateResults(
        metrics=metrics,
        cause=csr_array(isolated @ screen.studied * Cause.ISOLATION.value, dtype=np.int8),
        status=np.zeros(count, np.int64),
        limiting_component=np.full(count, NONE),
        operation_count=_COST_PER_STATE + _COST_PER_SOLVE * solve_counts,
    )


def _build_network(model: StateModel, bus: IntArray) -> tuple[Network, IntArray] | None:
    """Return the factorised network and each node's bus, with the buses numbered in elimination order."""
    branches, size = model.branches, int(bus.max()) + 1
    ends = bus[branches.ends]
    is_retained = (branches.ends >= 0).all(axis=1) & ~branches.has_no_impedance & (ends[:, 0] != ends[:, 1])
    # A phase shift can overload a branch that a closed switch bridges.
    is_bridged = (branches.ends >= 0).all(axis=1) & ~is_retained & (branches.shift != 0)
    ends, susceptance = ends[is_retained], branches.susceptance[is_retained]
    if is_bridged.any() or not len(ends) or not susceptance.all():
        return None
    rank = rank_by_minimum_degree(ends, size)
    bus, ends = rank[bus], rank[ends]
    references = size - 1 - np.unique(label_components(ends, size)[::-1], return_index=True)[1]
    pattern, grounding = build_filled_pattern(size, ends), float(np.median(abs(susceptance)))
    factors = factorize_susceptance(pattern, ends, susceptance, references, grounding)
    if not np.isfinite(factors).all():
        return None
    component = np.full(size, model.component_count)
    component[bus[:-1]] = model.nodes.component
    network = Network(
        bus_component=component,
        is_reference=np.isin(np.arange(size), references),
        branch_component=branches.component[is_retained],
        start=ends[:, 0].copy(),
        end=ends[:, 1].copy(),
        susceptance=susceptance,
        shift=branches.shift[is_retained],
        loading_per_flow=branches.loading_per_current[is_retained].max(axis=1),
        grounding=grounding,
        pattern=pattern,
        factors=factors,
    )
    return network, bus


def _build_injections(
    problem: AdequacyProblem, bus: IntArray, loads: IntArray, is_load: BoolArray
) -> ScreenInjections:
    """Return the injections at the highest and lowest demand. Levels between are convex combinations.

    DC lines and phase shifters stay at 0, which is within their limits.
    """
    model, levels = problem.model, np.unique(problem.levels[[0, -1]])[::-1]
    injections, units = model.injections, model.units
    available = create_outage_states(model, np.zeros((len(levels), 0), bool), levels).p_available
    is_generation = injections.kind == InjectionKind.GENERATION
    can_move = ~is_load & (injections.kind != InjectionKind.TRANSFER) & (injections.node >= 0)
    adjustable, sources = np.flatnonzero(can_move), units.injection != NONE
    injection_bus = bus[injections.node.clip(-1)]
    return ScreenInjections(
        load_component=injections.component[loads],
        load_bus=injection_bus[loads],
        component=injections.component[adjustable],
        bus=injection_bus[adjustable],
        sign=injections.power.real[adjustable],
        unit_component=units.component[sources],
        unit_injection=np.searchsorted(adjustable, units.injection[sources]),
        unit_capacity=units.capacity[sources],
        demand=np.ascontiguousarray((-available * injections.power.real * is_load)[:, loads]),
        available=np.ascontiguousarray((available * ~is_generation)[:, adjustable]),
        base_fraction=np.zeros((len(levels), len(adjustable))),
    )


def _optimize_base_dispatch(network: Network, powers: ScreenInjections) -> FloatArray:
    """Return each injection's fraction of its range by level, penalising high loading and unevenness."""
    size = len(network.bus_component)
    incidence = build_incidence(np.column_stack((network.start, network.end)), size)
    to_loading = csr_array(diags_array(network.susceptance * network.loading_per_flow) @ incidence)
    from_loading, shifted = csr_array(to_loading.T), network.susceptance * network.shift
    sources = np.bincount(powers.unit_injection, powers.unit_capacity, len(powers.bus))

    def optimize_level(demand: FloatArray, available: FloatArray) -> FloatArray:
        capacity, total = (available + sources) * powers.sign, demand.sum()
        drawn = np.bincount(powers.load_bus, demand, size)
        uniform = (capacity > 0) * min(total / max(capacity.clip(0).sum(), 1e-12), 1.0)
        if not (total > 0 and network.loading_per_flow.any() and capacity.any()):
            return np.asarray(uniform, float)
        weight = abs(capacity) / abs(capacity).sum()

        def calculate_cost(fraction: FloatArray) -> tuple[float, FloatArray]:
            # The loads absorb any imbalance, which is also penalised.
            served = capacity @ fraction / total
            angles = (
                np.bincount(powers.bus, capacity * fraction, size) - served * drawn + incidence.T @ shifted
            )
            solve_angles(network.pattern, network.factors, angles)
            loading = to_loading @ angles - shifted * network.loading_per_flow
            excess, deviation = (abs(loading) - _TARGET_LOADING).clip(0), fraction - uniform
            by_bus = from_loading @ (4 * excess**3 * np.sign(loading))
            solve_angles(network.pattern, network.factors, by_bus)
            by_power = by_bus[powers.bus] + (2e3 * (served - 1) - by_bus @ drawn) / total
            value = (excess**4).sum() + 1e3 * (served - 1) ** 2 + 0.1 * weight @ deviation**2
            return value, by_power * capacity + 0.2 * weight * deviation

        limits, options = [(0, 1)] * len(capacity), {"maxiter": _MAX_ITERATIONS}
        return np.asarray(
            minimize(calculate_cost, uniform, method="L-BFGS-B", jac=True, bounds=limits, options=options).x
        )

    return np.array(list(map(optimize_level, powers.demand, powers.available, strict=True)))


def _allocate_workspace(network: Network, powers: ScreenInjections) -> ScreenWorkspace:
    buses, injections = len(network.bus_component), len(powers.bus)
    return ScreenWorkspace(
        factors=np.zeros(len(network.factors)),
        island=np.zeros(buses, np.int64),
        is_live=np.zeros(buses, bool),
        susceptance=np.zeros(len(network.start)),
        deficit=np.zeros(buses),
        headroom=np.zeros(buses),
        **{name: np.zeros(buses) for name in ("update", "fixed", "angles")},
        **{name: np.zeros(injections) for name in ("p", "p_min", "p_max", "sensitivity")},
    )

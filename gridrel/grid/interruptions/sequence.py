"""The switching sequence of one fault: tripping, isolation and restoration, step by step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import IntArray, to_int_array
from gridrel._core.kernels.references import get_stack_items
from gridrel._core.text import format_name_list
from gridrel.errors import InputError, format_suggestion
from gridrel.grid.interruptions.indices import get_node_labels
from gridrel.grid.network.roles import Role
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    expand_csr_rows,
)
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.arrays import NONE, FailureMode, Outcomes
from gridrel.grid.response.solver.load_flow import LimitKind

_COLUMNS = ["hours", "action", "element", "name", "loads", "customers_off", "mw_off", "detail"]


class Stage(NamedTuple):
    """The state of the grid from `hours` on, as element keys."""

    hours: float
    # The protection zone at first, and then what is isolated.
    faulted: tuple[str, ...]
    # What is normally supplied and is dead now, the faulted zone included.
    dead: tuple[str, ...]
    # Normally closed switches that are open, and ties that are closed.
    opened: tuple[str, ...]
    closed: tuple[str, ...]


@dataclass
class SwitchingSequence:
    """The response to one failure, as `InterruptionStudy.switching_sequence` returns it.

    Attributes:
        component: What failed.
        failed: The elements that this takes out. A common cause has several.
        mode: "active", "passive" or "temporary".
        steps: A DataFrame with a row for each action, in order: its time in hours, the action, the element,
            the loads that go off or come back, and the customers and MW that are off afterwards.
        stages: The state of the grid after the trip and after each round of switching. Each has `hours` and
            the names of what is `faulted`, `dead`, `opened` and `closed`.
    """

    component: str
    mode: str
    failed: tuple[str, ...] = field(repr=False)
    steps: pd.DataFrame = field(repr=False)
    stages: list[Stage] = field(repr=False)

    def _repr_html_(self) -> str:
        return str(self.steps.to_html(index=False))


class _SwitchingState(NamedTuple):
    """A `Stage` as node indices, with the transfers rejected at that time."""

    hours: float
    faulted: set[int]
    dead: set[int]
    opened: set[int]
    closed: set[int]
    rejections: list[tuple[int, str]]


class SequenceTracer:
    """Replays faults on a model in which only the specified switches fail."""

    def __init__(self, model: ResponseModel) -> None:
        self._model, self._graph, self._grid = model, model.graph, model.arrays.grid
        self._solver = EffectSolver(model.arrays)
        self._node_names = np.array(list(map(self._graph.get_node_name, range(self._graph.size))), object)
        self._load_keys = np.array(
            [f"{load.element}:{load.row}" for load in model.case.topology.loads], object
        )
        self._labels = get_node_labels(model, np.arange(self._graph.size))
        self._failures: dict[str, list[int]] = {}
        for failure, owner in enumerate(model.owner.tolist()):
            self._failures.setdefault(model.get_owner_name(owner), []).append(failure)

    def trace_failure(
        self, component: str, mode: str | None, stuck: str | None, failed_ties: Sequence[str]
    ) -> SwitchingSequence:
        """Return the switching sequence of one failure of `component`."""
        failure, grid = self._find_failure(component, mode), self._grid
        site, kind = self._model.site[failure : failure + 1], FailureMode(self._model.mode[failure])
        self._replay_grid = grid._replace(
            fail_probability=np.zeros(len(grid.role)), switching_hours=grid.switching_hours.copy()
        )
        self._solve_until(site, NONE, 0.0)
        stuck_node = (
            NONE
            if stuck is None
            else self._find_switch_node(stuck, self._read_stack("tripped"), "trips for this failure")
        )
        if failed_ties:
            ties = np.flatnonzero(grid.role == Role.TIE).tolist()
            self._replay_grid.switching_hours[
                [self._find_switch_node(name, ties, "is a tie") for name in failed_ties]
            ] = np.inf
        outcomes = self._solve_until(site, stuck_node, 0.0)
        tripped, area = set(self._read_stack("tripped")), to_int_array(self._read_stack("area"))
        dead = set(area[self._graph.is_supplied[area]].tolist())
        states = [_SwitchingState(0.0, set(self._read_stack("zone")), dead, tripped, set(), [])]
        repair_hours = float(self._model.arrays.failures.repair_hours[failure])
        if kind == FailureMode.TEMPORARY:
            restoration_hours = dict(
                zip(
                    outcomes.load[: outcomes.counts[1]].tolist(),
                    outcomes.restoration_hours.tolist(),
                    strict=False,
                )
            )
            steps = self._generate_reclosing_steps(tripped, restoration_hours)
        else:
            times = np.unique(self._replay_grid.switching_hours[area[grid.role[area] >= Role.SWITCH]])
            for hours in times[times < repair_hours].tolist():
                state = self._read_state(
                    hours, self._solve_until(site, stuck_node, np.nextafter(hours, np.inf))
                )
                if state[1:] != states[-1][1:]:
                    states.append(state)
            steps = self._generate_switching_steps(states, component, repair_hours)
        clearing_steps = self._generate_clearing_steps(component, kind, stuck_node, states[0])
        stages = [
            Stage(stage_state.hours, *map(self._get_node_names, stage_state[1:5])) for stage_state in states
        ]
        failed = self._get_node_names(set(self._model.get_owner_nodes(self._model.owner[failure])))
        return SwitchingSequence(
            component, kind.name.lower(), failed, self._build_step_table([*clearing_steps, *steps]), stages
        )

    def _find_failure(self, component: str, mode: str | None) -> int:
        if component not in self._failures:
            remedy = format_suggestion(component, list(self._failures)[:5000]) or " Name it as in line:3."
            raise InputError(f"{component!r} is no component with a failure rate.{remedy}")
        modes = {
            FailureMode(self._model.mode[failure]).name.lower(): failure
            for failure in self._failures[component]
        }
        if mode is not None and mode not in modes:
            raise InputError(
                f"{component} has no {mode} failures. Its modes are: {', '.join(sorted(modes))}."
            )
        return modes[mode or min(modes)]

    def _find_switch_node(self, name: str, nodes: list[int], description: str) -> int:
        names = {self._graph.get_node_name(node): node for node in nodes}
        if name not in names:
            raise InputError(
                f"{name!r} is no switch that {description}. Those are: "
                f"{format_name_list(list(names), 10) or 'none'}."
            )
        return names[name]

    def _solve_until(self, site: IntArray, stuck: int, horizon_hours: float) -> Outcomes:
        """Solve `site` with the switching before `horizon_hours`, leaving that state in the workspace."""
        self._solver.grid = self._replay_grid._replace(horizon_hours=float(horizon_hours))
        return next(self._solver.solve_batches(site, stuck))

    def _read_stack(self, name: str) -> list[int]:
        stack = getattr(self._solver.workspace, name)
        return list(stack[1 : stack[0] + 1].tolist())

    def _read_state(self, hours: float, outcomes: Outcomes) -> _SwitchingState:
        """Return the state in the workspace. A switch is open where it separates live from dead nodes."""
        grid, workspace = self._grid, self._solver.workspace
        area = get_stack_items(workspace.area)
        switches = area[(grid.role[area] >= Role.SWITCH) & ~workspace.is_isolated[area]]
        sides = grid.neighbour[expand_csr_rows(grid.indptr, switches)]
        owner = np.repeat(np.arange(len(switches)), grid.indptr[switches + 1] - grid.indptr[switches])
        has_isolated_side, has_live_side = (
            np.bincount(owner, mask[sides], len(switches)) > 0
            for mask in (workspace.is_isolated, workspace.is_live)
        )
        conducts, is_tie = workspace.is_live[switches] & ~has_isolated_side, grid.role[switches] == Role.TIE
        opened = set(
            switches[~is_tie & ~conducts & (workspace.is_tripped[switches] | has_live_side)].tolist()
        )
        closed = set(switches[is_tie & conducts].tolist())
        count = outcomes.counts[3]
        rejections = [
            (row[1], self._format_rejection(LimitKind(row[2]), row[3], *values[1:]))
            for row, values in zip(
                outcomes.rejection[:count].tolist(), outcomes.rejection_values.tolist(), strict=False
            )
            if values[0] == hours
        ]
        still_dead = set(area[self._graph.is_supplied[area] & ~workspace.is_live[area]].tolist())
        return _SwitchingState(
            hours, set(self._read_stack("isolated")), still_dead, opened, closed, rejections
        )

    def _format_rejection(self, limit: LimitKind, node: int, value: float, allowed: float) -> str:
        name, base = self._graph.get_node_name(node), self._model.case.net["sn_mva"]
        return {
            LimitKind.OVERLOAD: f"{name} would carry {value:.1f} % of its limit",
            LimitKind.UNDERVOLTAGE: f"{name} would fall to {value:.3f} pu, below {allowed:.3f}",
            LimitKind.SOURCE_CAPACITY: f"{name} would give {value * base:.4g} MW, above {allowed * base:.4g}",
            LimitKind.NO_SOLUTION: "the load flow would have no solution",
        }[limit]

    def _get_node_loads(self, nodes: set[int]) -> list[int]:
        entries = expand_csr_rows(self._grid.load_indptr, np.fromiter(nodes, np.int64))
        return list(np.sort(self._grid.load[entries]).tolist())

    def _generate_clearing_steps(
        self, component: str, mode: FailureMode, stuck: int, state: _SwitchingState
    ) -> Iterator[tuple]:
        yield (
            0.0,
            "fails",
            component,
            [],
            f"{mode.name.lower()} {'fault' if mode != FailureMode.PASSIVE else 'failure'}",
        )
        if stuck != NONE:
            yield 0.0, "sticks", stuck, [], ""
        yield from ((0.0, "trips", node, [], "") for node in sorted(state.opened))
        for node in sorted(state.faulted):
            if (
                self._grid.role[node] in (Role.SOURCE, Role.GENERATOR)
                and self._graph.get_node_name(node) != component
            ):
                yield 0.0, "is lost", node, [], "no breaker lies between it and the fault"
        if loads := self._get_node_loads(state.dead):
            yield 0.0, "off", "", loads, ""

    def _generate_switching_steps(
        self, states: list[_SwitchingState], component: str, repair_hours: float
    ) -> Iterator[tuple]:
        for before, after in pairwise(states):
            for action, nodes in (
                ("opens", (after.opened - before.opened) | (before.closed - after.closed)),
                ("closes", (before.opened - after.opened) | (after.closed - before.closed)),
            ):
                yield from ((after.hours, action, node, [], "") for node in sorted(nodes))
            for action, nodes in (("off", after.dead - before.dead), ("back", before.dead - after.dead)):
                if loads := self._get_node_loads(nodes):
                    yield after.hours, action, "", loads, ""
            yield from ((after.hours, "cannot close", node, [], reason) for node, reason in after.rejections)
        yield repair_hours, "is repaired", component, [], ""
        if loads := self._get_node_loads(states[-1].dead):
            yield repair_hours, "back", "", loads, ""

    def _generate_reclosing_steps(
        self, tripped: set[int], restoration_hours: dict[int, float]
    ) -> Iterator[tuple]:
        reclosing = {node: float(self._grid.reclose_hours[node]) for node in sorted(tripped)}
        for hours in sorted({*reclosing.values(), *restoration_hours.values()}):
            yield from (
                (hours, "closes", node, [], "")
                for node, step_hours in reclosing.items()
                if step_hours == hours
            )
            if loads := sorted(load for load, step_hours in restoration_hours.items() if step_hours == hours):
                yield hours, "back", "", loads, ""

    def _get_node_names(self, nodes: set[int]) -> tuple[str, ...]:
        return tuple(self._node_names[np.sort(np.fromiter(nodes, np.int64))])

    def _build_step_table(self, steps: list[tuple]) -> pd.DataFrame:
        model, rows = self._model, []
        is_interrupted = np.zeros(len(self._load_keys), bool)
        for hours, action, element, loads, detail in steps:
            is_interrupted[loads] = action == "off"
            names = (
                (self._node_names[element], self._labels[element])
                if isinstance(element, int)
                else (element, "")
            )
            sums = (
                float(by_load[is_interrupted].sum())
                for by_load in (model.customers, model.arrays.demand.p_mw)
            )
            rows.append((hours, action, *names, " ".join(self._load_keys[loads]), *sums, detail))
        return pd.DataFrame(rows, columns=_COLUMNS)

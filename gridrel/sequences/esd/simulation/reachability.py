"""Structural analysis of each end state: which steps can reach it, and an upper bound on its probability.

A confidence interval must allow for timings too rare to have been sampled. These bounds limit what such a
timing could add, so the interval of an end state that needs rare failures stays as small as those are.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, cast

import networkx as nx
import numpy as np

from gridrel.errors import InputError
from gridrel.sequences import demand
from gridrel.sequences.esd import nodes
from gridrel.sequences.esd.plan.links import FaultTreeLinks
from gridrel.sequences.esd.plan.steps import Exit, Formula, GateInputs, Plan, Step
from gridrel.sequences.gates import GateBuilder, Term, compute_conditional_probabilities

_MAX_EVENTS_PER_TEST = 8
_NODE_LIMIT = 1_000_000
_RARE_EXIT_THRESHOLD = 0.1


def _get_effective_exits(step: Step) -> list[Exit]:
    """Return the exits of `step`. A subdiagram's exits belong to its end states, not to its node."""
    if isinstance(step.node, nodes.EndState) and step.level.entry:
        return [step.level.entry.exits[step.level.ends.index(step)]]
    return [] if step.sublevel else step.exits


def _iter_implicit_successors(step: Step) -> Iterator[Step]:
    """Yield the steps that can follow `step` without an arrow."""
    level = step.level
    if step.sublevel:
        yield step.sublevel.start
    elif step is level.start:
        yield from (boundary for variable in level.variables.values() for boundary in variable.boundaries)
        if level.diagram.time_limit:
            yield level.close
    elif step is level.close and level.diagram.time_limit:
        yield level.steps[level.diagram.at_time_limit]
    yield from step.owned_delays


def _get_constant_probabilities(step: Step) -> list[tuple[float, ...]]:
    """Return a choice's exit probabilities under each rule, or nothing unless all are constants."""
    probabilities = [case.value for case in step.distributions if isinstance(case.value, tuple)]
    return probabilities if len(probabilities) == len(step.distributions) else []


def build_step_graph(plan: Plan) -> nx.DiGraph[Step]:
    graph: nx.DiGraph[Step] = nx.DiGraph()
    graph.add_nodes_from(plan.steps)
    for step in plan.steps:
        graph.add_edges_from((step, exit.target) for exit in _get_effective_exits(step) if exit.target)
        graph.add_edges_from((step, other) for other in _iter_implicit_successors(step))
    return graph


def compute_reachability(plan: Plan) -> np.ndarray:
    """Return, as (end states, steps), whether a process at the step can reach the end state."""
    graph, table = build_step_graph(plan), np.zeros((len(plan.top.ends), len(plan.steps)), bool)
    for row, end in zip(table, plan.top.ends, strict=True):
        row[[step.index for step in (end, *nx.ancestors(graph, end))]] = True
    return table


def compute_probability_bounds(plan: Plan, links: FaultTreeLinks, max_rounds: int) -> list[float]:
    """Return an upper bound on each end state's probability, for any times, within `max_rounds`."""
    gates = GateBuilder(links.tree if links.gates else None)
    names = [
        gates.get_name(term) for term in _NecessaryConditions(plan, gates).build_end_state_terms(max_rounds)
    ]
    try:
        diagram = demand.DemandDiagram(gates.build_tree("end states", names), names, node_limit=_NODE_LIMIT)
        return [diagram.compute_probability(diagram[name]) for name in names]
    except InputError:
        return [1.0] * len(names)


class _NecessaryConditions:
    """For each step and exit, a formula on the discrete choices that holds whenever a history passes it.

    Anything that cannot be expressed counts as possible.
    """

    def __init__(self, plan: Plan, gates: GateBuilder) -> None:
        self.plan, self.gates = plan, gates
        self.step_terms: dict[Step, Term] = {}
        self.exit_terms: dict[int, Term] = {}
        self.arrivals: dict[Step, list[Exit]] = defaultdict(list)

    def build_end_state_terms(self, max_rounds: int) -> list[Term]:
        graph = build_step_graph(self.plan)
        loops = nx.condensation(graph)
        members = dict(loops.nodes(data="members"))
        incoming: dict[Step, list[Term]] = defaultdict(list, {self.plan.top.start: [True]})
        # How often one history can come to each step, and how many processes it can have started so far.
        visits: dict[Step, float] = {}
        processes = 1.0
        for loop in nx.lexicographical_topological_sort(
            loops, key=lambda component: min(member.index for member in members[component])
        ):
            steps = sorted(members[loop], key=lambda step: step.index)
            is_loop = len(steps) > 1 or graph.has_edge(steps[0], steps[0])
            reached = self.gates.add_or([incoming_term for step in steps for incoming_term in incoming[step]])
            rare_exits = (
                self._build_loop_exit_terms(steps, graph, (max_rounds + 1) * processes) if is_loop else {}
            )
            for step in steps:
                visits[step] = math.inf
                if not is_loop and not isinstance(step.node, nodes.Boundary):
                    visits[step] = min(
                        sum(visits[predecessor] for predecessor in graph.pred[step]) or 1.0, processes
                    )
                if isinstance(step.node, nodes.OutputAnd | nodes.Boundary) or step.waits:
                    processes += visits[step] * max(sum(bool(exit.target) for exit in step.exits), 1)
                self.step_terms[step] = reached
                exits = _get_effective_exits(step)
                terms = (
                    [rare_exits.get(exit, True) for exit in exits]
                    if is_loop
                    else self._build_exit_terms(step, exits, visits[step])
                )
                for exit, term in zip(exits, terms, strict=True):
                    self.exit_terms[exit.id] = self.gates.add_and([reached, term])
                    if exit.target:
                        incoming[exit.target].append(self.exit_terms[exit.id])
                        self.arrivals[exit.target].append(exit)
                for gate in (gate for exit in exits for gate in exit.opens if gate.waits):
                    incoming[gate].append(reached)
                for other in _iter_implicit_successors(step):
                    incoming[other].append(reached)
        return [self.step_terms[end] for end in self.plan.top.ends]

    def _build_exit_terms(self, step: Step, exits: Sequence[Exit], visits: float) -> Sequence[Term]:
        """Return the condition of each exit, given a process at the step."""
        terms: list[Term] = []
        if step.distributions:
            terms = self._build_choice_terms(step, visits)
        elif isinstance(step.node, nodes.InputGate):
            terms = self._build_gate_terms(step, step.node)
        elif isinstance(step.node, nodes.RaceCondition):
            event_term, *rivals = (
                self.gates.add_or(map(self._get_exit_term, exit_ids)) for exit_ids in step.events
            )
            terms = [event_term, self.gates.add_or(rivals)]
        elif step.test:
            terms = self._build_test_terms(step.test)
        return [*terms, *[True] * len(exits)][: len(exits)]

    def _get_exit_term(self, exit_id: int) -> Term:
        return self.exit_terms.get(exit_id, True)

    def _build_choice_terms(self, step: Step, visits: float) -> list[Term]:
        cases = [case.value for case in step.distributions]
        if len(cases) == 1 and isinstance(cases[0], str):
            return [cases[0], self.gates.add_not(cases[0])]
        if not (probabilities := _get_constant_probabilities(step)):
            return []
        # Each exit but the most probable gets an event whose probability covers all visits and rules.
        *others, most_probable_exit = sorted(range(len(step.exits)), key=probabilities[-1].__getitem__)
        by_case = [
            compute_conditional_probabilities(
                [case_probabilities[index] for index in others], case_probabilities[most_probable_exit]
            )
            for case_probabilities in probabilities
        ]
        terms: list[Term] = [True] * len(step.exits)
        for index, probability in zip(others, np.max(by_case, axis=0).tolist(), strict=True):
            terms[index] = probability > 0 and self.gates.add_event(
                f"exit {step.exits[index].id}", min(visits * probability, 1.0)
            )
        return terms

    def _build_loop_exit_terms(
        self, steps: Sequence[Step], graph: nx.DiGraph[Step], rounds: float
    ) -> dict[Exit, Term]:
        """Return one shared event for the exits that stay improbable over `rounds` iterations."""
        if rounds == math.inf or any(
            isinstance(step.node, nodes.OutputAnd | nodes.Boundary) for step in steps
        ):
            return {}
        inside, rare = set(steps), {}
        # The mean number of times that each step can be reached.
        counts: dict[Step, float] = defaultdict(float)
        for step in steps:
            is_head = step.waits or any(
                predecessor not in inside or predecessor.index >= step.index
                for predecessor in graph.pred[step]
            )
            count = rounds if is_head else min(counts[step], rounds)
            exits, probabilities = _get_effective_exits(step), _get_constant_probabilities(step)
            for exit, probability in zip(
                exits, np.max(probabilities, axis=0) if probabilities else np.ones(len(exits)), strict=True
            ):
                if exit.target and exit.target in inside:
                    counts[exit.target] += count * probability
                elif count * probability < _RARE_EXIT_THRESHOLD:
                    rare[exit] = count * probability
            for other in _iter_implicit_successors(step):
                counts[other] += count
        return dict.fromkeys(
            rare, self.gates.add_event(f"way out {steps[0].index}", min(sum(rare.values()), 1.0))
        )

    def _build_gate_terms(self, step: Step, gate: nodes.InputGate) -> list[Term]:
        if gate.formula:
            return []
        ports = range(len(step.feeders))
        arrived = [
            self.gates.add_or(
                self._get_exit_term(exit.id) for exit in self.arrivals[step] if exit.port == port
            )
            for port in ports
        ]
        required_count = 1 if gate.kind == "or" else gate.k or len(ports)
        opener = step.level.steps[step.level.flow.dominator[step.name]]
        fails: Term = True
        if isinstance(opener.node, nodes.OutputAnd) and not gate.order:
            missed = [
                self._build_missed_input_term(step, feeders, port)
                for port, feeders in enumerate(step.feeders)
            ]
            fails = self.gates.add_at_least(len(ports) - required_count + 1, missed)
        return [self.gates.add_at_least(required_count, arrived), fails]

    def _build_missed_input_term(self, gate: Step, feeders: Sequence[Step], port: int) -> Term:
        """Return the condition that a process misses a gate's input, by an exit that leads elsewhere."""
        if any(isinstance(step.node, nodes.InputGate | nodes.RaceCondition) for step in feeders):
            return True
        return self.gates.add_or(
            self._get_exit_term(exit.id)
            for step in feeders
            for exit in step.exits
            if exit.target not in feeders and (exit.target, exit.port) != (gate, port)
        )

    def _build_test_terms(self, test: Formula) -> list[Term]:
        """Return terms for true and false from the truth table of `test`, over the events that occurred."""
        exit_ids = test.term.count_limits
        if (
            test.term.is_continuous
            or len(exit_ids) > _MAX_EVENTS_PER_TEST
            or any(cap > 1 for cap in exit_ids.values())
        ):
            return []
        row_terms: tuple[list[Term], list[Term]] = ([], [])
        for counts in product((0, 1), repeat=len(exit_ids)):
            row = dict(zip(exit_ids, counts, strict=True))
            occurred = self.gates.add_and(
                self._get_exit_term(exit_id) for exit_id in exit_ids if row[exit_id]
            )
            row_terms[not test(GateInputs(cast(Any, row)))].append(occurred)
        return [self.gates.add_or(terms) for terms in row_terms]

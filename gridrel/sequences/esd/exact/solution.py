"""Exact probabilities of an untimed diagram, and its sequences."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

from gridrel.errors import InputError, LimitError
from gridrel.sequences import demand
from gridrel.sequences.esd.exact.choices import Choice, build_choices
from gridrel.sequences.esd.exact.scenarios import (
    ChoiceState,
    Edge,
    TerminalState,
    build_state_graph,
    format_simulation_hint,
)
from gridrel.sequences.esd.plan.links import FaultTreeLinks
from gridrel.sequences.esd.plan.steps import (
    EventSequence,
    Plan,
    SolverTotals,
    Step,
    Tie,
    build_deadlock_error,
    build_step_problem,
)
from gridrel.sequences.gates import GateBuilder, Term

MAX_LINKED_STATES = 5_000


class ExactSolution:
    """The expected number of times that each edge is taken. Raises `InputError` if a history may not end."""

    def __init__(self, plan: Plan, links: FaultTreeLinks, max_rounds: int) -> None:
        self.plan, self.links = plan, links
        self.choices = build_choices(build_state_graph(plan, max_rounds))
        linked = _compute_linked_probabilities(self.choices, links) if links.gates else {}
        self.flows: dict[Edge, float] = defaultdict(float)
        arriving: dict[ChoiceState | TerminalState, float] = defaultdict(float, {self.choices[0].state: 1.0})
        for choice in self.choices:
            reach = arriving[choice.state]
            if reach and not choice.exit_probabilities:
                raise _build_endless_loop_error(choice.state.step, reach)
            for edge, count in choice.loop_counts.items():
                self.flows[edge] += reach * count
            for edge, probability in choice.exit_probabilities.items():
                flow = linked[edge] if edge.link else reach * probability
                self.flows[edge] += flow
                arriving[edge.target] += flow
        for terminal, flow in arriving.items():
            if flow and isinstance(terminal, TerminalState) and terminal.is_stalled:
                raise build_deadlock_error(
                    f"with probability {flow:.3g}", terminal.blocked_steps, terminal.step
                )
            if flow and isinstance(terminal, TerminalState) and terminal.is_endless:
                raise _build_endless_loop_error(terminal.step, flow)
        self.end_states = [min(arriving[TerminalState(end)], 1.0) for end in plan.top.ends]

    def compute_totals(self, max_sequences: int) -> SolverTotals:
        exits = [0.0] * len(self.plan.exits)
        ties: dict[Tie, float] = defaultdict(float)
        for edge, flow in self.flows.items():
            for exit in edge.exits:
                exits[exit.id] += flow
            for tie in edge.ties if flow else ():
                ties[tie] += flow
        sequences = list(islice(self._iter_sequences(), max_sequences + 1))
        return SolverTotals(
            self.end_states, exits, dict(ties), sequences if len(sequences) <= max_sequences else None
        )

    def _iter_sequences(self) -> Iterator[EventSequence]:
        """Yield the sequences depth first, omitting those that the fault tree makes impossible."""
        diagram = self.links.diagram if self.links.gates else None
        exit_ids: list[int] = []
        path: dict[ChoiceState, None] = {}
        # An edge, with the exit count, the depth, the probability and the fault-tree condition before it.
        pending = [(self.choices[0].state.edges[0], 0, 0, 1.0, diagram.TRUE if diagram else 0)]
        while pending:
            edge, length, depth, probability, condition = pending.pop()
            if diagram and edge.link:
                gate = diagram[edge.link[0]]
                condition = diagram.apply_and(
                    [condition, gate if edge.link[1] else diagram.negate_handle(gate)]
                )
                if not diagram.compute_probability(condition):
                    continue
            while len(path) > depth:
                path.popitem()
            exit_ids[length:] = (exit.id for exit in edge.exits if exit.is_listed)
            probability *= edge.probability
            if isinstance(edge.target, ChoiceState) and edge.target not in path:
                path[edge.target] = None
                prefix_state = (len(exit_ids), len(path), probability, condition)
                pending.extend((successor, *prefix_state) for successor in reversed(edge.target.edges))
            else:
                condition_probability = diagram.compute_probability(condition) if diagram else 1.0
                yield EventSequence(tuple(exit_ids), edge.target.step, probability * condition_probability)


def _build_endless_loop_error(step: Step, probability: float) -> InputError:
    message = "is in an endless loop. Let something on the way round change, so that it can be left."
    return InputError(build_step_problem(step, message, f"with probability {probability:.3g}"))


def _compute_linked_probabilities(choices: Sequence[Choice], links: FaultTreeLinks) -> dict[Edge, float]:
    """Return the probability that a history takes each edge that depends on a gate.

    Every other choice becomes basic events beside those of the fault tree. Reaching an edge is then one
    Boolean function of independent events, in which a shared event counts once.
    """
    if len(choices) > MAX_LINKED_STATES:
        message = (
            f"with fault trees, the exact analysis has a limit of {MAX_LINKED_STATES:,} distinct states."
        )
        raise LimitError(f"{message} {format_simulation_hint()}")
    gates = GateBuilder(links.tree)
    arriving: dict[ChoiceState | TerminalState, list[Term]] = defaultdict(list, {choices[0].state: [True]})
    choice_terms: dict[object, list[Term]] = {}
    names = {}
    for choice in choices:
        state, probabilities = choice.state, tuple(choice.exit_probabilities.values())
        reach = gates.add_or(arriving[state])
        # Sharing a step's events among its states keeps the diagram small, but a second visit is independent.
        key = state if state.can_recur else (state.step, probabilities)
        for edge_index, edge in enumerate(choice.exit_probabilities):
            if edge.link:
                gate, value = edge.link
                term = gates.add_and([reach, gate if value else gates.add_not(gate)])
                names[edge] = gates.get_name(term)
            else:
                if key not in choice_terms:
                    choice_terms[key] = _build_exclusive_terms(
                        gates, f"draw {len(choice_terms)}", probabilities
                    )
                term = gates.add_and([reach, choice_terms[key][edge_index]])
            arriving[edge.target].append(term)
    if not names:
        return {}
    diagram = demand.DemandDiagram(gates.build_tree("sequences", names.values()), names.values())
    return {edge: diagram.compute_probability(diagram[name]) for edge, name in names.items()}


def _build_exclusive_terms(gates: GateBuilder, name: str, probabilities: Sequence[float]) -> list[Term]:
    """Return mutually exclusive terms with `probabilities`, rarest first to avoid cancellation."""
    *others, most_probable = order = sorted(range(len(probabilities)), key=probabilities.__getitem__)
    names = [f"{name}.{index}" for index in others]
    terms = gates.add_exclusive_cases(
        names, [float(probabilities[index]) for index in others], probabilities[most_probable]
    )[1]
    return [terms[order.index(index)] for index in range(len(probabilities))]

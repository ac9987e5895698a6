"""Flags, variable orders and truncation, which make plant-size trees tractable."""

import math
import random
from itertools import combinations

import pytest

from gridrel.faulttree import BasicEvent, FaultTree, Gate, analyze_fault_tree
from gridrel.faulttree.bdd import coherent_bounds, truncation
from gridrel.faulttree.solvers.diagram import Diagram, TreeLogic
from gridrel.faulttree.solvers.truncation import analyze_truncated
from gridrel.io import read_fault_tree, write_fault_tree
from gridrel.report import report_html
from tests.faulttree.truth_tables import (
    ALL_KINDS,
    COHERENT_KINDS,
    TruthTable,
    build_random_tree,
    get_listed_sets,
)
from tests.tolerance import approx

SEEDS = 25


def get_probabilities(tree):
    return {event.name: event.probability for event in tree.events if isinstance(event, BasicEvent)}


def pad_tree(tree):
    """Return the same top event in a tree large enough that its flags are fixed."""
    spares = [BasicEvent(f"spare{index}", 0.0) for index in range(500)]
    top = Gate("padded", "or", [tree.top_events[0], *(spare.name for spare in spares)])
    return FaultTree(tree.name, [*tree.gates, top], [*tree.events, *spares], top="padded")


def build_random_triples(event_count, set_count, q, seed=1):
    """Build an OR of random three-input ANDs, for which no variable order is good."""
    names = [f"e{index}" for index in range(event_count)]
    triples = random.Random(seed).sample(list(combinations(names, 3)), set_count)
    gates = [Gate(f"g{index}", "and", triple) for index, triple in enumerate(triples)]
    top = Gate("big", "or", [gate.name for gate in gates])
    used = sorted({name for triple in triples for name in triple})
    return FaultTree("triples", [top, *gates], [BasicEvent(name, q) for name in used]), triples


def draw_probability_or_flag(rng):
    return rng.choice((0.0, 1.0, rng.uniform(0.01, 0.9), rng.uniform(0.01, 0.9)))


@pytest.mark.parametrize("seed", range(20))
def test_importance_with_fixed_flags_is_correct_or_nan(seed):
    tree = build_random_tree(seed, value=draw_probability_or_flag)
    table, q = TruthTable(tree), get_probabilities(tree)
    top = analyze_fault_tree(pad_tree(tree)).top
    total = table.compute_probability(q)
    assert top.probability == approx(total, abs=1e-15)
    for measures in (measures for measures in top.events if measures.event in q):
        absent, present = (table.compute_probability(q | {measures.event: state}) for state in (0.0, 1.0))
        is_flag = q[measures.event] in (0, 1)
        assert (measures.event in top.fixed_flags) == math.isnan(measures.birnbaum) == is_flag
        assert is_flag or measures.birnbaum == approx(present - absent, abs=1e-14)
        if total and absent:
            assert (
                measures.raw == approx(present / total) if q[measures.event] > 0 else math.isnan(measures.raw)
            )
            assert (
                measures.rrw == approx(total / absent) if q[measures.event] < 1 else math.isnan(measures.rrw)
            )


def test_keeps_flags_in_small_tree_or_on_request():
    events = [BasicEvent("off", 0.0), BasicEvent("on", 1.0), BasicEvent("a", 0.1), BasicEvent("b", 0.2)]
    gates = [Gate("top", "or", ["x", "y"]), Gate("x", "and", ["off", "a"]), Gate("y", "and", ["on", "b"])]
    tree = FaultTree("t", gates, events)
    for result in (analyze_fault_tree(tree), analyze_fault_tree(pad_tree(tree), keep_flags=True)):
        assert {frozenset({"off", "a"}), frozenset({"on", "b"})} <= get_listed_sets(result.top.cut_sets)
        assert {measures.event: measures.raw for measures in result.top.events}["off"] == approx(0.28 / 0.2)
        assert not result.warnings
    fixed = analyze_fault_tree(pad_tree(tree))
    assert get_listed_sets(fixed.top.cut_sets) == {frozenset("b")} and fixed.warnings[0].code == "flags_fixed"


@pytest.mark.parametrize("keep_flags", [False, True])
def test_flag_disables_subtree_over_node_limit(keep_flags):
    large_tree, _ = build_random_triples(100, 300, 0.001)
    gates = [Gate("top", "or", ["guarded", "a"]), Gate("guarded", "and", ["flag", "big"]), *large_tree.gates]
    tree = FaultTree("t", gates, [BasicEvent("flag", 0.0), BasicEvent("a", 0.01), *large_tree.events])
    result = analyze_fault_tree(tree, node_limit=5000, keep_flags=keep_flags)
    assert (result.top.lower, result.top.upper, result.top.truncated) == (0.01, 0.01, False)
    assert ("flags_not_kept" in [warning.code for warning in result.warnings]) == keep_flags


def test_interleaves_subtrees_with_shared_events():
    """Each train is an OR of pairs of a shared support event and a train-specific event."""
    count, q = 30, 0.01
    gates = [Gate("top", "and", ["a", "b"])]
    for train in "ab":
        order = random.Random(train).sample(range(count), count)
        gates += [Gate(train, "or", [f"{train} pair {index}" for index in order])]
        gates += [Gate(f"{train} pair {index}", "and", [f"s{index}", f"{train}{index}"]) for index in order]
    tree = FaultTree(
        "twins", gates, [BasicEvent(f"{kind}{index}", q) for kind in "sab" for index in range(count)]
    )
    diagram = Diagram(tree, ["top"], node_limit=100_000)
    one_works, both_work = (1 - q * q) ** count, (1 - q * (2 * q - q * q)) ** count
    assert diagram.compute_probability(diagram["top"]) == approx(1 - 2 * one_works + both_work, rel=1e-9)
    assert len(diagram.extract_graph(diagram["top"])) < 10 * count


@pytest.mark.parametrize("kinds", [COHERENT_KINDS, ALL_KINDS], ids=["coherent", "negations"])
def test_truncation_matches_truth_table(kinds):
    for seed in range(60):
        tree = build_random_tree(seed, kinds, value=lambda rng: 10 ** rng.uniform(-4, -0.1))
        table, result = TruthTable(tree), analyze_truncated(tree, tree.top_events[0])
        exact = table.compute_probability(get_probabilities(tree))
        assert result.lower <= exact * (1 + 1e-13) and exact * (1 - 1e-13) <= result.upper, seed
        assert result.upper - result.lower < 1e-8, seed
        expected = {
            cut_set
            for cut_set in table.find_cut_sets()
            if math.prod(map(get_probabilities(tree).get, cut_set)) >= result.cut_sets.cutoff
        }
        assert get_listed_sets(result.cut_sets) == expected, seed


def test_bounds_and_cut_sets_above_node_limit():
    tree, triples = build_random_triples(100, 300, 0.001)
    result = analyze_fault_tree(tree, node_limit=100_000)
    top, singles = result.top, 300 * 0.001**3
    pairs = sum(0.001 ** len({*first, *second}) for first, second in combinations(triples, 2))
    assert top.truncated and result.warnings[-1].code == "truncated"
    assert (singles - pairs) * (1 - 1e-5) <= top.lower <= top.probability <= top.upper <= singles
    assert get_listed_sets(top.cut_sets) == set(map(frozenset, triples))


def test_summary_and_report_mark_truncated_result(cli, tmp_path):
    write_fault_tree(build_random_triples(100, 300, 0.001)[0], tmp_path / "t.yaml")
    run = cli("fault-tree", tmp_path / "t.yaml", "--node-limit", 20_000)
    assert "truncated, with proven bounds of 2.99" in run.stdout and "exact" not in run.stdout
    assert "Raise --node-limit" in run.stderr
    page = report_html(analyze_fault_tree(read_fault_tree(tmp_path / "t.yaml"), node_limit=20_000))
    assert "within proven bounds" in page and "The probability is exact" not in page


def build_shared_event_tree(seed, kinds=("and", "or", "or", "atleast")):
    """Build a tree with shared events at every level, too large for a truth table but not for a BDD."""
    rng = random.Random(seed)
    events = [BasicEvent(f"e{index}", 10 ** rng.uniform(-3, -0.3)) for index in range(rng.randint(10, 30))]
    names, gates = [event.name for event in events], []
    for index in range(rng.randint(10, 30)):
        kind = rng.choice(kinds)
        inputs = list({*rng.sample(names[-6:], 2), *rng.sample(names, rng.randint(1, 3))})
        gates.append(Gate(f"g{index}", kind, sorted(inputs), 2 if kind == "atleast" else None))
        names.append(f"g{index}")
    return FaultTree(f"shared {seed}", gates, events, top=names[-1])


def compute_probability_and_logic(tree):
    (name,) = tree.top_events
    diagram = Diagram(tree, [name])
    return diagram.compute_probability(diagram[name]), *TreeLogic(tree, [name], None, None).build_logic(
        fix_flags=True
    )


@pytest.mark.parametrize("exact_union", [True, False])
def test_bounds_hold_at_every_cutoff(monkeypatch, exact_union):
    if not exact_union:
        monkeypatch.setattr(coherent_bounds, "_MAX_NODES_FOR_EXACT_UNION", 0)
    gap_count = 0
    for seed in range(SEEDS):
        exact, logic, roots = compute_probability_and_logic(tree := build_shared_event_tree(seed))
        solver = coherent_bounds.CoherentBounds(logic, roots, get_probabilities(tree), 1_000_000)
        for decades in range(1, 7):
            solver.tighten_lower_bounds(solver.lower_cutoff(decades, 10**7))
            (bounds,) = solver.bounds
            assert bounds.lower * (1 - 1e-12) <= exact <= bounds.upper * (1 + 1e-12), (seed, decades)
            gap_count += bounds.upper > 1.001 * bounds.lower
    assert gap_count > SEEDS


@pytest.mark.parametrize(
    ("q", "expected"), [(0.01, [2, 4, 4, 6]), (0.001, [3, 3, 6, 6]), (0.1, [2, 3, 4, 5])]
)
def test_skips_cutoffs_without_new_cut_sets(q, expected):
    tree, _ = build_random_triples(8, 20, q)
    _, logic, roots = compute_probability_and_logic(tree)
    solver = coherent_bounds.CoherentBounds(logic, roots, get_probabilities(tree), 1000)
    assert [solver.find_next_decade(decades) for decades in (1, 2, 3, 4)] == expected


@pytest.mark.parametrize("max_cases", [64, 0], ids=["cases", "envelopes"])
def test_bounds_hold_with_negations_and_low_step_limit(monkeypatch, max_cases):
    monkeypatch.setattr(truncation, "_MAX_CASES", max_cases)
    for seed in range(SEEDS):
        tree = build_shared_event_tree(seed, ("and", "or", "or", "or", "atleast", "nor", "xor"))
        exact, logic, (root,) = compute_probability_and_logic(tree)
        limits = {"max_order": None, "cutoff": 0.0, "node_limit": 100_000, "max_steps": 4 ** (2 + seed % 5)}
        result = truncation.compute_probability_bounds(logic, root, get_probabilities(tree), **limits)
        assert result.lower <= exact * (1 + 1e-13) and exact * (1 - 1e-13) <= result.upper, seed

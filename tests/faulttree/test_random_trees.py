import math
from collections import Counter
from dataclasses import replace
from itertools import combinations

import pytest

from gridrel.faulttree import UndevelopedEvent, analyze_fault_tree
from gridrel.faulttree.solvers.diagram import Diagram
from tests.faulttree.truth_tables import (
    ALL_KINDS,
    COHERENT_KINDS,
    TruthTable,
    build_random_tree,
    get_listed_sets,
)
from tests.tolerance import approx

KINDS = pytest.mark.parametrize("kinds", [COHERENT_KINDS, ALL_KINDS], ids=["coherent", "any"])


def iter_cases(kinds, count, max_events=8):
    for seed in range(count):
        tree = build_random_tree(seed, kinds, max_events)
        table = TruthTable(tree)
        yield tree, table, {name: tree[name].probability for name in table.names}


@KINDS
def test_probability_and_importance(kinds):
    for tree, table, q in iter_cases(kinds, 100):
        top, total = analyze_fault_tree(tree).top, table.compute_probability(q)
        assert top.probability == approx(total, rel=1e-12)
        for measures in top.events if total else ():
            if_false, if_true = (table.compute_probability(q | {measures.event: value}) for value in (0, 1))
            birnbaum = if_true - if_false
            expected = (birnbaum, birnbaum * q[measures.event] / total, 1 - if_false / total, if_true / total)
            assert (measures.birnbaum, measures.criticality, measures.fussell_vesely, measures.raw) == approx(
                expected, abs=1e-9
            )
            assert measures.rrw == (approx(total / if_false) if if_false else math.inf)
        ranks = [round(measures.rrw, 9) for measures in top.events if total]
        assert ranks == sorted(ranks, reverse=True)


@KINDS
def test_cut_sets_path_sets_and_approximations(kinds):
    for tree, table, q in iter_cases(kinds, 100):
        top, expected = analyze_fault_tree(tree).top, table.find_cut_sets()
        assert get_listed_sets(top.cut_sets) == expected
        assert get_listed_sets(top.path_sets) == table.find_path_sets()
        assert top.cut_sets.count == len(expected)
        assert +Counter(dict(enumerate(top.cut_sets.by_order, 1))) == Counter(
            len(cut_set) for cut_set in expected if cut_set
        )
        probabilities = sorted((math.prod(q[name] for name in cut_set) for cut_set in expected), reverse=True)
        assert [cut_set.probability for cut_set in top.cut_sets.listed] == approx(probabilities)
        assert top.rare_event == approx(min(sum(probabilities), 1))
        assert top.mcub == approx(1 - math.prod(1 - probability for probability in probabilities))


@KINDS
def test_order_and_cutoff_limits(kinds):
    for seed, (tree, table, q) in enumerate(iter_cases(kinds, 100)):
        order, cutoff = (None, 1, 2, 3)[seed % 4], (0, 0.02, 0.2)[seed % 3]
        top = analyze_fault_tree(tree, max_order=order, cutoff=cutoff).top
        expected = {
            cut_set
            for cut_set in table.find_cut_sets()
            if len(cut_set) <= (order or 99) and math.prod(map(q.get, cut_set)) >= cutoff
        }
        assert get_listed_sets(top.cut_sets) == expected
        assert top.probability == approx(table.compute_probability(q))


def test_prime_implicants():
    for seed, (tree, table, _) in enumerate(iter_cases(ALL_KINDS, 60, max_events=5)):
        order = (None, 2)[seed % 2]
        top = analyze_fault_tree(tree, prime_implicants=True, max_order=order).top
        assert get_listed_sets(top.prime_implicants) == {
            cut_set for cut_set in table.find_prime_implicants() if len(cut_set) <= (order or 9)
        }


def test_formulas_match_truth_table():
    def evaluate_formula(text, failed):
        total = 0
        for term in text.replace(" − ", " + -1·").replace("−", "-1·").split(" + "):
            factors = (
                (factor.removeprefix("¬") in failed) != factor.startswith("¬")
                if "e" in factor
                else int(factor)
                for factor in term.split("·")
            )
            total += math.prod(factors)
        return total

    for tree, table, _ in iter_cases(ALL_KINDS, 40, max_events=6):
        top = analyze_fault_tree(tree).top
        for text in (top.structure_function, top.disjoint_products):
            assert [evaluate_formula(text, failed) for failed in table.sets] == table.values.tolist()


def test_inclusion_exclusion():
    for tree, table, q in iter_cases(COHERENT_KINDS, 60):
        sets, exact = table.find_cut_sets(), table.compute_probability(q)
        for bound in analyze_fault_tree(tree).top.inclusion_exclusion:
            terms = (
                (-1) ** (size + 1) * math.prod(map(q.get, frozenset().union(*subset)))
                for size in range(1, bound.order + 1)
                for subset in combinations(sets, size)
            )
            assert bound.value == approx(min(max(sum(terms), 0), 1))
        for bound in analyze_fault_tree(tree, max_order=1).top.inclusion_exclusion:
            assert bound.side == "lower" and bound.value <= exact + 1e-12


@KINDS
def test_bounds_with_undeveloped_events(kinds):
    for tree, table, q in iter_cases(kinds, 60):
        events = [
            UndevelopedEvent(event.name) if event.name in ("e0", "e1") else event for event in tree.events
        ]
        top = analyze_fault_tree(replace(tree, events=events)).top
        corners = [table.compute_probability(q | {"e0": a, "e1": b}) for a in (0, 1) for b in (0, 1)]
        assert top.lower <= min(corners) + 1e-12 and top.upper >= max(corners) - 1e-12
        if kinds is COHERENT_KINDS:
            assert (top.lower, top.upper) == approx((corners[0], corners[3]))


def test_combines_gates_in_shared_diagram():
    for tree, _, q in iter_cases(ALL_KINDS, 30):
        first, second = tree.gates[-1].name, tree.gates[1].name
        diagram = Diagram(tree, [first, second])
        table, other = TruthTable(tree), TruthTable(replace(tree, top=second))
        table.values &= ~other.values
        handle = diagram.apply_and([diagram[first], diagram.negate_handle(diagram[second])])
        assert diagram.compute_probability(handle) == approx(table.compute_probability(q))

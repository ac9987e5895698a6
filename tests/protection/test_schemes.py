"""Published values are from ETMA (Abdelghany, Ahmad, Tahar and Nethula) and Bamasak and Rushdi, 2015."""

import itertools
import math
import random
from dataclasses import replace

import pytest

from gridrel.faulttree import analyze_fault_tree
from gridrel.io.event_tree import read_event_tree
from gridrel.io.yaml.scheme import read_scheme
from gridrel.protection import Candidate, Device, Scheme, Target, analyze_scheme
from gridrel.protection.dependability import compute_failure_to_clear
from gridrel.sequences import analyze_event_tree
from tests.protection.random_schemes import RandomScheme
from tests.tolerance import approx


def solve_top_event(tree):
    """Return the top event's probability and minimal cut sets."""
    top = analyze_fault_tree(tree).top_events[0]
    return top.probability, {frozenset(cut_set.events) for cut_set in top.cut_sets.listed}


def parse_cut_sets(text):
    return {frozenset(term.split("+")) for term in text.split()}


@pytest.mark.parametrize("case", ["trip-circuit", "trip-circuit-two-cts"])
def test_scheme_matches_manual_event_tree(case):
    derived, written = (
        analyze_event_tree(read_scheme(case).event_tree()),
        analyze_event_tree(read_event_tree(case)),
    )
    assert [path.steps for path in derived.paths] == [path.steps for path in written.paths]
    assert {name: derived.outcomes[name] for name in written.outcomes} == approx(written.outcomes)
    assert not derived.warnings


def test_trip_circuit_fault_tree():
    probability, cut_sets = solve_top_event(read_scheme("trip-circuit").fault_tree())
    assert probability == approx(0.053899608064, rel=1e-12)
    assert cut_sets == parse_cut_sets("CT R TC1+TC2 TC1+CB2 CB1+TC2 CB1+CB2")


def test_main_backup_and_fully_redundant_schemes():
    def build_chain(side):
        probabilities = {"current_transformer": 30e-6, "battery": 50e-6, "wiring": 64e-6}
        return [Device(f"{kind}{side}", kind, q) for kind, q in probabilities.items()]

    def build_relay(name, side):
        return Device(name, "relay", 290e-6, needs=[item.name for item in build_chain(side)])

    breaker = Device("CB", "breaker", 300e-6, needs="A or B")
    shared = Scheme("shared", [*build_chain(1), build_relay("A", 1), build_relay("B", 1), breaker])
    redundant = Scheme(
        "redundant", [*build_chain(1), *build_chain(2), build_relay("A", 1), build_relay("B", 2), breaker]
    )
    assert analyze_scheme(shared).outcomes["fails_to_clear"] == approx(4.44034245e-4, abs=5e-13)
    assert analyze_scheme(redundant).outcomes["fails_to_clear"] == approx(3.0018826e-4, abs=5e-12)


def test_random_scheme_trees_match_enumeration():
    for seed in range(200):
        model = RandomScheme(random.Random(seed))
        expected, result = model.compute_outcomes(), analyze_event_tree(model.scheme.event_tree())
        probability, cut_sets = solve_top_event(model.scheme.fault_tree())
        assert result.outcomes == approx(expected, abs=1e-13), seed
        assert not result.warnings, seed
        assert probability == approx(expected["fails_to_clear"], abs=1e-13), seed
        assert cut_sets == model.find_cut_sets(), seed


def test_target_needs_second_transformer_and_relay(cli):
    actual = cli("protection", "trip-circuit", "--json").json["redundancy"]
    assert [(item["added"], item["probability"], item["meets_target"]) for item in actual["options"]] == [
        (["CT2", "R2"], approx(0.0060269282320384, rel=1e-12), True),
        (["CT2"], approx(0.02551659630592, rel=1e-12), False),
        (["R2"], approx(0.03497760022528, rel=1e-12), False),
        ([], approx(0.053899608064, rel=1e-12), False),
    ]
    assert actual["best"]["added"] == ["CT2", "R2"]
    assert "is CT2 + R2: 0.00602693" in cli("protection", "trip-circuit").stdout


def test_reports_unreachable_target(cli):
    options = ("protection", "trip-circuit", "--at-most", 0.001)
    assert cli(*options, "--json").json["redundancy"]["best"] is None
    assert "No option meets the target" in cli(*options).stdout


def test_met_target_adds_no_candidate(cli):
    actual = cli("protection", "trip-circuit", "--outcome", "cb1_operates", "--at-least", 0.88, "--json").json
    assert actual["redundancy"]["best"]["added"] == []
    assert actual["redundancy"]["best"]["probability"] == approx(0.88519872)


def test_cheapest_option_matches_built_schemes():
    for seed in range(40):
        rng = random.Random(seed)
        scheme = RandomScheme(rng).scheme
        candidates = [
            Candidate(
                f"new{index}",
                rng.choice(scheme.devices).name,
                cost=rng.randint(1, 9),
                probability=rng.choice([None, 0.3]),
            )
            for index in range(3)
        ]
        scheme, outcome = replace(scheme, candidates=candidates), rng.choice(["fails_to_clear", "watched"])
        built = {
            names: analyze_event_tree(scheme.with_redundancy(*names).event_tree()).outcomes[outcome]
            for size in range(4)
            for names in itertools.combinations([item.name for item in candidates], size)
        }
        bound = min(rng.choice(list(built.values())) * rng.choice([0.9, 1.001]), 1)
        actual = analyze_scheme(replace(scheme, target=Target(outcome, at_most=bound))).redundancy
        assert {item.added: item.probability for item in actual.options} == approx(built, abs=1e-13)
        costs = [
            sum(item.cost for item in candidates if item.name in names)
            for names, probability in built.items()
            if probability <= bound + 1e-15
        ]
        assert (actual.best and actual.best.cost) == min(costs, default=None), seed


def test_line_protection_documented_values():
    result = analyze_scheme(read_scheme("line-protection"))
    assert result.outcomes["fails_to_clear"] == approx(4.44e-4, abs=5e-7)
    assert result.redundancy.best[:2] == (("CT2", "wiring2", "coil2"), 15_500)
    # Every source of a false trip acts alone, so the rates add. The second CT and wiring bring their own.
    assert result.redundancy.before["false_trip"] == approx(-math.expm1(-0.0235), rel=1e-12)
    assert result.redundancy.after["false_trip"] == approx(-math.expm1(-0.0265), rel=1e-12)


@pytest.mark.parametrize(
    ("logic", "fails", "trips"),
    [
        ("A or B or C", "A+B+C", "A B C"),
        ("atleast(2, A, B, C)", "A+B A+C B+C", "A+B A+C B+C"),
        ("A and B and C", "A B C", "A+B+C"),
        ("A and (B or C)", "A B+C", "A+B A+C"),
    ],
)
def test_voting_trades_failure_to_clear_against_false_trips(logic, fails, trips):
    devices = [
        Device("CT", "current_transformer", 0.01, false_trip_rate_per_year=0.1),
        Device("DC", "battery", 0.01),
        *(Device(name, "relay", 0.1, needs=["CT", "DC"], false_trip_rate_per_year=0.2) for name in "ABC"),
        Device("CB", "breaker", 0.01, needs=f"DC and ({logic})", trips_on=logic if " and " in logic else ()),
    ]
    scheme = Scheme("vote", devices)
    assert solve_top_event(scheme.fault_tree())[1] == parse_cut_sets(f"CT DC CB {fails}")
    assert solve_top_event(scheme.false_trip_tree())[1] == parse_cut_sets(f"CT {trips}")


def test_no_false_trip_tree_without_rates(cli):
    assert read_scheme("trip-circuit").false_trip_tree() is None
    assert cli("protection", "trip-circuit", "--json").json["false_trip"] is None


def test_rate_gives_equal_probability_in_both_trees():
    scheme = Scheme("s", [Device("CB", "breaker", failure_rate_per_year=0.06)], mission_time_hours=4380)
    expected = approx(1 + math.expm1(-0.03) / 0.03, rel=1e-10)
    assert analyze_event_tree(scheme.event_tree()).outcomes["fails_to_clear"] == expected
    assert analyze_fault_tree(scheme.fault_tree()).top.average_unavailability == expected
    assert compute_failure_to_clear(scheme) == expected
    assert analyze_scheme(scheme, at_most=0.1).redundancy.best.probability == expected


def test_vote_counts_signal_through_two_paths():
    relay = Device("R", "relay", 0.1, false_trip_rate_per_year=0.1)
    wires = [Device(name, "wiring", 0.1, needs="R") for name in "ABC"]
    scheme = Scheme("s", [relay, *wires, Device("CB", "breaker", 0.1, needs="atleast(2, A, B, C)")])
    assert solve_top_event(scheme.false_trip_tree()) == (approx(-math.expm1(-0.1)), parse_cut_sets("R"))


def test_double_negation_cancels():
    relays = [Device(name, "relay", 0.1) for name in "AB"]
    scheme = Scheme("s", [*relays, Device("CB", "breaker", 0.0, needs="not (A fails and B fails)")])
    assert solve_top_event(scheme.fault_tree()) == (approx(0.01), parse_cut_sets("CB A+B"))

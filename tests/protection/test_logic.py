"""Loops, blocking signals, trip logic and separate channels."""

import itertools
import math
import random
from dataclasses import replace

import pytest

from gridrel import InputError
from gridrel.faulttree import CommonCauseGroup
from gridrel.io import model_from_yaml, model_to_yaml, read_scheme
from gridrel.protection import Candidate, Device, Scheme, Target, analyze_scheme
from gridrel.protection.dependability import DependabilitySolver, compute_failure_to_clear
from gridrel.protection.security import compute_false_trip_rate
from gridrel.sequences import analyze_event_tree
from tests.protection.random_schemes import RandomScheme, build_random_needs
from tests.protection.test_schemes import parse_cut_sets, solve_top_event
from tests.tolerance import approx

CHAIN = [
    Device("CT", "current_transformer", 0.003),
    Device("DC", "battery", 0.001),
    Device("R", "relay", 0.02, needs=["CT", "DC"]),
    Device("coil", "trip_coil", 0.004, needs="R"),
    Device("CB", "breaker", 1e-4, needs="coil"),
]


def combine_in_series(*probabilities):
    return 1 - math.prod(1 - q for q in probabilities)


def get_warning_codes(result):
    return [warning.code for warning in result.warnings]


def build_duplicated_scheme(**needs):
    candidates = [
        Candidate(f"{device.name}2", device.name, needs=needs.get(f"{device.name}2", ()))
        for device in CHAIN[:4]
    ]
    return Scheme("s", CHAIN, candidates=candidates, target=Target(at_most=6e-4))


def test_bundled_permissive_scheme_needs_every_device():
    scheme = read_scheme("permissive-scheme")
    result, probabilities = analyze_scheme(scheme), [item.probability for item in scheme.devices]
    assert result.outcomes["fails_to_clear"] == approx(combine_in_series(*probabilities), rel=1e-10)
    assert result.outcomes["fails_to_clear"] == approx(2.218e-3, abs=5e-7)
    assert result.redundancy.best.probability == approx(1.020e-3, abs=5e-7)
    assert solve_top_event(scheme.fault_tree())[1] == {frozenset([item.name]) for item in scheme.devices}
    means = [
        device.probability * math.exp((math.log(device.error_factor or 1) / 1.645) ** 2 / 2)
        for device in scheme.devices
    ]
    assert result.fault_tree.top.uncertainty.mean == approx(combine_in_series(*means), rel=1e-10)
    assert compute_false_trip_rate(scheme) == approx(0.005)
    assert not result.warnings


def test_random_loops_of_measuring_relays_match_greatest_fixed_point():
    for seed in range(60):
        rng = random.Random(seed)
        q = {f"D{index}": rng.random() for index in range(rng.randint(2, 6))}
        needs = {
            name: build_random_needs(
                rng, rng.sample([other for other in q if other != name], rng.randint(1, min(len(q) - 1, 3)))
            )
            if rng.random() < 0.8
            else ((), lambda _: True)
            for name in q
        }
        text, clears = build_random_needs(rng, list(q))
        devices = [Device("CT", "current_transformer", 0.0)]
        devices += [
            Device(name, "relay", q[name], needs=["CT", *filter(None, [needs[name][0]])]) for name in q
        ]
        scheme = Scheme("loops", devices, clears_when=text, outcomes={"first": "D0 operates"})
        expected = dict.fromkeys(("clears", "fails_to_clear", "first"), 0.0)
        for states in itertools.product((True, False), repeat=len(q)):
            alive = set(itertools.compress(q, states))
            weight = math.prod(1 - q[name] if name in alive else q[name] for name in q)
            for _ in q:
                alive = {name for name in alive if needs[name][1](alive)}
            expected["clears" if clears(alive) else "fails_to_clear"] += weight
            expected["first"] += weight * ("D0" in alive)
        result = analyze_scheme(scheme)
        assert result.outcomes == approx(expected, abs=1e-13), seed
        assert result.fault_tree.top.probability == approx(expected["fails_to_clear"], abs=1e-13), seed


def test_warns_of_self_sustaining_loop():
    ends = [Device("S", "relay", 0.1, needs="R"), Device("R", "relay", 0.1, needs="S and (CT or S)")]
    scheme = Scheme("echo", [CHAIN[0], *ends, Device("CB", "breaker", 0.1, needs="S")])
    assert get_warning_codes(analyze_scheme(scheme)) == ["loop_sustains_itself"]


BLOCKING = [
    Device("R", "relay", 0.01, false_trip_rate_per_year=0.01),
    Device("far DC", "battery", 0.3),
    Device("reverse", "relay", 0.02, needs="far DC"),
    Device("carrier", "channel", 0.03, needs=["reverse", "far DC"]),
]


@pytest.mark.parametrize("needs", ["R and not carrier", ["R", "not carrier"], "not (carrier or R fails)"])
def test_false_block_prevents_trip(needs):
    scheme = Scheme(
        "blocking",
        [*BLOCKING, Device("CB", "breaker", 0.04, needs=needs)],
        candidates=[Candidate("second", "carrier")],
    )
    result = analyze_scheme(scheme)
    assert result.outcomes["fails_to_clear"] == approx(combine_in_series(0.01, 0.02, 0.03, 0.04))
    assert solve_top_event(scheme.fault_tree()) == (
        approx(combine_in_series(0.01, 0.02, 0.03, 0.04)),
        parse_cut_sets("R reverse carrier CB"),
    )
    assert result.false_trip.top.probability == approx(-math.expm1(-0.01))
    assert not result.warnings
    # Either carrier can block.
    assert result.redundancy.options[1][::2] == (
        ("second",),
        approx(combine_in_series(0.01, 0.02, 0.03, 0.03, 0.04)),
    )
    assert compute_failure_to_clear(scheme.with_redundancy("second")) == approx(
        combine_in_series(0.01, 0.02, 0.03, 0.03, 0.04)
    )


def test_block_inhibited_by_far_relay():
    devices = [
        Device("near", "relay", 0.01),
        Device("far", "relay", 0.02),
        Device("start", "relay", 0.5),
        Device("carrier", "channel", 0.03, needs="start and not far"),
        Device("CB", "breaker", 0.04, needs="near and not carrier"),
    ]
    expected = approx(combine_in_series(0.01, 0.02, 0.03, 0.04))
    assert solve_top_event(Scheme("s", devices).fault_tree()) == (
        expected,
        parse_cut_sets("near far carrier CB"),
    )


def test_feeder_relay_blocks_incomer_despite_stuck_breaker():
    devices = [
        Device("feeder", "relay", 0.1),
        Device("CB1", "breaker", 0.2, needs="feeder"),
        Device("wire", "wiring", 0.3, needs="feeder"),
        Device("incomer", "relay", 0.4, needs="not wire"),
        Device("CB2", "breaker", 0.0, needs="incomer"),
    ]
    result = analyze_scheme(Scheme("interlocked", devices, clears_when="CB1 or CB2"))
    expected = approx(0.1 * 0.4 + 0.9 * 0.2 * (0.7 + 0.3 * 0.4))
    assert result.outcomes["fails_to_clear"] == expected
    assert result.fault_tree.top.probability == expected


def test_random_interlocks_between_tripping_devices_agree_with_enumeration():
    for seed in range(30):
        rng = random.Random(seed)
        q = {f"D{index}": rng.random() for index in range(5)}
        names = list(q)
        logic = {
            name: (rng.choice(names[:index]), rng.choice(names[:index]))
            for index, name in enumerate(names)
            if index > 1
        }
        operator = rng.choice(["and", "or"])
        devices = [
            Device(
                name,
                "relay",
                q[name],
                needs=f"{logic[name][0]} {operator} not {logic[name][1]}" if name in logic else (),
            )
            for name in names
        ]
        scheme = Scheme(
            "s",
            devices,
            clears_when=f"atleast(3, {', '.join(names)})",
            candidates=[Candidate("new", rng.choice(names))],
        )
        expected = 0.0
        for states in itertools.product((True, False), repeat=5):
            on = dict(zip(names, states, strict=True))
            weight = math.prod(1 - q[name] if on[name] else q[name] for name in names)
            for name, (needed, block) in logic.items():
                on[name] &= (all if operator == "and" else any)([on[needed], not on[block]])
            expected += weight * (sum(on.values()) < 3)
        result = analyze_scheme(scheme)
        assert (result.outcomes["fails_to_clear"], result.fault_tree.top.probability) == approx(
            (expected,) * 2
        ), seed
        options = {item.added: item.probability for item in result.redundancy.options}
        assert options["new",] == approx(solve_top_event(scheme.with_redundancy("new").fault_tree())[0]), seed


def test_rejects_mutually_blocking_relays():
    relays = [Device("A", "relay", 0.1, needs="not B"), Device("B", "relay", 0.1, needs="not A")]
    with pytest.raises(InputError, match="blocking element a device of its own"):
        Scheme("s", [*relays, Device("CB", "breaker", 0.1, needs="A or B")])


def test_block_requiring_two_devices():
    blocks = [Device(name, "relay", 0.1) for name in "AB"]
    scheme = Scheme("s", [*blocks, Device("CB", "breaker", 0.0, needs="not (A and B)")])
    passed_on = Scheme(
        "s",
        [*blocks, Device("C", "channel", 0.0, needs=["A", "B"]), Device("CB", "breaker", 0.0, needs="not C")],
    )
    assert compute_failure_to_clear(scheme) == compute_failure_to_clear(passed_on) == approx(0.01)


@pytest.mark.parametrize(
    ("needs", "message"),
    [
        ("B and A fails", "counts on 'A' failing"),
        ("A and B and CB", "cycle"),
    ],
)
def test_rejects_invalid_logic(needs, message):
    with pytest.raises(InputError, match=message):
        Scheme(
            "s", [*(Device(name, "relay", 0.1) for name in "AB"), Device("CB", "breaker", 0.0, needs=needs)]
        )


def build_auxiliary_scheme(kind="relay", **logic):
    relay = Device("R", "relay", 1e-3, false_trip_rate_per_year=0.01)
    auxiliary = Device("aux", kind, 1e-4, false_trip_rate_per_year=0.001)
    return Scheme("s", [relay, auxiliary, Device("CB", "breaker", 3e-4, needs=["R", "aux"], **logic)])


def test_requires_trips_on_where_vote_and_chain_differ():
    scheme = build_auxiliary_scheme()
    assert model_from_yaml("protection", model_to_yaml(scheme)) == scheme
    assert compute_failure_to_clear(scheme) == approx(combine_in_series(1e-3, 1e-4, 3e-4))
    for function in (analyze_scheme, compute_false_trip_rate):
        with pytest.raises(
            InputError, match=r"'CB' .* 'trips_on: R or aux' .* 9.95e-06 .* 0.011 with chains"
        ):
            function(scheme)


def test_accepts_ambiguous_needs_without_effect():
    relay = Device("R", "relay", 1e-3, false_trip_rate_per_year=0.01)
    devices = [
        relay,
        Device("aux", "relay", 0.0, needs="R"),
        Device("CB", "breaker", 0.0, needs=["R", "aux"]),
    ]
    assert compute_false_trip_rate(Scheme("s", devices)) == approx(0.01)


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (build_auxiliary_scheme(trips_on="R or aux"), -math.expm1(-0.011)),
        (build_auxiliary_scheme("auxiliary_relay"), -math.expm1(-0.011)),
        (build_auxiliary_scheme(trips_on="R and aux"), math.expm1(-0.01) * math.expm1(-0.001)),
    ],
)
def test_trip_logic_changes_security_alone(scheme, expected):
    result = analyze_scheme(scheme)
    assert result.false_trip.top.probability == approx(expected)
    assert result.outcomes["fails_to_clear"] == approx(combine_in_series(1e-3, 1e-4, 3e-4))
    assert not result.warnings


def test_trip_logic_includes_added_device():
    scheme = replace(build_auxiliary_scheme(trips_on="R or aux"), candidates=[Candidate("R2", "R")])
    assert compute_false_trip_rate(scheme.with_redundancy("R2")) == approx(0.021)


def test_ambiguous_or_incomplete_trip_logic():
    with pytest.raises(InputError, match="either or all"):
        build_auxiliary_scheme(trips_on=["R", "aux"])
    with pytest.raises(InputError, match="in trips_on, there is no device 'auz'"):
        build_auxiliary_scheme(trips_on="R or auz")
    assert get_warning_codes(analyze_scheme(build_auxiliary_scheme(trips_on="R"))) == [
        "false_trip_rate_unused"
    ]


def test_false_trip_only_device():
    pressure = Device("gas", "other", 0.5, false_trip_rate_per_year=0.02)
    result = analyze_scheme(Scheme("s", [pressure, Device("CB", "breaker", 0.1, trips_on="gas")]))
    assert (result.outcomes["fails_to_clear"], result.false_trip.top.probability) == approx(
        (0.1, -math.expm1(-0.02))
    )


def test_reports_cross_connected_and_separate_channels():
    result = analyze_scheme(build_duplicated_scheme())
    redundancy, separate = (
        result.redundancy,
        combine_in_series(1e-4, combine_in_series(0.003, 0.001, 0.02, 0.004) ** 2),
    )
    assert redundancy.best.probability == approx(
        combine_in_series(1e-4, 0.003**2, 0.001**2, 0.02**2, 0.004**2)
    )
    assert redundancy.separate_channels[0] == approx(separate) == approx(8.73952e-4, abs=5e-10)
    for message in (
        "cross-connection: CT2 can stand in for CT",
        "0.000873952, which misses",
        "No option meets it",
    ):
        assert message in redundancy.verdict
    assert get_warning_codes(result) == ["target_needs_cross_connection"]
    by_name = {row["added"]: row["separate_channels"] for row in redundancy.rows()}
    assert by_name["CT2", "R2"] == approx(
        combine_in_series(1e-4, 0.004, 0.001, combine_in_series(0.003, 0.02) ** 2)
    )
    assert by_name["CT2", "coil2"] == approx(combine_in_series(1e-4, 0.004**2, 0.02, 0.001, 0.003**2))
    assert by_name["R2", "coil2"] == approx(
        combine_in_series(1e-4, 0.003, 0.001, combine_in_series(0.02, 0.004) ** 2)
    )


def test_candidates_with_needs_form_channel():
    scheme = build_duplicated_scheme(R2=["CT2", "DC2"], coil2="R2")
    redundancy = analyze_scheme(scheme).redundancy
    assert [(item.added, item.meets_target) for item in redundancy.options] == [
        (("CT2", "DC2", "R2", "coil2"), False),
        ((), False),
    ]
    assert (
        redundancy.options[0].probability == redundancy.separate_channels[0] == approx(8.73952e-4, abs=5e-10)
    )
    assert redundancy.cross_connected[0] == approx(
        combine_in_series(1e-4, 0.003**2, 0.001**2, 0.02**2, 0.004**2)
    )
    assert (
        "the needs given for the channel" in redundancy.verdict
        and "Cross-connected it gives 0.000525" in redundancy.verdict
    )
    assert model_from_yaml("protection", model_to_yaml(scheme)) == scheme
    for names, message in (
        (["R2", "coil2"], "'R2' needs the candidate 'CT2'"),
        (["CT2"], "serves only the candidate 'R2'"),
    ):
        with pytest.raises(InputError, match=message):
            scheme.with_redundancy(*names)


def test_channel_with_cross_connected_coils():
    first = analyze_scheme(build_duplicated_scheme(R2=["CT2", "DC2"])).redundancy.options[0]
    assert first.probability == approx(
        combine_in_series(1e-4, 0.004**2, combine_in_series(0.003, 0.001, 0.02) ** 2)
    )


def test_duplicate_shares_common_cause_of_original():
    group = CommonCauseGroup("g", "beta_factor", ["A", "B"], factors=[0.1])
    devices = [*(Device(name, "relay", 0.01) for name in "AB"), Device("CB", "breaker", 0.0, needs="A or B")]
    candidates = [Candidate("copy", "B"), Candidate("other make", "B", probability=0.01)]
    scheme = Scheme("s", devices, candidates=candidates, common_cause_groups=[group])
    probabilities = {item.added: item.probability for item in analyze_scheme(scheme).redundancy.options}
    assert probabilities["copy",] == approx(combine_in_series(0.001, 0.009**3))
    assert probabilities["other make",] == approx(combine_in_series(0.001, 0.009**2) * 0.01)


def test_random_options_match_built_schemes():
    for seed in range(15):
        rng = random.Random(seed)
        scheme = RandomScheme(rng).scheme
        first, second, third = (rng.choice(scheme.devices) for _ in range(3))
        lowest = min(scheme.devices, key=lambda item: item.name)
        candidates = [
            Candidate("feed", lowest.name),
            Candidate("a", first.name, needs=rng.choice([(), "feed"])),
            Candidate("b", second.name),
        ]
        model = rng.choice(["beta_factor", "mgl"])
        groups = [
            CommonCauseGroup("g", model, [second.name, "b"], factors=[0.2]),
            CommonCauseGroup("flood", "explicit", [third.name, "a"], probability=0.1),
        ]
        scheme = replace(scheme, candidates=candidates, common_cause_groups=groups)
        for option in analyze_scheme(scheme).redundancy.options:
            built = analyze_event_tree(scheme.with_redundancy(*option.added).event_tree(), list_paths=False)
            assert option.probability == approx(built.outcomes["fails_to_clear"], abs=1e-13), seed


@pytest.mark.slow
@pytest.mark.parametrize("is_tested", [False, True])
def test_perfect_device_importance_in_largest_scheme(is_tested):
    """A fault tree of this size would otherwise take a probability of 0 for a constant."""
    failure_data = (
        {"failure_rate_per_year": 0.0, "test_interval_hours": 8760} if is_tested else {"probability": 0.0}
    )
    devices = [Device("D0", "relay", **failure_data), Device("D1", "relay", 1e-4)]
    devices += [
        Device(f"D{index}", "relay", 1e-4, needs=f"D0 and (D{index - 1} or D1)") for index in range(2, 199)
    ]
    scheme = Scheme("long", [*devices, Device("CB", "breaker", 1e-4, needs="D198")])
    result = analyze_scheme(scheme)
    assert result.outcomes["fails_to_clear"] == approx(combine_in_series(1e-4, 1e-4, 1e-4))
    assert result.devices[0]["raw"] == approx(1 / combine_in_series(1e-4, 1e-4, 1e-4))
    solver = DependabilitySolver(scheme.circuit)
    assert solver.compute_conditionals()[0][solver.row_by_cause[scheme.devices[0].name]] == approx(1.0)

"""Reading switchgear from a net, the defaults for missing data, and the rejection of invalid data."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.toolbox import nets_equal

from gridrel import InputError, run_interruption_study
from tests.interruptions.grids import (
    NO_FAILURES,
    build_line_failures,
    build_line_net,
    build_open_ring,
    generate_random_grid,
)
from tests.tolerance import approx

RESULT_TABLES = {"res_load_interruptions", "res_feeder_interruptions", "res_component_interruptions"}


def run_line_study(net, **options):
    return run_interruption_study(
        net, **{"failures": build_line_failures(), "transfer": "unlimited", "order": 1, **options}
    )


def get_warning_elements(study, code):
    (warning,) = [candidate for candidate in study.warnings if candidate.code == code]
    assert all(name in warning for name in list(warning.elements)[:3])
    return list(warning.elements)


def get_interruption_rates(study):
    return study.loads["interruptions_per_year"].tolist()


@pytest.mark.parametrize("switch_type", ["CB", "cb_dtoc", " Fuse 63 A"])
def test_classifies_switch_by_type_prefix(switch_type):
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True), (1, "l", 1, switch_type, True)])
    assert get_interruption_rates(run_line_study(net)) == approx([0.1, 0.2])


def test_protection_table_fuse_clears_faults_only_in_service():
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True), (1, "l", 1, None, True)])
    Fuse(net, 1, "HV 63A")
    study = run_line_study(net)
    assert study.switches["kind"].tolist() == ["breaker", "fuse"] and get_interruption_rates(study) == approx(
        [0.1, 0.2]
    )
    net.protection["in_service"] = False
    assert get_interruption_rates(run_line_study(net)) == approx([0.2, 0.2])


def test_unknown_switch_type_warns_and_clears_no_fault():
    study = run_line_study(
        build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True), (1, "l", 1, "Recloser", True)])
    )
    assert get_warning_elements(study, "unknown_switch_type") == ["switch:1"]
    assert get_interruption_rates(study) == approx([0.2, 0.2])


def test_reports_all_invalid_switch_parameters():
    net = build_open_ring()
    net.switch["switching_hours"] = [1, -0.5, 1, 1, "soon", None]
    net.switch["fail_probability"] = [0, 0, 0, 5, 0, 0]
    with pytest.raises(InputError) as error:
        run_line_study(net)
    assert len(error.value.problems) == 3
    for text in (
        "switch 1: its switching_hours is -0.5",
        "switch 4: its switching_hours is soon",
        "switch 3: its fail",
    ):
        assert text in str(error.value)


def test_uncleared_fault_warns_and_disconnects_source():
    study = run_line_study(build_line_net([(0, 1), (1, 2)], [(1, "l", 1, "CB", True)]), assume="complete")
    assert get_warning_elements(study, "faults_not_cleared") == ["line:0"]
    assert get_interruption_rates(study) == approx([0.1, 0.2])
    assert "is lost" in study.switching_sequence("line:0").steps["action"].tolist()


def test_assumes_breakers_at_feeder_heads_and_meshed_branches():
    """A radial feeder 0-1-2, and a loop 0-3-4-0 with a spur 4-5."""
    study = run_line_study(build_line_net([(0, 1), (1, 2), (0, 3), (3, 4), (4, 0), (4, 5)], []))
    locations = [(0, 0), (2, 0), (2, 3), (3, 3), (3, 4), (4, 4), (4, 0)]
    assert set(study.switches["switch"]) == {f"breaker:line:{line}@{bus}" for line, bus in locations}
    assert len(get_warning_elements(study, "assumed_breakers")) == 7 and study.switches["is_assumed"].all()
    assert get_interruption_rates(study) == approx([0.2, 0.2, 0, 0.1, 0.1])


def test_recloser_removes_no_assumed_breaker():
    """Four feeders, of which the last has two sections. Each line faults 0.1 times a year."""
    ends = [(0, 1), (0, 2), (0, 3), (0, 4), (4, 5)]
    assert get_interruption_rates(run_line_study(build_line_net(ends, []))) == approx([0.1] * 3 + [0.2, 0.2])
    net = build_line_net(ends, [(4, "l", 4, "CB", True)])
    assert get_interruption_rates(run_line_study(net)) == approx([0.1] * 4 + [0.2])
    assert get_interruption_rates(run_line_study(net, assume="complete")) == approx([0.4] * 4 + [0.5])


@pytest.mark.parametrize(
    ("vn_kv", "assume", "rate"), [(20.0, (), 0.3), (20.0, "breakers", 0.0), (110.0, (), 0.0)]
)
def test_ring_with_head_breakers_is_one_zone_only_below_transmission_voltage(vn_kv, assume, rate):
    net = build_line_net([(0, 1), (1, 2), (2, 0)], [(0, "l", 0, "CB", True), (0, "l", 2, "CB", True)])
    net.bus["vn_kv"] = vn_kv
    assert get_interruption_rates(run_line_study(net, assume=assume)) == approx([rate] * 2)


def test_assumes_fuse_at_each_distribution_transformer_without_own_device():
    """Transformers at buses 1 and 2 of a feeder with a breaker, and one behind a lateral's fuse at bus 3."""
    switches = [(0, "l", 0, "CB", True), (2, "l", 2, "fuse", True)]
    net = build_line_net([(0, 1), (1, 2), (2, 3)], switches, loads={1: 1.0})
    for bus in (1, 2, 3):
        pp.create_transformer(net, bus, low_voltage_bus := pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
        pp.create_load(net, low_voltage_bus, 0.1)
    failures = build_line_failures().assign(repair_hours=5.0)
    failures.loc[failures["element"] == "trafo", "failure_rate_per_year"] = 0.01
    study = run_line_study(net, failures=failures)
    assert get_warning_elements(study, "assumed_fuses") == ["fuse:trafo:0@1", "fuse:trafo:1@2"]
    assert get_interruption_rates(study) == approx([0.2, 0.21, 0.21, 0.31])


@pytest.mark.slow
def test_partly_marked_transmission_grid_has_plausible_saidi(reference):
    study = run_interruption_study(reference / "public-grids" / "cgmes" / "micro-grid-t2.zip", workers=1)
    assert study.system["saidi"] < 24


@pytest.mark.parametrize("transfer", ["ac", "unlimited"])
def test_assumes_tie_for_out_of_service_line_on_request(transfer):
    net = build_open_ring()
    net["switch"] = net.switch.iloc[:5]
    pp.create_line_from_parameters(net, 3, 5, 1, 0.1, 0.1, 0, 1, in_service=False)
    study = run_line_study(net, transfer=transfer)
    assert get_warning_elements(study, "lines_out_of_service") == ["line:5"]
    assert study.loads["outage_hours_per_year"].tolist() == approx([0.7, 1.1, 1.5, 0.6, 1.0])
    tied = run_line_study(net, transfer=transfer, assume=["ties"])
    assert tied.loads["outage_hours_per_year"].tolist() == approx([0.7, 0.7, 0.7, 0.6, 0.6])


def test_assumed_switches_use_type_parameters():
    switches = pd.DataFrame({"type": ["DS"], "switching_hours": [0.25]})
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True)])
    study = run_line_study(net, assume=["disconnectors"], switches=switches, switching_hours=0.1)
    assert study.loads["outage_hours_per_year"].tolist() == approx([0.5 + 0.025, 1.0])
    with pytest.raises(InputError, match="no switch of type 'ds'"):
        run_line_study(net, switches=switches)


def test_generator_supplies_island_by_default():
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True), (1, "l", 0, "CB", True)])
    pp.create_gen(net, 1, 1.0, max_p_mw=5)
    assert get_interruption_rates(study := run_line_study(net, islanding=False)) == approx([0.2, 0.2])
    assert get_warning_elements(study, "generators_no_sources") == ["gen:0"]
    assert get_interruption_rates(study := run_line_study(net)) == approx([0.1, 0.1])
    assert get_warning_elements(study, "grid_forming_assumed") == ["gen:0"]


def test_warns_about_unsupplied_load_and_missing_customers():
    net = build_line_net([(0, 1), (1, 2)], [(0, "l", 0, "CB", True), (1, "l", 1, "LBS", False)])
    net.load["customers"] = [3, np.nan]
    study = run_line_study(net)
    assert (
        get_warning_elements(study, "loads_normally_unsupplied")
        == get_warning_elements(study, "customers_assumed")
        == ["load:1"]
    )
    assert study.system["saifi"] == approx(0.1)


def test_results_are_invariant_under_reindexing():
    net = build_open_ring()
    failures = pd.concat(
        [build_line_failures(), NO_FAILURES[:1].assign(index=0, failure_rate_per_year=0.01, repair_hours=3)]
    )
    for table in ("bus", "line", "switch"):
        lookup = {index: 90 - 7 * index if index else 0 for index in net[table].index}
        pp.toolbox.reindex_elements(net, table, lookup=lookup)
    outage_hours = run_line_study(net, failures=failures, transfer="ac").loads["outage_hours_per_year"]
    assert outage_hours.tolist() == approx([0.73, 0.73, 0.73, 0.63, 0.63])


def test_modifies_only_result_tables():
    net = build_open_ring()
    pp.create_line_from_parameters(net, 2, 4, 1, 0.1, 0.1, 0, 1, in_service=False)
    before = copy.deepcopy(net)
    study = run_line_study(
        net,
        transfer="ac",
        assume=["ties", "disconnectors"],
        switches=pd.DataFrame({"index": [1], "type": ["CB"], "switching_hours": [0.5]}),
        customers=pd.DataFrame({"index": [0], "customers": [7], "sector": ["farm"]}),
        load_scale=1.1,
        devices=1,
    )
    assert set(net) - set(before) == RESULT_TABLES
    pd.testing.assert_frame_equal(net["res_load_interruptions"], study.loads)
    for key, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], table, check_exact=True)
    assert nets_equal(pp.pandapowerNet({key: net[key] for key in before}), before)


@pytest.mark.slow
def test_results_are_independent_of_worker_count():
    small, table, ccf, _ = generate_random_grid(3)
    for net, options in (
        (pn.mv_oberrhein(), {}),
        (small, {"failures": table, "ccf": ccf, "order": 2, "transfer": "unlimited"}),
    ):
        serial, parallel = (
            run_interruption_study(net, workers=count, **options).to_json() for count in (1, 2)
        )
        assert serial == parallel

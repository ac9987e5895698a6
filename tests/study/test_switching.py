"""Protection zones and restoration in the study, against closed forms, its own trees and reruns."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridrel
from gridrel.faulttree import analyze_fault_tree
from gridrel.report import write_report
from tests.interruptions.grids import (
    build_line_failures,
    build_line_net,
    build_open_ring,
    generate_random_grid,
)
from tests.tolerance import approx

# Each line of the open ring fails 0.1 times a year, for 5 hours. Switching takes 1 hour.
FAILURES = build_line_failures()
Q = 0.5 / (8760 + 0.5)
RATE_COLUMNS = ["failure_rate_per_year", "passive_rate_per_year", "temporary_rate_per_year"]


def get_cut_sets(study, load):
    return {frozenset(row.events): row.probability for row in study.cut_sets(load).itertuples()}


def assert_consistent(study, rel=1e-9):
    """Assert that each load's U, cut set counts and sums follow from its exported tree and its list."""
    for load, row in study.loads[study.loads["status"] != "normally_unsupplied"].iterrows():
        assert analyze_fault_tree(study.fault_tree(load), max_order=1).top.probability == approx(
            row["unreliability"], rel=rel, abs=1e-18
        )
        cut_sets, counts = study.cut_sets(load), row["cut_sets_by_order"]
        assert np.bincount(cut_sets["order"], minlength=len(counts) + 1)[1:].tolist() == counts
        assert min(cut_sets["probability"].sum(), 1) == approx(row["rare_event"], rel=1e-9, abs=1e-18)
    assert study.causes.empty or study.causes["unreliability"].sum() == approx(study.unreliability)


@pytest.mark.parametrize("check", ["none", "base", "path"])
def test_open_ring_matches_closed_form(check):
    study = gridrel.run_study(build_open_ring(), failures=FAILURES, check=check)
    # The line that feeds a bus is in its section. The feeder's other lines interrupt it for an hour.
    assert study.loads["outage_hours_per_year"].tolist() == approx([0.7, 0.7, 0.7, 0.6, 0.6], rel=1e-3)
    assert study.loads["interruptions_per_year"].tolist() == approx([0.3, 0.3, 0.3, 0.2, 0.2], rel=1e-3)
    switching = -np.expm1(-0.1 / 8760)
    expected = {("line:1",): Q, ("switching:line:0",): switching, ("switching:line:2",): switching}
    expected |= {("line:0", f"line:{line}"): Q * Q for line in (2, 3, 4)}
    assert get_cut_sets(study, 1) == approx({frozenset(key): value for key, value in expected.items()})
    assert study.loads.at[1, "unreliability"] == approx(
        1 - (1 - Q) * (1 - switching) ** 2 * (1 - Q * (1 - (1 - Q) ** 3)), rel=1e-9
    )
    assert study.causes.set_index("cause").at["switching", "share"] == approx(0.8 / 3.3, rel=1e-3)
    assert_consistent(study)


def test_no_switching_gives_component_outages():
    study = gridrel.run_study(build_open_ring(), failures=FAILURES, switching=False)
    assert study.loads["unreliability"].tolist() == approx([1 - (1 - Q) ** n for n in (1, 2, 3, 1, 2)])
    assert not study.settings["switching"] and np.isnan(study.system["saidi"])
    assert study.to_dict()["system"]["saifi"] is None


def test_probability_without_repair_time_disables_switching():
    failures = pd.concat([FAILURES, pd.DataFrame([{"element": "line", "index": 0, "probability": 0.01}])])
    study = gridrel.run_study(build_open_ring(), failures=failures)
    assert study.loads.at[0, "unreliability"] == approx(0.01)
    assert any("line:0" in note and "restoration" in note for note in study.notes)


def test_customer_indices_are_those_of_interruption_study():
    net = build_open_ring()
    system, expected = (
        run(net, failures=FAILURES).system for run in (gridrel.run_study, gridrel.run_interruption_study)
    )
    assert [system["saifi"], system["saidi"]] == approx([expected["saifi"], expected["saidi"]], rel=1e-12)
    assert [system["saifi"], system["saidi"]] == approx([1.3 / 5, 3.3 / 5], rel=1e-3)


@pytest.mark.parametrize("check", ["base", "path"])
def test_transfer_beyond_rating_is_not_counted_twice(check):
    """Line 4 carries 1.5 MVA, so its feeder can take none of the other's loads of 2 MW."""
    net = build_open_ring(loads={1: 2.0, 2: 2.0, 3: 2.0, 5: 1.0})
    net.line.loc[4, "max_i_ka"] = 1.5 / 20 / np.sqrt(3)
    study = gridrel.run_study(net, failures=FAILURES, check=check)
    assert study.loads["outage_hours_per_year"].tolist()[:3] == approx([0.7, 1.1, 1.5], rel=1e-3)
    event = "unrestored:line:0" if check == "base" else "line:0"
    assert frozenset([event]) in get_cut_sets(study, 2)
    # With line 0 out for good, its three loads are off, and the fourth fails with its own feeder.
    line = study.components.loc["line:0"]
    assert line["nraw"] * study.unreliability == approx(
        (7 - (1 - Q) ** 2 * np.exp(-0.1 / 8760)) / 7, rel=1e-9
    )
    assert_consistent(study)


def test_nraw_counts_load_on_tie():
    study = gridrel.run_study(build_open_ring(loads={3: 1.0}), failures=FAILURES)
    # With line 0 out, lines 2 to 4 are cut sets. Line 1 keeps its switching event.
    expected = 1 - (1 - Q) ** 3 * np.exp(-0.1 / 8760)
    assert study.components.at["line:0", "nraw"] * study.unreliability == approx(expected, rel=1e-9)


def test_nrrw_is_infinite_for_only_cause():
    net = build_open_ring(loads={3: 1.0})
    failures = pd.concat(
        [
            FAILURES[FAILURES["element"] != "line"],
            pd.DataFrame(
                {
                    "element": "line",
                    "index": range(5),
                    "failure_rate_per_year": [0.1, 0, 0, 0.1, 0],
                    "repair_hours": 5.0,
                }
            ),
        ]
    )
    assert gridrel.run_study(net, failures=failures).components.at["line:0", "nrrw"] == np.inf


def test_battery_island_shortens_outage():
    net = build_line_net([(0, 1)], [(0, "l", 0, "CB", True), (1, "l", 0, "CB", True)])
    pp.create_storage(net, 1, 0.0, max_e_mwh=3.0, soc_percent=100, min_p_mw=-2.0, max_p_mw=2.0)
    net.storage["grid_forming"] = True
    study, expected = (
        gridrel.run_study(net, failures=FAILURES),
        gridrel.run_interruption_study(net, failures=FAILURES),
    )
    assert study.loads.at[0, "outage_hours_per_year"] == approx(expected.system["saidi"], rel=1e-3)
    assert expected.system["saidi"] == approx(0.1 * (5 - 3))
    assert_consistent(study)


def assert_hours_match(study, net, failures, expected, rel=1e-3):
    for result in (study, gridrel.run_interruption_study(net, failures=failures)):
        assert result.loads["outage_hours_per_year"].tolist()[: len(expected)] == approx(expected, rel=rel)
    assert_consistent(study)


@pytest.mark.parametrize("violation", ["undervoltage", "overvoltage", "overload"])
def test_transfer_overrules_operating_point(violation):
    """Bus 3 or line 2 violates a limit in the normal state only, and lies between the tie and bus 2."""
    net = build_open_ring(loads={1: 0.1, 2: 0.1, 3: 4.0})
    net.line.loc[[3, 4], "length_km"] = 0.1
    if violation == "overload":
        net.line.loc[2, "max_i_ka"] = 0.1
    else:
        net.bus.loc[3, "min_vm_pu" if violation == "undervoltage" else "max_vm_pu"] = (
            0.999 if violation == "undervoltage" else 0.99
        )
    study = gridrel.run_study(net, failures=FAILURES)
    assert study.loads["status"].tolist() == ["ok", "ok", "outside_limits"]
    assert_hours_match(study, net, FAILURES, [0.7, 0.7, 0.7])


def test_overloaded_feeder_takes_no_transfer():
    net = build_open_ring()
    net.line.loc[4, "max_i_ka"] = 0.02
    assert_hours_match(gridrel.run_study(net, failures=FAILURES), net, FAILURES, [0.7, 1.1, 1.5])


def build_embedded_unit_case(capacity_mw, ends=((0, 1), (1, 2)), **columns):
    """Return a feeder with breakers at all line ends and a unit (q = 0.2) at its end, and its failures."""
    switches = [(bus, "l", line, "CB", True) for line, pair in enumerate(ends) for bus in pair]
    net = build_line_net(ends, switches)
    pp.create_gen(net, net.bus.index[-1], 0.0, max_p_mw=capacity_mw, **columns)
    unit = {"element": "gen", "failure_rate_per_year": 10.0, "repair_hours": 219.0}
    return net, pd.concat([FAILURES, pd.DataFrame([unit])])


@pytest.mark.parametrize("check", ["base", "path"])
def test_unit_too_small_for_island_is_no_source(check):
    net, failures = build_embedded_unit_case(1.5, grid_forming=True)
    failures = pd.concat(
        [failures, pd.DataFrame([{"element": "line", "index": 1, "failure_rate_per_year": 0.0}])]
    )
    study = gridrel.run_study(net, failures=failures, check=check)
    assert_hours_match(study, net, failures, [0.5, 0.5])
    assert study.components.loc["gen:0", ["nraw", "nrrw"]].tolist() == approx([1, 1])


def test_unit_outage_counts_only_where_it_carries_island():
    net, failures = build_embedded_unit_case(1.5, grid_forming=True)
    study = gridrel.run_study(net, failures=failures)
    # The unit cannot carry both loads after a fault of line 0, but carries the last after one of line 1.
    assert study.loads["outage_hours_per_year"].tolist() == approx([0.5, 0.5 + 0.5 * 0.2], rel=1e-3)
    assert study.loads.at[1, "interruptions_per_year"] == approx(0.1 + 0.1 * 0.2, rel=0.02)
    assert_consistent(study)


def test_grid_following_unit_covers_no_double_outage():
    net, failures = build_embedded_unit_case(5.0, ends=((0, 1), (0, 1)), grid_forming=False)
    assert gridrel.run_study(net, failures=failures).loads.at[0, "unreliability"] == approx(Q * Q)


def test_assumed_tie_restores_load():
    net = build_line_net([(0, 1), (0, 1)], [], loads={1: 1.0})
    net.line.loc[1, "in_service"] = False
    study = gridrel.run_study(net, failures=FAILURES, assume="ties disconnectors", check="path")
    assert study.loads.at[0, "outage_hours_per_year"] == approx(0.1, rel=1e-3)


@pytest.mark.parametrize("switching", [True, False])
def test_energy_follows_time_series(switching):
    profiles = pd.DataFrame({"load:0": [0.2, 0.6] * 12})
    study = gridrel.run_study(build_open_ring(), failures=FAILURES, profiles=profiles, switching=switching)
    assert (study.loads["energy_not_supplied_mwh"] / study.loads["outage_hours_per_year"]).tolist() == approx(
        [0.4, 1, 1, 1, 1]
    )


@pytest.mark.slow
def test_selected_loads_keep_their_figures():
    columns, net = ["unreliability", "interruptions_per_year", "energy_not_supplied_mwh"], build_open_ring()
    full, selected = (gridrel.run_study(net, failures=FAILURES, loads=loads) for loads in (None, [1, 4]))
    assert selected.loads[columns].to_numpy() == approx(full.loads.loc[[1, 4], columns].to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rare-event", "mcub"])
def test_approximations_sum_listed_cut_sets(method):
    study = gridrel.run_study(build_open_ring(), failures=build_line_failures(20.0), method=method)
    probabilities = study.cut_sets(1)["probability"]
    expected = probabilities.sum() if method == "rare-event" else 1 - (1 - probabilities).prod()
    assert study.loads.at[1, "unreliability"] == approx(expected)


@pytest.mark.slow
def test_reinforcement_is_rerun():
    net = build_line_net([(0, 1), (1, 2)], [(bus, "l", 0, "CB", True) for bus in (0, 1)], loads={2: 1.0})
    table = gridrel.run_study(net, failures=FAILURES).reinforcements()
    assert set(table["basis"]) == {"rerun"}
    # A second circuit helps only with its own breakers. Without them, it adds faults.
    assert table.loc[["line:0", "line:1"], "benefit"].tolist() == approx([Q, -Q], rel=1e-3)


def test_uncertainty_scales_switching_events():
    study = gridrel.run_study(build_open_ring(), failures=build_line_failures(error_factor=3.0), loads=[1])
    sigma = np.log(3) / 1.6448536
    row, hours = study.uncertainty.loc[1], np.array([0.1, 0.5, 0.1])
    assert row["mean"] * 8760 == approx(hours.sum() * np.exp(sigma**2 / 2), rel=1e-3)
    variance = (hours**2).sum() * np.exp(sigma**2) * np.expm1(sigma**2) / 8760**2
    assert row["variance_lower"] <= variance <= row["variance_upper"]
    assert_consistent(study)


@pytest.mark.slow
def test_device_importance_matches_rerun(tmp_path):
    study = gridrel.run_study("breaker-and-a-half")
    devices = study.components[study.components["element"] == "device"]
    battery = devices[devices["name"].str.contains("battery")].iloc[0]
    scheme = gridrel.io.read_scheme(
        gridrel.io.cases.find_case("breaker-and-a-half", "study").tables["protection"]
    )
    perfect = replace(
        scheme,
        devices=[
            replace(item, probability=0.0) if item.kind == "battery" else item for item in scheme.devices
        ],
    )
    rerun = gridrel.run_study("breaker-and-a-half", protection=perfect)
    assert battery["fussell_vesely"] == approx(1 - rerun.unreliability / study.unreliability, rel=1e-5)
    assert_consistent(study)
    write_report(study, tmp_path / "report")
    assert json.loads(study.to_json())["settings"]["switching"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_random_grid_is_consistent(seed):
    net, failures, ccf, _ = generate_random_grid(seed)
    options = {"check": "none", "tolerance": 0.0, "ccf": ccf}
    study = gridrel.run_study(net, failures=failures, **options)
    assert_consistent(study)
    for row in failures[failures["element"] == "line"].dropna(subset="index").head(3).itertuples():
        if net.line.at[row.index, "parallel"] == 1:
            perfect = failures.copy()
            perfect.loc[row.Index, RATE_COLUMNS] = 0.0
            expected = study.unreliability / gridrel.run_study(net, failures=perfect, **options).unreliability
            assert study.components.at[f"line:{row.index:.0f}", "nrrw"] == approx(expected, rel=1e-7)

    # At low rates the overlaps vanish, and both studies count the same sustained interruptions.
    failures["repair_hours"] = failures["repair_hours"].clip(lower=0.1)
    for table in (failures, ccf):
        for column in [] if table is None else table.columns.intersection(RATE_COLUMNS):
            table[column] *= 1e-5
    loads = gridrel.run_study(net, failures=failures, **options).loads
    expected = gridrel.run_interruption_study(
        net, failures=failures, ccf=ccf, transfer="unlimited", order=1
    ).loads
    columns, is_served = ["outage_hours_per_year", "interruptions_per_year"], loads["status"] == "ok"
    assert loads.loc[is_served, columns].to_numpy() == approx(
        expected.loc[is_served, columns].to_numpy(), rel=1e-5, abs=1e-12
    )

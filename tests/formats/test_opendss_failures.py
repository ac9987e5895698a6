"""Test the import of failure data and reclosing from OpenDSS scripts."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import run_interruption_study
from gridrel.grid.outages.resolve import resolve_failures
from gridrel.io.grids import read_grid
from tests.formats import test_opendss
from tests.formats.helpers import get_warnings_by_code, run_line_interruptions
from tests.formats.test_opendss import BANKS, LOAD, WIRE, run_opendss
from tests.tolerance import approx

script = test_opendss.script

PICKUP = "PhaseTrip=5000 GroundTrip=5000"
HEAD = f"\nNew Relay.head MonitoredObj=Line.a {PICKUP}\nNew EnergyMeter.m element=Line.a"
LINE = "New Line.a bus1=src bus2=town length=4 units=km"


def run_relcalc(path):
    meters = run_opendss(path, "RelCalc").Meters
    meters.First()
    return meters.SAIFI(), meters.SAIDI()


def calculate_indices(grid, **options):
    system = run_interruption_study(grid, **options).system
    return system["saifi"], system["saidi"]


def build_random_feeder(seed):
    rng = np.random.default_rng(seed)
    commands = [f"{LINE} faultrate=0.05 pctperm=70 repair=5{LOAD}{HEAD}"]
    buses = ["town"]
    for i in range(25):
        upstream_bus, bus = rng.choice(buses), f"b{i}"
        buses.append(bus)
        rates = (
            f"faultrate={rng.uniform(0.01, 0.3)} pctperm={rng.integers(10, 101)} repair={rng.uniform(1.5, 9)}"
        )
        device = rng.choice(["", "", "Fuse.{} RatedCurrent=900", f"Recloser.{{}} {PICKUP}"])
        if rng.random() < 0.2:
            commands.append(f"New Transformer.{bus} buses=[{upstream_bus} {bus}] kvas=[900 900] {rates}")
        else:
            size = f"length={rng.uniform(0.2, 2)} units={rng.choice(['km', 'mi', 'kft'])}"
            size = "switch=yes" if device and rng.random() < 0.3 else size
            commands.append(f"New Line.{bus} bus1={upstream_bus} bus2={bus} {size} {rates}")
            commands.append(device and f"New {device.format(bus)} MonitoredObj=Line.{bus}")
        commands.append(f"New Load.{bus} bus1={bus} kw=10 numcust={rng.integers(1, 90)}")
    return "\n".join(commands)


@pytest.mark.parametrize("seed", range(4))
def test_indices_equal_relcalc_on_random_feeder(script, seed):
    path = script(build_random_feeder(seed))
    assert calculate_indices(path) == approx(run_relcalc(path), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "expected_indices"),
    [
        (f"{LINE} faultrate=0.5 pctperm=100 repair=8", (2, 16)),
        (f"{LINE} faultrate=0.1 pctperm=20 repair=3", (0.08, 0.24)),
        (f"{LINE} faultrate=0.5", (0.4, 1.2)),
        (f"{LINE}\nBatchEdit Line..* fault=0.5 50 2", (1, 2)),
        (
            "New Line.a bus1=src bus2=b switch=yes faultrate=0\n"
            "New Transformer.t buses=[b town] kvas=[1000 1000] faultrate=0.1 pctperm=100 repair=6",
            (0.1, 0.6),
        ),
    ],
)
@pytest.mark.slow
def test_indices_equal_relcalc(script, text, expected_indices):
    path = script(text + LOAD + HEAD)
    assert run_relcalc(path) == approx(expected_indices)
    assert calculate_indices(pp.from_json_string(pp.to_json(read_grid(path)))) == approx(expected_indices)


def test_sectionalising_shortens_relcalc_duration(script):
    rates = "faultrate=1 pctperm=100 repair=4"
    path = script(f"""{LINE} faultrate=0{LOAD}New Line.s bus1=town bus2=b switch=yes faultrate=0
New Line.far bus1=b bus2=c {WIRE} {rates}\nNew Load.far bus1=c kw=10{HEAD}""")
    assert calculate_indices(path) == approx((1, (1 + 4) / 2))
    assert calculate_indices(path, switching_hours=100) == approx(run_relcalc(path))


def test_source_fails_at_meter_rate(script):
    path = script(f"{LINE} faultrate=0.5 pctperm=100 repair=8{LOAD}{HEAD} Int_Rate=0.3 Int_Duration=2")
    assert calculate_indices(path) == approx((run_relcalc(path)[0], 16 + 0.3 * 2))


def test_ignores_engine_default_rates(script):
    assert "failure_data" not in read_grid(script(LINE + LOAD))
    net = read_grid(script(f"{LINE} faultrate=0.5\nNew Line.b bus1=town bus2=b {WIRE}{LOAD}"))
    _, events = resolve_failures(net)
    assert np.array(events.names)[events.is_default].tolist() == ["line:1"]


def test_reads_line_code_rates_in_its_unit(script):
    code = "New Linecode.k units=mi faultrate=0.2 pctperm=50 repair=6\n"
    net = read_grid(script(f"{code}{LINE} linecode=k repair=2{LOAD}{HEAD}"))
    assert calculate_indices(net) == approx(np.array([1, 2]) * 0.1 * 4 / 1.609344)
    assert get_warnings_by_code(net)["failure_data_from_line_code"].elements == ("line:0",)


def test_transformer_rate_without_pctperm_is_permanent(script):
    net = read_grid(script(f"New Transformer.t buses=[src town] faultrate=0.1 repair=6{LOAD}"))
    assert calculate_indices(net) == approx((0.1, 0.6))
    assert get_warnings_by_code(net)["failure_data_incomplete"].elements == ("trafo:0",)


def test_repair_without_faultrate_keeps_built_in_rate(script):
    default_events, events = (
        resolve_failures(read_grid(script(LINE + properties + LOAD)))[1] for properties in ("", " repair=17")
    )
    assert events.rate_per_year == approx(default_events.rate_per_year)
    assert events.repair_hours[events.names.index("line:0")] == 17


def test_bank_has_total_rate(script):
    text = (
        BANKS["wye"] + "BatchEdit Transformer..* faultrate=0.1 pctperm=100 repair=3\nTransformer.t2.repair=9"
    )
    assert calculate_indices(script(text + LOAD)) == approx((0.3, 1.5))


def test_failure_table_overrides_script(script):
    path = script(f"{LINE} faultrate=0.5 pctperm=100 repair=8{LOAD}{HEAD}")
    rows = {"element": ["line", "ext_grid"], "name": ["a", None], "failure_rate_per_year": [1, 0.25]}
    assert calculate_indices(path, failures=pd.DataFrame(rows).assign(repair_hours=2)) == approx((1.25, 2.5))


@pytest.mark.parametrize(
    ("device", "expected_saifi"),
    [
        (f"Relay.r {PICKUP} shots=3 recloseintervals=(1 10)", 0.2),
        (f"Relay.r {PICKUP}", 0.2),
        (f"Relay.r {PICKUP} shots=1", 1.0),
        (f"Relay.r {PICKUP} recloseintervals=none", 1.0),
        (f"Relay.r {PICKUP} shots=2 recloseintervals=(600)", 1.0),
        (f"Recloser.r {PICKUP} shots=2", 0.2),
        (f"Recloser.r {PICKUP} shots=1", 1.0),
        ("Fuse.f RatedCurrent=900", 1.0),
    ],
)
@pytest.mark.slow
def test_reclosing_makes_temporary_faults_momentary(script, device, expected_saifi):
    path = script(f"{LINE}{LOAD}New {device} MonitoredObj=Line.a")
    study = run_line_interruptions(path, failure_rate_per_year=0.2, temporary_rate_per_year=0.8)
    assert study.system["saifi"] == approx(expected_saifi)


def test_imports_temporary_faults_behind_reclosing_device(script):
    rates = "faultrate=0.25 pctperm=20 repair=4"
    lateral = f"New Line.b bus1=town bus2=b {WIRE} {rates}\nNew Fuse.f MonitoredObj=Line.b RatedCurrent=900"
    net = read_grid(script(f"{LINE} {rates}\n{lateral}{LOAD}{HEAD}"))
    indices = run_interruption_study(net).system
    assert indices["maifi_e"] == approx(0.8)
    # A relay has 4 shots by default, so it recloses 3 times onto each of the 0.2 permanent faults a year.
    assert indices["maifi"] == approx(0.8 + 3 * 0.2)
    assert get_warnings_by_code(net)["temporary_faults_omitted"].elements == ("line:1",)

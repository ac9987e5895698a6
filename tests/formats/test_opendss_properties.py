"""Test the import of switch states, lengths, ratings, demand and units from OpenDSS scripts."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import run_simulation, run_study
from gridrel.grid.network.topology import build_topology
from gridrel.grid.powerflow.start_up import run_load_flow
from gridrel.io.grid_data.element_profiles import read_profiles
from gridrel.io.grids import read_grid
from tests.formats import test_opendss
from tests.formats.helpers import (
    calculate_unreliability,
    get_warnings_by_code,
    index_by_name,
    run_line_interruptions,
)
from tests.formats.test_opendss import BASES, LOAD, LOOP, WIRE, run_opendss
from tests.tolerance import approx

script = test_opendss.script

RADIAL = f"New Line.a bus1=src bus2=town {WIRE}{LOAD}"
CODES = """New Linecode.feet r1=0.00006 x1=0.00012 units=ft
New Linecode.unitless r1=0.00006 x1=0.00012
New Linecode.rated r1=0.06 x1=0.12 units=km normamps=400 linetype=ug
New Wiredata.bare gmr=0.02 diam=0.7 rac=0.3 runits=mi gmrunits=ft radunits=in
New Wiredata.rated gmr=0.02 diam=0.7 rac=0.3 runits=mi gmrunits=ft radunits=in normamps=400
New Linespacing.pole nconds=3 nphases=3 x=[-2 0 2] h=[30 30 30] units=ft
New Linegeometry.bare nconds=3 nphases=3 spacing=pole wires=[bare bare bare]
New Linegeometry.rated nconds=3 nphases=3 spacing=pole wires=[rated rated rated]
"""
RECLOSER = "New Recloser.r MonitoredObj=Line.tie PhaseTrip=5000 GroundTrip=5000"
SWITCH_CONTROL = "New SwtControl.s SwitchedObj=Line.tie"
LINE_FAILURES = pd.DataFrame(
    {"element": ["bus", "ext_grid", "line"], "failure_rate_per_year": [0, 0, 1], "repair_hours": 4}
)


@pytest.mark.parametrize(
    ("commands", "is_closed"),
    [
        (f"{RECLOSER}{BASES}Open Line.tie 1\nSolve", False),
        (f"{RECLOSER}{BASES}Open Line.tie 1", False),
        (f"{RECLOSER}{BASES}Set mode=daily number=2\nOpen Line.tie 1\nSolve", False),
        (f"New Relay.r MonitoredObj=Line.tie{BASES}Open Line.tie 2", False),
        (f"New Fuse.f MonitoredObj=Line.tie RatedCurrent=900{BASES}Open Line.tie 1\nSolve", False),
        (f"{SWITCH_CONTROL} normal=closed state=open{BASES}", False),
        (f"{SWITCH_CONTROL} action=open", False),
        (f"{SWITCH_CONTROL} normal=open state=closed{BASES}", True),
        (f"{SWITCH_CONTROL} normal=closed{BASES}Set mode=daily number=1\nSwtControl.s.state=open", False),
        (f"{RECLOSER} normal=open state=open{BASES}Close Line.tie 1\nSolve", True),
        (f"{RECLOSER} normal=open state=open{BASES}Set mode=daily\nClose Line.tie 1", True),
        # Its default pickup of 1 A would trip in a solution that the script never runs.
        ("New Recloser.r MonitoredObj=Line.tie", True),
    ],
)
@pytest.mark.slow
def test_keeps_final_switch_state(script, commands, is_closed):
    net = read_grid(script(LOOP + commands, ""))
    assert net.switch.closed.tolist() == [is_closed]
    assert net.switch.type[0] == {"Sw": "LBS", "Fu": "fuse", "Re": "CB"}[commands[4:6]]
    assert calculate_unreliability(net, ["line"]) == approx(1e-4 if is_closed else 0.01)


@pytest.mark.parametrize(
    ("properties", "expected_km"),
    [
        ("linecode=feet length=1000", 0.3048),
        ("feet 1000", 0.3048),
        ("linecode=feet length=500 units=m", 0.5),
        ("units=m length=500 linecode=feet", 0.5),
        ("linecode=unitless length=2 units=kft", 0.6096),
        ("linecode=feet length=1000 r1=0.0001", 0.3048),
        ("length=500 units=m r1=0.0002 x1=0.0004", 0.5),
        ("len = 500, UN = 'Meters' r1=0.0002 x1=0.0004 ! units=mi", 0.5),
        ("length=500\n~ units=m // units=mi\nmore r1=0.0002 x1=0.0004\n/*\n~ units=mi\n*/", 0.5),
        ("length=2 units=mi\nLine.a.r1=0.3", 3.218688),
        ("length=500\nLine.a.units=m\nEdit Line.a r1=0.0002 x1=0.0004", 0.5),
        ("length=500\nBatchEdit Line..* units=m r1=0.0002 x1=0.0004", 0.5),
        ("length=500\nvar @unit=m\nEdit Line.a units=@unit r1=0.0002 x1=0.0004", 0.5),
        ("length=500\nRedirect units.dss", 0.5),
        ("like=template length=500", 0.5),
        ("geometry=bare length=500", 0.5),
    ],
)
@pytest.mark.slow
def test_reads_length_unit(script, write, properties, expected_km):
    write("Edit Line.a units=m r1=0.0002 x1=0.0004", "units.dss")
    template = "New Line.template bus1=src bus2=spur units=m r1=0.0002 x1=0.0004\n"
    net = read_grid(script(f"{CODES}{template}New Line.a bus1=src bus2=town {properties}{LOAD}"))
    assert index_by_name(net, "line").length_km["a"] == approx(expected_km)
    assert "length_unit_assumed" not in get_warnings_by_code(net)


@pytest.mark.parametrize(
    ("properties", "expected_saifi"),
    [("linecode=feet length=1000", 0.03048), ("length=500 units=m r1=0.0002 x1=0.0004", 0.05)],
)
def test_applies_rate_per_km_to_converted_length(script, properties, expected_saifi):
    path = script(f"{CODES}New Line.a bus1=src bus2=town {properties}{LOAD}")
    assert run_line_interruptions(path, failure_rate_per_km_year=0.1).system["saifi"] == approx(
        expected_saifi
    )


@pytest.mark.parametrize(
    "properties",
    ["linecode=feet length=1000", "linecode=feet length=2 units=km", "geometry=bare length=2 units=mi"],
)
def test_open_line_has_impedance_of_closed_line(script, properties):
    lines = "".join(f"New Line.{name} bus1=src bus2=town {properties}\n" for name in "ab")
    net = read_grid(script(f"{CODES}{lines}{LOAD}Open Line.b 1"))
    closed_values, open_values = net.line[["length_km", "r_ohm_per_km", "x_ohm_per_km"]].to_numpy()
    assert open_values == approx(closed_values, rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_reads_assignments_in_any_encoding(script, write, encoding):
    text = "New Line.MÜHLE bus1=src bus2=town length=500 units=m r1=0.0002 normamps=400\r\n"
    write(text.encode(encoding), "lines.dss")
    net = read_grid(script(f"Redirect lines.dss{LOAD}"), encoding="cp1252")
    assert net.line[["name", "length_km", "max_i_ka"]].values.tolist() == [["mühle", 0.5, 0.4]]


def test_warns_of_missing_length_unit(script):
    net = read_grid(script(f"New Line.a bus1=src bus2=town length=2{LOAD}"))
    assert get_warnings_by_code(net)["length_unit_assumed"].elements == ("line:0",)


@pytest.mark.parametrize(
    ("definition", "expected_ka"),
    [
        ("Line.a {}", 99_999),
        ("Line.a {} linecode=feet", 99_999),
        ("Line.a {} geometry=bare", 99_999),
        ("Line.a {} spacing=pole wires=[bare bare bare]", 99_999),
        ("Line.a {} normamps=400", 0.4),
        ("Line.a {} linecode=feet normamps=400", 0.4),
        ("Line.a {} normamps=(50 2 *) linecode=feet", 0.1),
        ("Line.a {} linecode=rated", 0.4),
        ("Line.a {} linecode=rated normamps=250", 0.25),
        ("Line.a {} geometry=rated", 0.4),
        ("Line.a {} spacing=pole wires=[rated rated rated]", 0.4),
        ("Reactor.a {} x=1", 99_999),
        ("Reactor.a {} x=1 normamps=600", 0.6),
    ],
)
@pytest.mark.slow
def test_reads_only_assigned_current_rating(script, definition, expected_ka):
    net = read_grid(script(f"{CODES}New {definition.format('bus1=src bus2=town')}{LOAD}"))
    assert net.line.max_i_ka[0] == approx(expected_ka)


@pytest.mark.parametrize(
    ("properties", "expected_mva"),
    [
        ("kvas=[1000 1000]", 1.0),
        ("kvas=[1000 1000] normhkva=1100", 1.1),
        ("kvas=[1000 1000] normhkva=1090", 1.09),
        ("normhkva=1300 kvas=[1000 1000]", 1.3),
        ("xfmrcode=rated", 0.55),
        ("kvas=[1000 1000] xscarray=[2]", 1.0),
        ("", 99_999),
    ],
)
def test_reads_only_assigned_transformer_rating(script, properties, expected_mva):
    code = "New XfmrCode.rated kvas=[500 500] normhkva=550\n"
    net = read_grid(script(f"{code}New Transformer.t {properties} buses=[src town]{LOAD}"))
    assert net.trafo.sn_mva[0] == approx(expected_mva)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.tolist() == approx(net.bus.start_vm_pu.tolist(), rel=1e-3)


@pytest.mark.parametrize(
    ("branch", "load_kw", "rejected_count"),
    [
        ("Transformer.t buses=[src town] kvas=[1000 1000] xhl=2 normhkva=1100", 1040, 0),
        ("Line.a bus1=src bus2=town r1=0.05 x1=0.1 units=km", 9500, 0),
        ("Line.a bus1=src bus2=town r1=0.05 x1=0.1 units=km normamps=400", 9500, 1),
    ],
)
def test_rejects_branch_only_above_assigned_rating(script, branch, load_kw, rejected_count):
    path = script(f"New {branch}\nNew Load.town bus1=town kv=12.47 kw={load_kw} pf=1")
    assert len(run_study(path).rejected) == rejected_count


def test_reads_line_type(script):
    properties = ["linecode=rated", "linetype=oh", "linetype=ug_cn", "linecode=feet"]
    lines = "".join(f"New Line.l{i} bus1=src bus2=town {text}\n" for i, text in enumerate(properties))
    assert read_grid(script(CODES + lines + LOAD)).line.type.fillna("").tolist() == ["cs", "ol", "cs", ""]


def test_ignores_default_voltage_limits(script):
    assert read_grid(script(RADIAL)).bus.filter(like="m_pu").columns.tolist() == ["start_vm_pu"]
    assert set(read_grid(script(RADIAL + "Set NormVmin=0.95")).bus.min_vm_pu) == {0.95}


def test_solves_low_impedance_regulator(script):
    regulator = "New Transformer.reg buses=[m h] kvas=[20000 20000] xhl=0.01 %loadloss=0.00001 taps=[1 1.025]"
    path = script(f"New Line.a bus1=src bus2=m {WIRE}\n{regulator}\nNew Line.b bus1=h bus2=town {WIRE}{LOAD}")
    assert calculate_unreliability(path, ["line"]) == approx(1 - 0.99**2)


def test_compounds_default_growth(script):
    study = run_study(script(RADIAL + "Set %growth=5\nSet year=11"))
    assert study.loads["p_mw"].iloc[0] == approx(0.9 * 1.05**10)


@pytest.mark.parametrize("year", [0, 1, 3, 4, 9])
def test_demand_and_generation_equal_opendss(script, year):
    variants = [
        "",
        "growth=g",
        "status=fixed",
        "status=exempt",
        "xfkva=50 allocationfactor=0.4",
        "kva=80 pf=0.9",
    ]
    text = "New Growthshape.g npts=2 year=[2 5] mult=[1.1 1.02]\n" + RADIAL
    text += "".join(f"New Load.l{i} bus1=town kw=100 {variant}\n" for i, variant in enumerate(variants))
    text += f"New Generator.g bus1=town kw=100\nSet year={year} %growth=4 loadmult=0.7 genmult=0.5"
    net, engine = read_grid(path := script(text)), run_opendss(path, "Solve tolerance=1e-10")
    expected_mw = [sum(engine.CktElement.Powers()[::2]) / 1e3 for _ in engine.Loads]
    assert (net.load.p_mw * net.load.scaling).tolist() == approx(expected_mw, rel=1e-6)
    assert net.sgen.p_mw[0] == approx(0.05)


SHAPES = """New Loadshape.day npts=3 interval=1 mult=[0.2 0.9 0.5]
New Loadshape.other npts=2 interval=1 mult=[1 0.4]
New Loadshape.actual npts=2 interval=1 mult=[30 70] useactual=yes
New Loadshape.irregular npts=3 hour=[1 2 6] mult=[0.3 1 0.6]
New XYCurve.efficiency npts=2 xarray=[0 2] yarray=[0.9 0.9]
"""


@pytest.mark.parametrize(
    "definition",
    [
        "Load.x kw=100 daily=day",
        "Load.x kw=100 daily=day yearly=other",
        "Load.x yearly=actual",
        "Load.x yearly=actual kw=10",
        "Load.x kw=100 yearly=irregular",
        "Generator.x kw=100 yearly=day",
        "Generator.x kw=100 yearly=actual",
        "PVSystem.x pmpp=100 kva=100 irradiance=0.8 yearly=other",
        "PVSystem.x pmpp=150 kva=100 yearly=day",
        "PVSystem.x pmpp=100 kva=100 effcurve=efficiency yearly=other",
    ],
)
@pytest.mark.slow
def test_series_equals_yearly_solution(script, definition):
    path = script(f"{SHAPES}{RADIAL}New {definition} bus1=town kv=12.47\nSet loadmult=0.8 year=3")
    engine, expected_mw = run_opendss(path, "Set mode=yearly number=1 stepsize=1h tolerance=1e-9"), []
    for _ in range(8):
        engine.Solution.Solve()
        engine.Circuit.SetActiveElement(definition.split()[0])
        expected_mw.append(abs(sum(engine.CktElement.Powers()[::2])) / 1e3)
    profiles = read_profiles([], pp.from_json_string(pp.to_json(read_grid(path))))
    ((values, scale),) = profiles.series.values()
    assert (profiles.steps, profiles.step_hours) == (8760, 1)
    assert values[0, :8] * scale == approx(expected_mw, rel=1e-5)


def test_resamples_shapes_to_common_step(script):
    text = f"""{SHAPES}New Loadshape.fast npts=4 minterval=7.5 mult=[0.1 0.3 0.5 0.9]
{RADIAL}~ daily=day
New Load.fast bus1=town kw=1000 daily=fast
New Load.fixed bus1=town kw=1000 daily=fast status=fixed
New Load.duty bus1=town kw=1000 duty=fast"""
    profiles = read_profiles([], net := read_grid(script(text)))
    assert (profiles.steps, profiles.step_hours, list(profiles.series)) == (
        35_040,
        0.25,
        ["load:0", "load:1"],
    )
    assert profiles.series["load:0"].values[0, :6] == approx([0.2] * 4 + [0.9] * 2)
    assert profiles.series["load:1"].values[0, -4:] == approx([0.2, 0.7, 0.2, 0.7])
    assert get_warnings_by_code(net)["duty_shape_unused"].elements == ("load:3",)


@pytest.mark.slow
def test_simulates_load_shape(script):
    path = script(f"New Loadshape.y npts=2 interval=4380 mult=[0.2 0.4]\n{RADIAL}~ kw=1000 yearly=y")
    result = run_simulation(path, failures=LINE_FAILURES, years=20_000)
    assert result.system["eens_mwh"] == approx(4 * 0.3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("properties", "expected_hours"),
    [
        ("kwhrated=50000", 4.0),
        # 1,600 kWh are usable, which last 3.2 h of an exponential repair time with the mean 4 h.
        ("kwhrated=4000 %reserve=50 %effdischarge=80 %idlingkw=0 controlmode=gfm", 4 * np.exp(-3.2 / 4)),
    ],
)
def test_simulates_storage_mode_and_reserve(script, properties, expected_hours):
    path = script(f"{RADIAL}~ kw=500\nNew Storage.s bus1=town kwrated=1000 kva=1000 {properties} %stored=100")
    result = run_simulation(path, failures=LINE_FAILURES, years=20_000)
    assert result.system["lole_hours"] == approx(expected_hours, rel=0.06)


def test_reads_storage_limits(script):
    unit = (
        "New Storage.s bus1=town kwrated=500 kva=400 kwhrated=2000 %reserve=10 %effcharge=95 %effdischarge=85"
    )
    row = read_grid(script(RADIAL + unit)).storage.iloc[0]
    assert row[["min_p_mw", "max_p_mw", "min_e_mwh", "max_e_mwh"]].tolist() == approx([-0.4, 0.4, 0.2, 2])
    assert row[["charge_efficiency_percent", "discharge_efficiency_percent"]].tolist() == [95, 85]
    assert not row.grid_forming


def test_variable_generation_is_no_source(script):
    names = ["wind1", "WTG_2", "solar_farm", "pv3", "windsor_diesel"]
    units = "".join(f"New Generator.{name} bus1=town kw=1000 pf=1\n" for name in names)
    net = read_grid(script(f"{RADIAL}{units}New PVSystem.roof bus1=town pmpp=1000 kva=1000"))
    assert net.sgen.type.fillna("").tolist() == ["WT", "WT", "PV", "PV", "", "PV"]
    assert calculate_unreliability(net, ["line"]) == approx(0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "master",
    ["13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "123Bus/IEEE123Master.dss", "ckt5/Master_ckt5.dss"],
)
def test_public_feeder_matches_opendss(reference, master):
    path = reference / "public-grids" / "opendss" / master
    net, engine = read_grid(path), run_opendss(path, "Solve")
    assert (net.load.p_mw * net.load.scaling).sum() == approx(sum(load.kW() for load in engine.Loads) / 1e3)
    nodes = pd.Series(engine.Circuit.AllBusMagPu(), engine.Circuit.AllNodeNames())
    expected_pu = nodes.groupby(lambda node: node.partition(".")[0]).mean()
    assert (run_study(net).loads["unreliability"] < 0.1).all()
    assert run_load_flow(net, build_topology(net))
    np.testing.assert_allclose(net.res_bus.vm_pu, expected_pu[net.bus.name], atol=0.03)


def test_reads_properties_after_disabled_element(script):
    lines = "".join(
        f"New Line.{name} bus1=src bus2=town r1={ohm} x1=1 length={ohm} units=km enabled={enabled}\n"
        for name, ohm, enabled in (("a", 1, "yes"), ("b", 2, "no"), ("c", 3, "yes"))
    )
    loads = "New Load.x bus1=town kw=100 enabled=no\nNew Load.y bus1=town kw=200"
    net = read_grid(script(lines + loads))
    imported = net.line.set_index("name").sort_index()
    assert imported["in_service"].tolist() == [True, False, True]
    assert imported["length_km"].tolist() == approx([1, 2, 3])
    assert imported["r_ohm_per_km"].tolist() == approx([1, 2, 3])
    assert dict(zip(net.load["name"], net.load["p_mw"], strict=True)) == approx({"x": 0.1, "y": 0.2})


def test_reads_circuit_without_branches(script):
    net = read_grid(script("New Load.x bus1=src kw=100"))
    assert (len(net.bus), len(net.line), net.load["p_mw"].sum()) == (1, 0, approx(0.1))

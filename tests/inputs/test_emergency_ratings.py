"""Emergency ratings: as columns of a net, from grid files, and from a table."""

from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel import inspect_grid
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.ratings import get_loading_limits_percent, get_permitted_currents_ka, select_rating
from gridrel.io.grid_data.inputs import read_grid_case
from gridrel.io.grids import read_grid
from tests.formats.helpers import export_network, import_pypowsybl
from tests.formats.test_psse import SECTIONS
from tests.inputs.helpers import capture_input_error
from tests.tolerance import approx


def create_lines(count):
    return copy_net_tables(_build_lines(count))


@cache
def _build_lines(count):
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 10)
    pp.create_lines_from_parameters(net, [0] * count, [1] * count, 1, 0.1, 0.4, 0, max_i_ka=0.5)
    return net


def get_limits_ka(net, rating, table="line", limit_percent=None):
    return get_permitted_currents_ka(select_rating(net, rating), table, limit_percent)[:, 0].tolist()


def get_limits_percent(net, table="line"):
    """Return the emergency and the short-term limit of each row."""
    limits = [get_loading_limits_percent(net[table], None, rating) for rating in ("emergency", "short-term")]
    return np.transpose(limits)


def test_blank_or_lower_limit_falls_back_to_previous_rating():
    net = create_lines(5)
    net.line["max_loading_percent"] = [np.nan, 80, 120, np.nan, 80]
    net.line["max_loading_percent_nminus1"] = [120, np.nan, 110, 0, 90]
    net.line["max_loading_percent_short_term"] = [140, 100, np.nan, np.nan, 85]
    assert get_limits_ka(net, "emergency") == approx([0.6, 0.4, 0.6, 0.5, 0.45])
    assert get_limits_ka(net, "short-term") == approx([0.7, 0.5, 0.6, 0.5, 0.45])
    assert get_limits_ka(net, "normal") == approx([0.5, 0.4, 0.6, 0.5, 0.4])
    assert get_limits_ka(net, "emergency", limit_percent=90) == approx([0.45] * 5)


def test_switch_rating_applies_under_emergency_rating():
    net = create_lines(1)
    net.line["max_loading_percent_nminus1"] = 150
    pp.create_switch(net, 0, 0, "l", in_ka=0.63)
    assert get_limits_ka(net, "emergency") == approx([0.63])


def test_reads_matpower_ratings(write):
    expected = {
        "200 240 300": (120, 150),
        "200 0 0": (100, 100),
        "200 0 300": (150, 150),
        "200 150 220": (100, 110),
        "200 240 210": (120, 120),
        "200 9900 99999": (100, 100),
        "0 240 300": (100, 100),
    }
    lines = "".join(f"1 2 0 0.01 0 {ratings} 0 0 1;" for ratings in expected)
    case = f"""mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 0 132 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 132 1 1.1 0.9;
               3 1 5 0 0 0 1 1 0 33 1 1.1 0.9];
    mpc.gen = [1 45 0 100 -100 1 100 1 200 0];
    mpc.branch = [2 3 0 0.1 0 50 65 70 0.98 0 1; {lines}];
    """
    net = read_grid(write(case, "grid.m"))
    assert get_limits_percent(net) == approx(np.array(list(expected.values())))
    assert get_limits_percent(net, "trafo") == approx(np.array([[130, 140]]))
    limits = inspect_grid(net).limits.set_index("limit")
    assert limits.loc["emergency_loading_percent", ["count", "lowest", "highest"]].tolist() == [4, 120, 150]


def test_reads_psse_ratings(write):
    import_pypowsybl()
    three_windings = """20,21,22,'1 ',1,1,1,0.0,0.0,2,'Star',1,1,1.0
0,0.1,100.0,0,0.1,100.0,0,0.1,100.0,1.0,0.0
1.0,0.0,0.0,100.0,130.0,150.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.0,0.0,0.0,80.0,96.0,128.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.0,0.0,0.0,20.0,28.0,28.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0"""
    sections = SECTIONS | {
        "bus": SECTIONS["bus"] + "\n22,'T',6.6,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9",
        "transformer": f"{SECTIONS['transformer']}\n{three_windings}",
    }
    lines = [
        "0, 100.0, 33, 0, 0, 60.0",
        "",
        "",
        *(f"{text}\n0 /".lstrip() for text in sections.values()),
        "Q\n",
    ]
    net = read_grid(write("\n".join(lines), "grid.raw"))
    assert get_limits_percent(net) == approx(np.array([[7000 / 60, 8000 / 60]] * 3))
    assert get_limits_percent(net, "trafo") == approx(np.array([[16000 / 150, 17000 / 150]]))
    assert get_limits_percent(net, "trafo3w") == approx(np.array([[120, 140]]))


@pytest.mark.parametrize("file_format", ["xiidm", "cgmes100"])
def test_reads_temporary_limits(file_format, tmp_path):
    network = import_pypowsybl().network.create_ieee9()
    first, second = network.get_lines().index[:2]
    limits = [
        *[(first, "ONE", *limit) for limit in ((-1, 1000), (1200, 1200), (600, 1400), (60, 2000))],
        *[(first, "TWO", *limit) for limit in ((-1, 1100), (1200, 1300), (600, 1350))],
        *[(second, "ONE", *limit) for limit in ((-1, 1000), (1200, 1.7e308))],
    ]
    table = pd.DataFrame(limits, columns=["element_id", "side", "acceptable_duration", "value"])
    table = table.assign(type="CURRENT", name=table["acceptable_duration"].astype(str))
    network.create_loading_limits(table.astype({"value": float}).set_index("element_id"))
    net = read_grid(export_network(network, file_format, tmp_path))
    rated = get_limits_percent(net)[net.line.max_i_ka == 1]
    assert np.array(sorted(rated.tolist())) == approx(np.array([[100, 100], [120, 135]]))


def test_reads_explicit_opendss_ratings(write):
    pytest.importorskip("opendssdirect")
    script = """New Circuit.c basekv=20 bus1=a
    New LineCode.code r1=0.1 x1=0.1 units=km normamps=200 emergamps=260
    New Line.one bus1=a bus2=b linecode=code
    New Line.two bus1=b bus2=c r1=0.1 x1=0.1 units=km normamps=300
    New Transformer.t buses=[c d] kvs=[20 0.4] kvas=[400 400] emerghkva=500
    New Load.l bus1=d kv=0.4 kw=10
    """
    net = read_grid(write(script, "grid.dss"))
    assert get_limits_percent(net)[:, 0] == approx([130, 100])
    assert get_limits_percent(net, "trafo")[:, 0] == approx([125])


def test_table_converts_units_and_overrides_defaults(write):
    mva = 3**0.5 * 110 * 0.5
    table = f"""element,index,Emergency (%),Emergency (MVA),Emergency (A),short_term_ka
    line,0,,{1.3 * mva},,0.75
    line,,110,,,
    line,1,,,600,0"""
    net = create_lines(3)
    case = read_grid_case(net, ratings=write(table, "ratings.csv"))
    assert get_limits_percent(case.net) == approx(np.array([[130, 150], [120, 120], [110, 110]]))
    assert "max_loading_percent_nminus1" not in net.line


@pytest.mark.slow
def test_case_directory_has_rating_table(tmp_path):
    pp.to_json(create_lines(1), tmp_path / "grid.json")
    (tmp_path / "case.yaml").write_text("title: T\nkind: study\ngrid: grid.json\nratings: r.csv\n")
    (tmp_path / "r.csv").write_text("element,emergency_percent\nbranch,125%\n")
    assert get_limits_percent(read_grid_case(tmp_path).net) == approx(np.array([[125, 125]]))


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"index": 0, "emergency_ka": 600}, "Check its unit"),
        ({"index": 0, "emergency_percent": 1200}, "Check its unit"),
        ({"index": 9, "emergency_ka": 0.6}, "9"),
        ({"emergency_ka": 0.6}, "is for one line"),
        ({"index": 0, "emergency_ka": 0.6, "emergency_percent": 120}, "Keep one"),
        ({"element": "gen", "emergency_percent": 120}, "has no rating"),
        ({"index": 0}, "holds no rating"),
    ],
)
def test_rejects_invalid_rating_row(row, expected):
    table = pd.DataFrame([{"element": "line"} | row])
    assert expected in capture_input_error(read_grid_case, create_lines(1), ratings=table)

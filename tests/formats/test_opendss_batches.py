"""The bulk reading of OpenDSS circuits, against the engine's and pandapower's own functions."""

import pandapower as pp
import pandas as pd
import pytest

from gridrel.io.grids import read_grid
from gridrel.io.grids.building.tables import create_empty_net
from gridrel.io.grids.opendss.circuit import compile_circuit
from gridrel.io.grids.opendss.script import read_assignments
from tests.formats import test_opendss
from tests.tolerance import approx

script = test_opendss.script


def test_empty_net_equals_pandapowers():
    net, expected = create_empty_net("a", 60.0, 2.0), pp.create_empty_network("a", 60.0, 2.0)
    assert list(net) == list(expected)
    for key, value in expected.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], value)
        else:
            assert net[key] == value


def test_reads_float_integer_and_array_properties(script):
    path = script(
        "New Load.a bus1=src kw=3 model=2\nNew Capacitor.c bus1=src kvar=[70]\nNew Load.b bus1=src kw=0"
    )
    with compile_circuit(path) as circuit:
        assert circuit.get_column("load", "kW") == [3, 0]
        assert circuit.get_column("load", "model") == [2, 1]
        assert circuit.get_column("capacitor", "kvar") == [70]


@pytest.mark.parametrize(
    "commands",
    [
        "New Line.a Units=km repair = 4 ! units=mi",
        "New Line.a un=km, repair=(4)",
        "New Line.a 2 km 4",
        "New Line.a length=2\n~ units=km\nmore repair=4\nNew Load.b kw=1\nNew Load.c kw=1\n~ repair=9",
    ],
)
def test_parses_plain_and_quoted_assignments(tmp_path, commands):
    (path := tmp_path / "a.dss").write_text(commands)
    assignments = read_assignments(path, {"line": ("length", "units", "repair")})
    assert assignments == {"line.a": {"units": "km", "repair": "4"}}


def test_keeps_line_order_among_single_and_irregular_lines(script):
    properties = [
        "x1=1 units=km",
        "x1=0 units=km",
        "x1=1 units=m",
        "x1=1 units=km enabled=no",
        "x1=2 units=km",
    ]
    commands = [
        f"New Line.l{index} bus1=src bus2=b{index % 3} length={index + 1} r1=1 {text} faultrate=2 pctperm=50"
        for index, text in enumerate(properties)
    ]
    net = read_grid(script("\n".join(commands)))
    assert net.line.name.tolist() == ["l0", "l1", "l2", "l4", "l3"]
    assert net.line.circuit.tolist() == ["1", "1", "1", "2", "2"]
    assert net.line.length_km.tolist() == approx([1, 2, 0.003, 5, 4])
    assert net.failure_data.query("element == 'line'").failure_rate_per_year.tolist() == approx(
        [1, 2, 3, 5, 4]
    )

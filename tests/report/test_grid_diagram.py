import math
from itertools import combinations

import pandas as pd
import pytest

from gridrel.report.drawing.grid import GridOverlay, draw_grid
from gridrel.report.drawing.grid.layout import WIDTH, compute_grid_layout
from gridrel.report.drawing.grid.switching import StageState, draw_stage, draw_zones
from gridrel.report.drawing.grid.symbols import Switch, locate_switches, locate_windings
from gridrel.report.drawing.shapes import Text

BREAKER_SIZE = 10
HV_COORDINATES = {"none": None, "apart": (-3, 0), "coincident": (0, 0), "metres_apart": (0.01, 0)}


def create_layout(coordinates, branches):
    """Return the layout of buses with `coordinates` by name, and `branches` with their buses by key."""
    rows = [
        (bus, name, *(point or (math.nan, math.nan))) for bus, (name, point) in enumerate(coordinates.items())
    ]
    components = [(key, key.split(":")[0], " ".join(map(str, buses))) for key, buses in branches.items()]
    return compute_grid_layout(
        pd.DataFrame(rows, columns=["bus", "name", "x", "y"]),
        pd.DataFrame(
            [*components, ("ext_grid:0", "ext_grid", "0")], columns=["component", "element", "buses"]
        ),
    )


def create_substation(hv_point, transformer_count=2, winding_count=2):
    """Return the layout of parallel transformers with two feeders, and a breaker at each transformer end."""
    coordinates = {"HV": hv_point, "MV": (0, 0), "Mill": (4, 1), "Village": (4, -1)}
    if winding_count == 3:
        coordinates["Tertiary"] = (0, 0)
    table, ends = ("trafo", [0, 1]) if winding_count == 2 else ("trafo3w", [0, 1, 4])
    transformers = {f"{table}:{index}": ends for index in range(transformer_count)}
    layout = create_layout(
        coordinates if hv_point else dict.fromkeys(coordinates),
        transformers | {"line:0": [1, 2], "line:1": [1, 3]},
    )
    breakers = [Switch(f"{key}@{bus}", key, bus, "breaker", False) for key in transformers for bus in ends]
    return layout, locate_switches(layout, breakers)


def list_texts(drawing):
    texts = [shape.text for shape in drawing.shapes if isinstance(shape, Text)]
    return texts + [text for _, part in drawing.parts for text in list_texts(part)]


@pytest.mark.parametrize("hv_point", HV_COORDINATES.values(), ids=HV_COORDINATES)
@pytest.mark.parametrize(("transformer_count", "winding_count"), [(1, 2), (2, 2), (4, 2), (2, 3)])
def test_substation_symbols_do_not_overlap(hv_point, transformer_count, winding_count):
    layout, breakers = create_substation(hv_point, transformer_count, winding_count)
    windings = list(locate_windings(layout))
    assert len(windings) == len(breakers) == transformer_count * winding_count
    circles = [(index // winding_count, *winding) for index, winding in enumerate(windings)]
    circles += [(marker.switch.name, marker.point, BREAKER_SIZE / 2) for marker in breakers]
    circles += [(f"bus:{bus}", point, 3.5) for bus, point in layout.buses.items()]
    for (key, center, radius), (other_key, other_center, other_radius) in combinations(circles, 2):
        assert key == other_key or math.dist(center, other_center) > radius + other_radius, (key, other_key)
    assert all(0 < x < WIDTH and 0 < y < layout.height for _, (x, y), _ in circles)


def test_separates_transformer_bays_with_one_coordinate():
    coordinates = dict.fromkeys(["HV", "MV", "T1 HV", "T1 MV", "T2 HV", "T2 MV"], (0, 0)) | {"Mill": (4, 1)}
    switches = {"switch:0": [0, 2], "switch:1": [3, 1], "switch:2": [0, 4], "switch:3": [5, 1]}
    layout = create_layout(coordinates, switches | {"trafo:0": [2, 3], "trafo:1": [4, 5], "line:0": [1, 6]})
    assert min(math.dist(*pair) for pair in combinations(layout.buses.values(), 2)) > 4 * BREAKER_SIZE


@pytest.mark.parametrize("hv_point", HV_COORDINATES.values(), ids=HV_COORDINATES)
def test_diagrams_name_buses_without_load(hv_point):
    layout, breakers = create_substation(hv_point)
    loads = {2: "Saw", 3: "Houses"}
    overview = draw_grid("", layout, GridOverlay({2: 0.1, 3: 0.2}, (), (), (), loads, switches=breakers))
    stage = draw_stage("", layout, breakers, StageState((), (), (), (), ()), loads, {})
    assert set(list_texts(overview)) >= {"HV", "MV", "Saw", "Houses", "Transformer"}
    assert set(list_texts(stage)) >= {"HV", "MV", "Saw", "Houses"}
    assert set(list_texts(draw_zones("", layout, breakers, {}, {}))) >= {"HV", "MV", "Mill", "Village"}


def test_long_feeder_names_only_substation_and_end():
    lines = {f"line:{bus}": [bus, bus + 1] for bus in range(1, 49)}
    layout = create_layout({f"N{bus}": (bus, bus % 2) for bus in range(50)}, {"trafo:0": [0, 1]} | lines)
    assert set(layout.bus_names.values()) == {"N0", "N1", "N49"}


def test_surrounding_buses_clear_substation():
    ring = {f"N{index}": (0.3 * math.cos(index), 0.3 * math.sin(index)) for index in range(6)}
    lines = {f"line:{bus}": [1, bus] for bus in range(2, 10)}
    coordinates = {"HV": (0, 0), "MV": (0, 0), "South": (-9, -9), "North": (9, 9)} | ring
    layout = create_layout(coordinates, {"trafo:0": [0, 1], "trafo:1": [0, 1]} | lines)
    distances = {bus: math.dist(point, layout.buses[1]) for bus, point in layout.buses.items() if bus != 1}
    assert min(distances, key=distances.get) == 0

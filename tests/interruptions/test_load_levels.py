"""Load levels of many distinct series, against calculations on the whole matrix."""

import numpy as np
import pytest

from gridrel.grid.response import load_levels, shape_table
from gridrel.grid.response.load_levels import PowerSeries
from gridrel.grid.response.shape_table import ShapeTable
from tests.tolerance import approx

VALUES = np.random.default_rng(0).uniform(-1, 3, (7, 40)).astype(np.float32)
SCALE = np.arange(1.0, 8.0)
POWER_MW = VALUES * SCALE[:, None]


@pytest.fixture
def series(monkeypatch):
    monkeypatch.setattr(shape_table, "_BLOCK_VALUES", 100)
    return PowerSeries(ShapeTable(list(VALUES)), np.arange(7), SCALE, [], 1.0, np.arange(7) % 3 - 1)


def test_calculates_statistics_across_blocks(series):
    for level in (series.root, *series.root.children):
        power_mw = POWER_MW[:, level.steps]
        assert level.mean.load_mw == approx(power_mw.mean(axis=1), rel=1e-13)
        assert level.demand_mw == approx(power_mw.clip(min=0).mean(axis=1), rel=1e-13)
        expected = power_mw.max(axis=1)
        for members in ([1, 4], [2, 5]):
            expected[members] = power_mw[members, power_mw[members].sum(axis=0).argmax()]
        assert level.stress_points[1].load_mw == approx(expected, rel=1e-13)


def test_splits_along_shapes_with_largest_range(series, monkeypatch):
    monkeypatch.setattr(load_levels, "_MAX_SPLIT_SHAPES", 1)
    dominant = POWER_MW[np.ptp(POWER_MW, axis=1).argmax()]
    assert series.root.children[0].steps.tolist() == np.flatnonzero(dominant > dominant.mean()).tolist()

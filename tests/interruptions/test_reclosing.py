"""MAIFI, which counts reclosing operations, and MAIFI_E, which counts events."""

import pandapower as pp
import pytest

from gridrel import InputError, run_interruption_study
from tests.interruptions.grids import build_line_failures, build_line_net
from tests.tolerance import approx


def build_feeder():
    """Build 0-1-2-3 with a breaker of 1 attempt, a recloser of 3, and a fuse."""
    switches = [(0, "l", 0, "CB", True), (1, "l", 1, "CB", True), (2, "l", 2, "fuse", True)]
    net = build_line_net([(0, 1), (1, 2), (2, 3)], switches)
    net.switch["reclose_attempts"], net.switch["reclose_hours"] = [1, 3, 3], [0.001, 0.001, 1]
    return net


def run_study(net):
    return run_interruption_study(net, failures=build_line_failures(0.1, 4, temporary_rate_per_year=1))


def test_maifi_adds_operations_before_lockout():
    study = run_study(build_feeder())
    assert study.loads["momentary_per_year"].tolist() == approx([1, 2, 2])
    assert study.loads["momentary_operations_per_year"].tolist() == approx([1.1, 2.4, 2.4])
    for key, expected in {"maifi_e": 5 / 3, "maifi": 5.9 / 3}.items():
        sums = [table[key].sum() for table in (study.components, study.zones, study.feeders)]
        assert [study.system[key], *sums] == approx([expected] * 4)
    assert "momentary openings per customer" in study._repr_html_()


def test_backup_breaker_recloses_past_stuck_recloser():
    net = build_feeder()
    net.switch["fail_probability"] = [0, 0.2, 0]
    loads = run_study(net).loads
    operations = loads["momentary_operations_per_year"] - loads["momentary_per_year"]
    assert operations.tolist() == approx([0.1 + 0.02, 0.1 + 0.02 + 0.08 * 3, 0.1 + 0.02 + 0.08 * 3])


def test_island_prevents_reclosing_operations():
    net = build_feeder()
    pp.create_gen(net, 2, 5.0, start_probability=0.75)
    loads = run_study(net).loads
    operations = loads["momentary_operations_per_year"] - loads["momentary_per_year"]
    assert operations.tolist() == approx([0.1, 0.025 + 0.3, 0.025 + 0.3])


@pytest.mark.parametrize("value", [1.5, 11])
def test_rejects_invalid_reclose_attempts(value):
    net = build_feeder()
    net.switch["reclose_attempts"] = value
    with pytest.raises(InputError, match=f"reclose_attempts is {value}. It must be a whole number"):
        run_study(net)

"""Default results on public grids: their plausibility, and their agreement with the contingency check."""

import pandas as pd
import pytest

from gridrel import run_interruption_study, run_study
from tests.tolerance import approx

pytestmark = pytest.mark.slow

# The 94 km IEEE 34 feeder has no disconnector, and is left out.
FILES = [
    "cgmes/micro-grid-t2.zip",
    "cgmes/mini-grid.zip",
    "cgmes/small-grid-hvdc.zip",
    "opendss/13Bus/IEEE13Nodeckt.dss",
    "opendss/123Bus/IEEE123Master.dss",
    "opendss/ckt5/Master_ckt5.dss",
    "psse/ieee300.raw",
    "psse/rts96.raw",
    "psse/south-carolina-500.raw",
    "xiidm/nordic32.xiidm",
]


@pytest.mark.parametrize("name", FILES)
def test_default_saidi_is_below_24_hours(reference, name):
    study = run_interruption_study(reference / "public-grids" / name)
    assert 0 < study.system["saidi"] < 24
    assert not {"outages_without_solution", "overloads_unchecked"} & {item.code for item in study.warnings}


@pytest.mark.parametrize("grid", ["ieee-rts", "case118"])
def test_energy_matches_contingency_check_with_perfect_units(grid):
    failures = pd.DataFrame({"element": ["ext_grid", "gen", "sgen"], "failure_rate_per_year": 0.0})
    check = run_study(grid, failures=failures, check="contingency", ranking=False, effort=0.1)
    study = run_interruption_study(grid, failures=failures)
    assert study.system["energy_not_supplied_mwh"] == approx(check.system["eens_mwh"], rel=0.1)

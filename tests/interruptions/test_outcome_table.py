"""The outcome table sums to the accumulated metrics."""

import pytest

import gridrel
from gridrel.grid.response.outcome_table import build_outcome_table
from gridrel.grid.response.solver.accumulator import Metric
from tests.tolerance import approx


@pytest.mark.parametrize("options", [{}, {"protection": "main-1-main-2"}, {"load_profile": [0.5, 1, 4]}])
def test_rows_sum_to_accumulator(options):
    study = gridrel.run_interruption_study("rbts-bus2", order=1, **options)
    table, accumulator = build_outcome_table(study.model, study._evaluation), study._evaluation.accumulator
    rows = table.rows
    hours = rows.rate_per_year * rows.duration_hours
    assert table.sum_by_load(hours) == approx(accumulator.loads[:, Metric.HOURS])
    assert hours[table.find_load_rows(3)].sum() == approx(accumulator.loads[3, Metric.HOURS])
    energy = hours * rows.power_fraction @ table.sum_by_row(table.demand_mw)
    assert energy == approx(accumulator.loads[:, Metric.ENERGY_MWH].sum())

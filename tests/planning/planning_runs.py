"""Planning runs on candidates that are created in code."""

from gridrel._core.workers import Workers
from gridrel.grid.planning.candidates import expand_candidates
from gridrel.grid.planning.options import PlanOptions
from gridrel.grid.planning.run import run_planning
from gridrel.io.grid_data.inputs import read_grid_case


def read_case(net, failures, **tables):
    return read_grid_case(net, analysis="interruptions", failures=failures, **tables)


def run_plan(case, rows, **options):
    options = PlanOptions(**options)
    with Workers(1, None) as workers:
        return run_planning(case, expand_candidates(case, options, rows), options, workers)


def get_years(plan):
    return dict(zip(plan.projects["name"], plan.projects["year"], strict=True))

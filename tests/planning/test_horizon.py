"""Growth, ageing, lifetimes, budgets by year and robustness, against closed forms."""

import math
from statistics import NormalDist

import pandas as pd
import pytest

from gridrel.grid.candidate import Candidate
from tests.planning.planning_runs import get_years, read_case, run_plan
from tests.planning.two_feeders import FAILURES, create_two_feeders
from tests.tolerance import approx

OPTIONS = {"value_of_lost_load_per_mwh": 1000, "transfer": "none", "horizon_years": 10, "discount": 0.1}
# It spares load 1 the 0.5 hours a year of the second line, which is worth 500 a year.
FUSE = Candidate("fuse", "fuse", element="line", row=1, bus=1)


@pytest.fixture(scope="module")
def case():
    return read_case(create_two_feeders(), FAILURES)


def sum_discounted(values_by_year):
    return sum(value / 1.1**year for year, value in values_by_year)


def test_growth_defers_project_until_it_pays(case):
    plan = run_plan(case, [FUSE._replace(cost=4000, life_years=20, yearly_cost=150)], growth=0.05, **OPTIONS)
    yearly_cost = 150 + 4000 / sum_discounted((year, 1) for year in range(20))
    assert 500 * 1.05**2 < yearly_cost < 500 * 1.05**3 and get_years(plan) == {"fuse": 3} and plan.optimal
    expected = sum_discounted((year, 500 * 1.05**year - yearly_cost) for year in range(3, 10))
    assert plan.net_present_value == approx(expected) == plan.projects.at[0, "net_present_value"]
    assert [row["planned_cost"] for row in plan.years[2:4]] == approx([2500 * 1.05**2, 2000 * 1.05**3])


def test_omits_project_that_does_not_pay(case):
    cost = 1.001 * sum_discounted((year, 500) for year in range(10))
    plan = run_plan(case, [FUSE._replace(cost=cost)], budget=2 * cost, **OPTIONS)
    assert plan.projects.empty and plan.net_present_value == 0 and plan.optimal


def test_renews_ageing_line_in_best_year():
    ageing = {"element": "line", "index": 2, "weibull_shape": 4, "weibull_scale_years": 10, "age_years": 5}
    case = read_case(
        create_two_feeders(), pd.concat([FAILURES, pd.DataFrame([ageing | {"repair_hours": 5}])])
    )
    plan = run_plan(case, [Candidate("new", "renewal", 12_000, element="line", row=2)], **OPTIONS)

    def calculate_value(start):
        savings = ((year, 2000 * ((5 + year) ** 3 - (year - start) ** 3) / 1000) for year in range(start, 10))
        return sum_discounted(savings) - 12_000 / 1.1**start

    best_year = max(range(10), key=calculate_value)
    assert 0 < best_year < 9 and get_years(plan) == {"new": best_year} and plan.optimal
    assert plan.net_present_value == approx(calculate_value(best_year))


def test_yearly_budget_keeps_requirements_in_order(case):
    renewal = Candidate("renewal", "renewal", 100, element="line", row=2, failure_rate_factor=0.9)
    rows = [FUSE._replace(cost=100, requires=("renewal",)), renewal]
    assert get_years(run_plan(case, rows, yearly_budget=150, **OPTIONS)) == {"renewal": 0, "fuse": 1}


def test_meets_target_just_in_time(case):
    plan = run_plan(case, [FUSE._replace(cost=100)], objective="energy", target=3.15, growth=0.05, **OPTIONS)
    assert 2.5 * 1.05**4 < 3.15 < 2.5 * 1.05**5 and get_years(plan) == {"fuse": 5} and plan.target_met


def test_probability_of_paying_is_lognormal():
    case = read_case(create_two_feeders(), FAILURES.assign(error_factor=[3, *[math.nan] * 4]))
    plan = run_plan(case, [FUSE._replace(cost=2000)], value_of_lost_load_error_factor=2, **OPTIONS)
    normal, benefit = NormalDist(), sum_discounted((year, 500) for year in range(10))
    sigma = math.hypot(math.log(3), math.log(2)) / normal.inv_cdf(0.95)
    expected, project = normal.cdf(math.log(benefit / 2000) / sigma), plan.projects.iloc[0]
    assert project["probability_pays"] == approx(expected, abs=0.015) == plan.robustness["probability_pays"]
    assert project["payback_years"] == approx(4) and project["yearly_benefit"] == approx(500)


def test_plan_share_separates_replaceable_projects(case):
    renewal = Candidate("renewal", "renewal", 1, element="line", row=2, failure_rate_factor=0.5)
    rows = [FUSE._replace(cost=1), FUSE._replace(name="recloser", kind="recloser", cost=1), renewal]
    shares = run_plan(case, rows, **OPTIONS).projects.set_index("kind")["plan_share"]
    assert shares["renewal"] == 1 and shares.drop("renewal").tolist() == [0.5]

"""An investment plan in Chromium, with candidates that clicks on the grid add."""

import pandapower as pp
import pytest
from playwright.sync_api import expect

from tests.planning.two_feeders import create_two_feeders
from tests.workbench.screen import SOLVE_TIMEOUT

pytestmark = pytest.mark.slow


def test_clicks_add_candidates_and_plan_builds_them(screen, tmp_path):
    page = screen.page
    pp.to_json(create_two_feeders(), str(tmp_path / "feeders.json"))
    with page.expect_file_chooser() as chooser:
        page.locator(".cards button", has_text="Grid study").click()
    chooser.value.set_files(tmp_path / "feeders.json")
    page.locator(".line-end").first.wait_for(**SOLVE_TIMEOUT)
    page.get_by_label("Analysis", exact=True).select_option(label="Investment plan")

    screen.click(page.locator(".line-end[data-component='line:1'][data-bus='2']"))
    screen.choose("Remote switch at this end")
    screen.submit_dialog("700")
    screen.click(page.locator("[data-component='bus:3']").first)
    screen.choose("Tie, line or transformer from here…")
    screen.click(page.locator("[data-component='bus:2']").first)
    screen.choose("Tie from bus:3")
    screen.submit_dialog("2000")
    screen.submit_dialog("0.1")

    projects = screen.run()["projects"]
    assert {row["name"]: row["cost"] for row in projects} == {"remote:line:1@2": 700, "tie:bus:2@3": 2000}
    screen.result.locator("[data-table=projects] tr[data-elements]", has_text="remote switch").click()
    expect(page.locator(".edge.lit")).to_have_attribute("data-component", "line:1")

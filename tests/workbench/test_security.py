"""An N-1 security analysis in Chromium."""

import pytest

pytestmark = pytest.mark.slow


def test_run_has_verdict_as_headline(screen):
    screen.open_case("rbts")
    screen.page.get_by_label("Analysis", exact=True).select_option(label="N-1 security")
    screen.page.get_by_label("Flow", exact=True).select_option("dc")
    document = screen.run()
    run = next(run for run in screen.server.api("GET", "runs") if run["analysis"] == "n-1")
    assert document["secure"] is False  # Bus 6 has a single line.
    assert f"Insecure outages: {document['system']['insecure_count']}" in run["summary"]["headline"]

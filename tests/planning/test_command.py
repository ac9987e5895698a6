"""`gridrel plan`: its JSON, its summary and its report."""

import pandapower as pp
import pandas as pd
import pytest

from gridrel.io import read_result
from tests.planning.two_feeders import FAILURES, create_two_feeders
from tests.tolerance import approx

# The fuse saves 0.5 h a year of 1 MW. The renewal saves as much as that again, but costs far more.
CANDIDATES = """name,kind,cost,index,failure_rate_factor
<b>fuse</b>,fuse,1000,1,
renewal,renewal,900000,2,0
unpriced,disconnector,,0,
"""


@pytest.fixture
def arguments(tmp_path):
    pp.to_json(create_two_feeders(), str(tmp_path / "grid.json"))
    FAILURES.to_csv(tmp_path / "failures.csv", index=False)
    (tmp_path / "candidates.csv").write_text(CANDIDATES)
    tables = ("--failures", tmp_path / "failures.csv", "--candidates", tmp_path / "candidates.csv")
    return "plan", tmp_path / "grid.json", *tables, "--order", 1


def test_json_has_plan_and_reads_back(cli, arguments):
    document = cli(
        *arguments, "--value-of-lost-load", 1000, "--discount", "0%", "--horizon", 10, "--json"
    ).json
    assert [(row["name"], row["year"], row["cost"]) for row in document["projects"]] == [
        ("<b>fuse</b>", 0, 1000)
    ]
    assert (document["baseline"]["saidi"], document["planned"]["saidi"]) == approx((2.5 / 3, 2 / 3))
    assert document["net_present_value"] == approx(10 * 500 - 1000)
    assert document["optimal"] is True
    assert "candidates_without_cost" in [warning["code"] for warning in document["warning_details"]]
    assert read_result(document).projects["name"].tolist() == ["<b>fuse</b>"]


@pytest.mark.slow
def test_report_leads_with_plan_and_escapes_names(cli, arguments, tmp_path):
    run = cli(*arguments, "--objective", "saidi", "--budget", 5000, "--out", directory := tmp_path / "report")
    assert "0.8333 → 0.6667" in run.stdout and "fuse on line 1-2 “second” at bus 1" in run.stdout
    assert "proven optimal among 2 candidates" in run.stdout
    assert "<b>fuse" not in (directory / "report.html").read_text(encoding="utf-8")
    assert {"grid.svg", "frontier.svg"} <= {path.name for path in (directory / "diagrams").iterdir()}
    assert pd.read_excel(directory / "report.xlsx", "projects")["cost"].tolist() == [1000]


@pytest.mark.slow
def test_table_without_costs_is_refused(cli, arguments, tmp_path):
    (tmp_path / "candidates.csv").write_text("kind\nfuse\n")
    run = cli(*arguments)
    assert run.status == 2 and "No candidate has a cost" in run.stderr

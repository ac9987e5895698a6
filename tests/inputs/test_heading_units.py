"""Units in headings, and the hints for headings that are refused."""

import re

import openpyxl
import pytest

from gridrel import InputError
from gridrel.faulttree import analyze_fault_tree
from gridrel.io import read_fault_tree
from gridrel.io.grid_data import candidates, conditions, failures, switching
from gridrel.io.grid_data.outage_columns import OUTAGE_COLUMNS
from gridrel.io.read_context import open_read_context
from gridrel.io.tables import read_table
from gridrel.io.trees.table import COLUMNS as TREE_COLUMNS
from tests.inputs.helpers import capture_input_error
from tests.tolerance import approx

# For each table: its columns, and a header and a row with the required ones.
TABLES = {
    "failures": ((*failures.FAILURE_COLUMNS, *OUTAGE_COLUMNS), "element", "line"),
    "foreign failures": ((*failures.FAILURE_COLUMNS, *OUTAGE_COLUMNS), "name,cost", "L1,1"),
    "ccf": (failures.CCF_COLUMNS, "group,members", "a,line:1"),
    "switches": (switching.SWITCH_COLUMNS, "name", "S1"),
    "customers": (switching.CUSTOMER_COLUMNS, "name", "A"),
    "damage costs": (switching.DAMAGE_COLUMNS, "duration_hours", "1"),
    "damage durations": (switching.DAMAGE_COLUMNS, "cost_per_kw", "1"),
    "candidates": (candidates.CANDIDATE_COLUMNS, "kind", "remote"),
    "maintenance": (conditions.MAINTENANCE_COLUMNS, "element", "gen"),
    "weather": (conditions.WEATHER_COLUMNS, "region", "north"),
    "derating": (conditions.DERATING_COLUMNS, "element,probability", "gen,0.1"),
    "tree": (TREE_COLUMNS, "name", "A"),
}


@pytest.fixture
def read_cell(write):
    """Return a function that reads a table with one more column, and gives its row and its warnings."""

    def read_row(table, heading, cell, mapping=None):
        columns, header, row = TABLES[table]
        path = write(f"{header},{heading}\n{row},{cell}\n")
        with open_read_context(columns=mapping) as job:
            return read_table(path, columns, name=table).iloc[0], job.warnings

    return read_row


@pytest.mark.parametrize(
    ("table", "heading", "cell", "column", "expected"),
    [
        ("failures", "Probability (%)", 0.5, "probability", 0.005),
        ("failures", "Probability (%)", "0.5 %", "probability", 0.005),
        ("failures", "Unavailability [ppm]", 50, "probability", 5e-5),
        ("failures", "Probability (×10⁻³)", 2, "probability", 0.002),
        ("failures", "repair_days", 2, "repair_hours", 48),
        ("failures", "RepairMinutes", 90, "repair_hours", 1.5),
        ("failures", "Repair time in min.", 90, "repair_hours", 1.5),
        ("failures", "MTBF (years)", 2, "mttf_hours", 17520),
        ("failures", "Failure rate (1/h)", 1e-4, "failure_rate_per_year", 0.876),
        ("failures", "Failure rate (FIT)", 1000, "failure_rate_per_year", 0.00876),
        ("failures", "Failure rate (per 10^6 h)", 100, "failure_rate_per_year", 0.876),
        ("failures", "λ (yr⁻¹)", 0.3, "failure_rate_per_year", 0.3),
        ("failures", "Failure rate (f/km/yr)", 0.3, "failure_rate_per_km_year", 0.3),
        ("failures", "Failures per 100 km and year", 3, "failure_rate_per_km_year", 0.03),
        ("failures", "Outage rate (per mile-year)", 1.609344, "failure_rate_per_km_year", 1),
        ("failures", "Temporary rate (1/(km·a))", 2, "temporary_rate_per_km_year", 2),
        ("failures", "Failure rate per year (%)", 2, "failure_rate_per_year", 0.02),
        ("failures", "Failure rate per year (1/a)", 2, "failure_rate_per_year", 2),
        ("failures", "Failure rate per hour (x 1e-6)", 100, "failure_rate_per_year", 0.876),
        ("damage costs", "Cost per kW (k$)", 2, "cost_per_kw", 2000),
        ("ccf", "Beta (%)", 10, "beta", 0.1),
        ("switches", "Switching time (h)", 0.5, "switching_hours", 0.5),
        ("switches", "Switching time (min)", 30, "switching_hours", 0.5),
        ("switches", "Reclose time [s]", 36, "reclose_hours", 0.01),
        ("switches", "Fail probability %", 5, "fail_probability", 0.05),
        ("customers", "Customers (thousands)", 1.5, "customers", 1500),
        ("damage costs", "Cost (€/MW)", 5000, "cost_per_kw", 5),
        ("damage durations", "Duration (min)", 20, "duration_hours", 1 / 3),
        ("candidates", "Cost (k$)", 12, "cost", 12000),
        ("maintenance", "Duration (days)", 2, "duration_hours", 48),
        ("weather", "Normal duration (days)", 10, "normal_hours", 240),
        ("weather", "Share in adverse (%)", 40, "share_in_adverse", 0.4),
        ("derating", "Available (kW)", 500, "available_mw", 0.5),
        ("tree", "Failure rate (1/yr)", 8.76, "rate_per_hour", 1e-3),
        ("tree", "Test interval (months)", 6, "test_interval_hours", 4380),
    ],
)
def test_converts_heading_unit(read_cell, table, heading, cell, column, expected):
    row, warnings = read_cell(table, heading, cell)
    assert (row[column], warnings) == (approx(expected), [])


@pytest.mark.parametrize(
    ("mapped_name", "heading", "cell", "column", "expected"),
    [
        ("probability", "Probability (%)", 0.5, "probability", 0.005),
        ("probability", "% of time out", 0.5, "probability", 0.005),
        ("probability", "Outage percentage (%)", 0.5, "probability", 0.005),
        ("probability", "Scenario A", 0.5, "probability", 0.5),
        ("repair_hours", "Dauer [Min.]", 30, "repair_hours", 0.5),
        ("repair_hours", "Minutes to restore", 30, "repair_hours", 0.5),
        ("repair_hours", "Min outage", 30, "repair_hours", 30),
        ("repair_minutes", "Dauer", 30, "repair_hours", 0.5),
        ("repair_minutes", "Dauer (min)", 30, "repair_hours", 0.5),
        ("failure_rate_per_year", "Trips per km", 0.1, "failure_rate_per_km_year", 0.1),
        ("failure_rate_per_km_year", "H (1/100km/a)", 2, "failure_rate_per_km_year", 0.02),
    ],
)
def test_converts_unit_of_mapped_heading(read_cell, mapped_name, heading, cell, column, expected):
    assert read_cell("failures", heading, cell, {mapped_name: heading})[0][column] == approx(expected)


@pytest.mark.parametrize(
    ("table", "column", "heading"),
    [
        ("failures", "failure_rate_per_year", "MTBF (h)"),
        ("failures", "repair_hours", "Repair rate (1/h)"),
        ("ccf", "failure_rate_per_year", "Rate (1/km/yr)"),
        ("maintenance", "start_hour", "Start (day)"),
    ],
)
def test_rejects_incompatible_unit_of_mapped_heading(read_cell, table, column, heading):
    assert "cannot be converted" in capture_input_error(read_cell, table, heading, 2, {column: heading})


@pytest.mark.parametrize(
    ("table", "heading", "cell", "column", "expected"),
    [
        ("failures", "Probabilty (%)", 0.5, "probability", 0.005),
        ("failures", "probabilty", 0.5, "probability", 0.5),
        ("failures", "Q (%)", 0.5, "probability", 0.005),
        ("failures", "Mean repair time (min)", 30, "repair_hours", 0.5),
        ("failures", "Time to restore (days)", 2, "repair_hours", 48),
        ("failures", "repair_hours (min)", 30, "repair_hours", 0.5),
        ("failures", "Failur rate (1/100 km/yr)", 2, "failure_rate_per_km_year", 0.02),
        ("failures", "failure_rate_per_year 2024", 2, "failure_rate_per_year", 2),
        ("failures", "MTBF", 1000, "mttf_hours", 1000),
        ("foreign failures", "Unavailability", 0.1, "probability", 0.1),
        ("switches", "Avg switching time (min)", 30, "switching_hours", 0.5),
        ("switches", "Sectionalizing (s)", 1800, "switching_hours", 0.5),
        ("customers", "No. of customers", 12, "customers", 12),
        ("damage costs", "Outage cost (€/MW)", 5000, "cost_per_kw", 5),
        ("tree", "MTTF", 1000, "mttf_hours", 1000),
        ("tree", "Mean repair (min)", 30, "repair_hours", 0.5),
    ],
)
def test_following_hint_gives_correct_value(read_cell, table, heading, cell, column, expected):
    message = capture_input_error(read_cell, table, heading, cell)
    retries = [(name, cell) for name in re.findall(r"rename it to '([^']+)'", message)]
    retries += [(heading, cell, mapping) for mapping in re.findall(r'use columns="([^"]+)"', message)]
    assert retries, message
    for arguments in retries:
        assert read_cell(table, *arguments)[0][column] == approx(expected)
    row, warnings = read_cell(table, f"{column},note {heading}", f"{expected},{cell}")
    assert (row[column], warnings) == (expected, [])


@pytest.mark.parametrize(
    ("table", "heading", "expected"),
    [
        ("tree", "Repair rate", "Calculate repair_hours"),
        ("tree", "Repair rate (1/h)", "Calculate repair_hours"),
        ("tree", "Availability (%)", "Calculate probability"),
        ("failures", "Repair time (shifts)", "with values in hours"),
        ("failures", "Failure rate (%)", "with values per year"),
    ],
)
def test_offers_no_renaming_for_other_quantity(read_cell, table, heading, expected):
    message = capture_input_error(read_cell, table, heading, 0.5)
    assert expected in message and "rename" not in message and "columns=" not in message


def test_hint_states_assumed_unit(read_cell):
    assert "its values are per hour, rename it" in capture_input_error(read_cell, "tree", "lambda", 0.5)


def test_range_error_is_in_heading_unit(read_cell):
    assert "must be from 0 to 100" in capture_input_error(read_cell, "failures", "Probability (%)", 150)


def test_reads_unit_row(write):
    table = failures.read_failures(write("element,Failure rate,repair_hours\n-,1/km/a,[min]\nline,0.1,90\n"))
    assert table[["failure_rate_per_km_year", "repair_hours"]].to_numpy().tolist() == [approx([0.1, 1.5])]


def test_unit_row_may_repeat_heading_unit(write):
    table = failures.read_failures(write("element,Probability (%)\n,%\nline,0.7\n"))
    assert table["probability"].tolist() == approx([0.007])
    assert "Keep one unit" in capture_input_error(
        failures.read_failures, write("element,MTTR (h)\n,min\nline,30\n")
    )


def test_scales_excel_percentage_once(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["element", "Probability (%)"], ["line", 0.005], ["bus", 0.5], ["gen", 0.5]):
        workbook.active.append(row)
    workbook.active["B2"].number_format, workbook.active["B4"].number_format = (
        "0.0%",
        '0.0"%"',
    )
    workbook.save(tmp_path / "failures.xlsx")
    assert failures.read_failures(tmp_path / "failures.xlsx")["probability"].tolist() == approx([0.005] * 3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "name,type,inputs,rate_per_year,repair_minutes\ntop,or,A;B,,\nA,basic,,0.01,60\nB,basic,,0.01,60",
            1 - (8760 / 8760.01) ** 2,
        ),
        ("name,type,inputs,MTTF (h),MTTR (h)\ntop,or,A,,\nA,basic,,99,1", 0.01),
        ("name,type,inputs,probability\ntop,and,A;B,NA\nA,basic,NA,0.5\nB,basic,NA,0.2", 0.1),
        ("name,type,inputs,probability\ntop,or,NA,\nNA,basic,,0.5", 0.5),
    ],
)
def test_fault_tree_table_probability(write, text, expected):
    result = analyze_fault_tree(read_fault_tree(write(text, "tree.csv")))
    assert result.top_events[0].probability == approx(expected, rel=1e-6)


def test_rejects_basic_event_with_missing_probability(write):
    path = write("name,type,inputs,probability\ntop,or,A;B,NA\nA,basic,NA,0.5\nB,basic,NA,NA", "tree.csv")
    with pytest.raises(InputError, match="row 4: probability is 'NA'"):
        analyze_fault_tree(read_fault_tree(path))


def test_rejects_case_variants_of_damage_sector(write):
    table = write("sector,duration_hours,cost_per_kw\nfarm,1,2\nfarm.,4,9\n")
    assert "row 3: the sector 'farm.' is also spelled 'farm'" in capture_input_error(
        switching.read_damage, table
    )


@pytest.mark.parametrize(
    ("heading", "column"), [("Repair rate", "repair_hours"), ("Availability", "probability")]
)
def test_failure_table_rejects_related_quantity(read_cell, heading, column):
    assert f"Calculate {column}" in capture_input_error(read_cell, "failures", heading, 0.5)

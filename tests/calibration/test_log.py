"""Outage logs without a grid: the IEEE 1366 indices, file layouts and input errors."""

import io

import numpy as np
import pandas as pd
import pytest

import gridrel
from tests.calibration.test_statistics import read_expected
from tests.tolerance import approx

# SAIFI is 450 / 1000, and SAIDI is (200 * 1 + 100 * 3.5 + 150 * 2) / 1000 hours.
LOG = """event,start,end,customers,cause,planned,feeder
1,2024-03-14 10:00,2024-03-14 11:00,200,tree,no,North
1,2024-03-14 10:00,2024-03-14 13:30,100,tree,no,North
2,2024-06-01 23:00,2024-06-02 01:00,150,cable,no,South
3,2024-07-20 08:00,2024-07-20 12:00,50,work,yes,South
4,2024-09-25 08:00,2024-09-25 08:05,400,bird,no,North
"""


@pytest.fixture
def calibrate(tmp_path):
    def calibrate_text(text, **options):
        (path := tmp_path / "log.csv").write_text(text)
        return gridrel.calibrate_failure_data(path, **{"customers": 1000} | options)

    return calibrate_text


def test_feeder_indices_match_reference(reference):
    directory = reference / "ieee1366"
    options = {"customers": 2000, "connected_kva": 4000, "distinct_customers": 1800}
    observed = gridrel.calibrate_failure_data(directory / "interruptions.csv", **options).observed
    for key, value in read_expected(directory)["feeder"].items():
        assert observed[key.removesuffix("_min")] * (60 if key.endswith("_min") else 1) == approx(
            float(value), rel=1e-8
        )


def test_major_event_days_match_reference(reference):
    directory = reference / "ieee1366"
    expected, days = read_expected(directory)["major-event-days"], pd.read_csv(directory / "daily_saidi.csv")
    log = pd.DataFrame({"start": days["date"], "customer_minutes": days["saidi_min"] * 1000})
    result = gridrel.calibrate_failure_data(log, customers=1000)
    assert str(result.period) == "1993-12-01 to 1994-01-31"
    assert result.observed["major_event_threshold_minutes"] == approx(float(expected["t_med_min"]), rel=1e-8)
    assert result.observed["major_event_days"] == [expected["major_event_days"]]
    january = result.observed["years"].iloc[1]
    assert january["saidi"] * 60 == approx(float(expected["january_saidi_min"]), rel=1e-8)
    assert january["saidi_without_major_events"] * 60 == approx(
        float(expected["january_saidi_without_med_min"]), rel=1e-8
    )
    assert result.to_dict()["observed"]["saifi"] is None


@pytest.mark.parametrize("case", ["momentary-year", "momentary-single"])
def test_momentary_indices_match_reference(reference, case):
    directory = reference / "ieee1366"
    devices = pd.read_csv(directory / "momentary.csv").query("case == @case")
    events = devices.loc[devices.index.repeat(devices["event_count"])]
    log = events[["customers"]].assign(
        operations=events["operation_count"] / events["event_count"],
        start=pd.date_range("1994-01-05", periods=len(events), freq="30D"),
        duration_minutes=0.5,
    )
    observed = gridrel.calibrate_failure_data(log, customers=2000).observed
    for key, value in read_expected(directory)[case].items():
        assert observed[key] == approx(float(value), rel=1e-8)


@pytest.mark.parametrize("date_columns", [[], ["start", "end"]])
def test_reads_parquet_log(tmp_path, date_columns):
    pd.read_csv(io.StringIO(LOG), parse_dates=date_columns).to_parquet(path := tmp_path / "log.parquet")
    observed = gridrel.calibrate_failure_data(
        path, customers=1000, from_date="2024-01-01", to_date="2024-12-31"
    ).observed
    assert (observed["saifi"], observed["saidi"]) == approx((0.45, 0.85))


def test_indices_by_year_feeder_and_cause(calibrate):
    observed = calibrate(LOG, from_date="2023-01-01", to_date="2024-12-31").observed
    expected = {"saifi": 0.225, "saidi": 0.425, "caidi": 0.85 / 0.45, "maifi": 0.2, "planned_saidi": 0.1}
    assert {key: observed[key] for key in expected} == approx(expected)
    assert observed["years"][["year", "saifi"]].to_numpy().tolist() == [[2023, 0], [2024, 0.45]]
    assert observed["causes"].set_index("cause")["saidi"].to_dict() == approx({"tree": 0.275, "cable": 0.15})
    assert observed["feeders"].set_index("feeder")["system_saifi"].to_dict() == approx(
        {"North": 0.15, "South": 0.075}
    )


def test_threshold_uses_five_previous_years():
    days = pd.date_range("2015-01-01 12:00", "2022-12-31 12:00")
    minutes = np.random.default_rng(0).lognormal(days.year - 2010, 1.0) / 100
    result = gridrel.calibrate_failure_data(
        pd.DataFrame({"start": days, "customer_minutes": minutes}), customers=10
    )
    history = np.log(minutes[(days.year >= 2017) & (days.year <= 2021)] / 10)
    assert result.observed["major_event_threshold_minutes"] == approx(
        np.exp(history.mean() + 2.5 * history.std(ddof=1))
    )


LAYOUTS = {
    "duration": "start,duration_minutes,customers\n2024-03-14 10:00,110,300\n2024-06-01 23:00,120,150\n",
    "hours": (
        "Start;Duration (h);Customers\n14.03.2024 10:00;1,0;200\n14.03.2024 10:00;3,5;100\n"
        "01.06.2024 23:00;2;150"
    ),
    "clock duration": "start,duration_minutes,customers\n2024-03-14,1:50,300\n2024-06-01,02:00:00,150\n",
    "customer minutes": "start,customers,CMI\n2024-03-14,300,33000\n2024-06-01,150,18000\n",
    "no customers": "start,duration_minutes,customer_minutes\n2024-03-14,110,33000\n2024-06-01,120,18000\n",
    "US times": (
        "start,end,customers\n3/14/2024 9:00 AM,3/14/2024 10:50 AM,300\n6/1/24 11:00 PM,6/2/24 1:00 AM,150\n"
    ),
    "offsets": "start,end,customers\n2024-03-31T01:30+01:00,2024-03-31T04:20+02:00,300\n"
    "2024-06-01T23:00Z,2024-06-02T01:00Z,150\n",
    "split dates": "start date,start time,end date,end time,customers\n"
    "2024-03-14,10:00,2024-03-14,11:50,300\n"
    "2024-06-01,23:00,2024-06-02,01:00,150\n",
    "time slices": "event,start,end,customers\n1,2024-03-14 10:00,2024-03-14 11:00,300\n"
    "1,2024-03-14 11:00,2024-03-14 13:30,100\n2,2024-06-01 23:00,2024-06-02 01:00,150\n",
    "planned cause": "start,duration_minutes,customers,cause\n2024-03-14,110,300,\n2024-06-01,120,150,NA\n"
    "2024-07-01,60,10,Planned work\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_give_equal_indices(calibrate, text):
    observed = calibrate(text).observed
    assert (observed["saifi"], observed["saidi"]) == approx((0.45, 0.85))


def test_excel_log_with_mapped_headings(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    log = pd.read_csv(tmp_path / "log.csv", parse_dates=["start", "end"])
    log.rename(columns={"start": "Beginn", "customers": "Kunden"}).to_excel(
        tmp_path / "log.xlsx", index=False
    )
    result = gridrel.calibrate_failure_data(
        tmp_path / "log.xlsx", customers=1000, columns="start=Beginn,customers=Kunden"
    )
    assert (result.observed["saifi"], result.observed["saidi"]) == approx((0.45, 0.85))


def test_timezone_allows_for_clock_changes(calibrate):
    text = (
        "start,end,customers\n2024-03-31 01:30,2024-03-31 03:30,1000\n"
        "2024-10-27 02:50,2024-10-27 02:20,1000\n"
    )
    assert calibrate(text, timezone="Europe/Oslo").observed["saidi"] == approx(1.5)
    with pytest.raises(gridrel.InputError, match=r"row 3: end .* is before start .* give timezone"):
        calibrate(text)


def test_infers_fiscal_year_period():
    log = pd.DataFrame(
        {"start": pd.date_range("2020-07-03", "2023-06-28", freq="3D"), "customer_minutes": 100.0}
    )
    assert str(gridrel.calibrate_failure_data(log, customers=10).period) == "2020-07-01 to 2023-06-30"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            "5,2024-10-02 10:00,2024-10-01 10:00,5,,,",
            r"end \(2024-10-01 10:00\) is before start .* Correct one",
        ),
        ("2,2024-06-01 23:00,2024-06-02 01:00,150,cable,no,South", "repeats row 4.* Remove one row"),
        (
            "2,2024-11-01 10:00,2024-11-01 11:00,5,,,",
            "event '2' is repeated.* row 4. Give each event its own",
        ),
        (
            "5,2024-10-01 10:00,2024-10-01 11:00,1001,,,",
            "1,001 customers, but only 1,000 are served. Correct",
        ),
        ("1,2024-03-14 10:00,2024-03-14 15:00,701,,,", "1,001 customers, but only 1,000 are served. Correct"),
        ("5,2024-10-01 10:00,,5,,,", "no duration. Give end"),
        ("5,2024-10-01 10:00,2024-10-01 11:00,,,,", "customers is blank"),
        ("5,2024-10-01 10:00,2024-10-01 11:00,-5,,,", "customers is -5"),
        ("5,2024-10-01 25:00,2024-10-01 11:00,5,,,", "start is '2024-10-01 25:00', which is no date"),
        ("5,2024-10-01 10:00,2024-10-01 11:00,5,,maybe,", "planned is 'maybe'"),
    ],
)
def test_errors_name_file_row_and_remedy(calibrate, row, message):
    with pytest.raises(gridrel.InputError, match=rf"log\.csv, row 7: .*{message}"):
        calibrate(f"{LOG}{row}\n")


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, ""),
        ({"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}, "Outages\n\n"),
        ({"sep": "\t", "date_format": "%m/%d/%Y %I:%M:%S %p", "lineterminator": "\r\n"}, ""),
    ],
)
def test_long_log_matches_direct_sums(calibrate, options, title):
    generator, count = np.random.default_rng(0), 3000
    starts = pd.Timestamp("2023-01-01") + pd.to_timedelta(
        np.sort(generator.integers(0, 365 * 86_400, count)), "s"
    )
    log = pd.DataFrame(
        {"start": starts, "end": starts + pd.to_timedelta(generator.integers(10, 500, count), "min")}
    )
    log = log.assign(customer_minutes=generator.uniform(1, 5000, count).round(3), cause="wind, ice")
    text = title + log.to_csv(index=False, **options)
    observed = calibrate(text).observed
    assert observed["saidi"] == approx(log["customer_minutes"].sum() / 60_000, rel=1e-12)
    assert observed["saifi"] == approx(
        (log["customer_minutes"] / (log["end"] - starts).dt.total_seconds()).sum() * 0.06
    )
    log.loc[2500, "end"] = starts[0]
    with pytest.raises(gridrel.InputError, match=f"row {2502 + title.count('\n')}: end"):
        calibrate(title + log.to_csv(index=False, **options))

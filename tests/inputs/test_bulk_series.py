"""Large series tables: the same values, times and errors as from the row-wise reader."""

from contextlib import nullcontext
from threading import Event

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from gridrel._core import progress
from gridrel.io.grid_data.element_profiles import read_profiles
from gridrel.io.grid_data.profile import read_load_profile
from gridrel.io.read_context import open_read_context
from gridrel.io.tables import bulk_series, dates
from tests.inputs.helpers import capture_input_error, create_substation
from tests.tolerance import approx

TIMES = pd.date_range("2026-03-27", periods=600, freq="15min", tz="Europe/Berlin")
FRAME = pd.DataFrame(np.random.default_rng(0).uniform(0, 3, (600, 2)).round(4), TIMES, ["load:0", "PV (kW)"])


@pytest.fixture(autouse=True)
def use_small_blocks(monkeypatch):
    for name, value in {"_MIN_BYTES": 0, "_MIN_VALUES": 0, "_BLOCK_BYTES": 6000}.items():
        monkeypatch.setattr(bulk_series, name, value)


def check_profiles(source, expected_warnings=()):
    with open_read_context(None, None) as context:
        profiles = read_profiles([source], create_substation())
    assert profiles.series["load:0"].values[0] == approx(FRAME["load:0"].to_numpy(), rel=1e-15)
    assert profiles.series["sgen:0"].values[0] == approx(FRAME["PV (kW)"].to_numpy() / 1000, rel=1e-15)
    assert profiles.series["load:0"].values.base is profiles.series["sgen:0"].values.base is not None
    assert profiles.step_hours == 0.25 and (profiles.local_times == TIMES.tz_localize(None)).all()
    assert [warning.code for warning in context.warnings] == list(expected_warnings)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "lineterminator": "\r\n"},
        {"quoting": 1},
    ],
)
def test_reads_csv_dialects(write, options):
    check_profiles(write(FRAME.to_csv(**options)))


def test_skips_irregular_rows_between_blocks(write):
    header, *rows = FRAME.to_csv(index_label="time").splitlines()
    rows[200:200], rows[400:400] = ["", header, "# April"], ["Total March,900.0,900.0"]
    check_profiles(write("\n".join(["Export", header, *rows, "Sum,1,1"])), ["profile_rows_passed_over"] * 2)


@pytest.mark.parametrize(
    ("cell", "expected"), [("", "is blank"), ("inf", "not a number"), ("1,2", "more cells")]
)
def test_locates_invalid_cell(write, cell, expected):
    lines = FRAME.to_csv().splitlines()
    lines[450] = f"{TIMES[449]},{cell},1"
    message = capture_input_error(read_profiles, [write("\n".join(lines))], create_substation())
    assert "row 451" in message and expected in message


def test_reads_frame_and_parquet(write):
    check_profiles(FRAME)
    check_profiles(write(FRAME.to_parquet(), "index.parquet"))
    check_profiles(write(FRAME.reset_index(names="time")[::-1].to_parquet(index=False), "column.parquet"))
    profile = read_load_profile(
        write(FRAME[["load:0"]].set_axis(["factor"], axis=1).to_parquet(), "f.parquet")
    )
    assert profile.step_hours == 0.25 and profile.factors.tolist() == FRAME["load:0"].tolist()


@pytest.mark.parametrize("name", ["large.csv", "large.parquet"])
def test_stores_large_table_in_single_precision(write, monkeypatch, name):
    monkeypatch.setattr(bulk_series, "MAX_DOUBLE_PRECISION_VALUES", 1000)
    frame = FRAME.set_axis(["load:0", "PV (kWh)"], axis=1)
    path = write(frame.to_csv() if name.endswith(".csv") else frame[::-1].to_parquet(), name)
    series = read_profiles([path], create_substation()).series
    assert series["load:0"].values.dtype == np.float32
    assert series["load:0"].values[0] == approx(FRAME["load:0"].to_numpy(), rel=1e-7)
    assert series["sgen:0"].values[0] == approx(FRAME["PV (kW)"].to_numpy() * 4 / 1000, rel=3e-7)


def test_accepts_total_equal_to_rounded_load_series(write, monkeypatch):
    monkeypatch.setattr(bulk_series, "MAX_DOUBLE_PRECISION_VALUES", 1000)
    sources = [write(FRAME.to_csv()), FRAME[["load:0"]].set_axis(["total demand"], axis=1)]
    net = create_substation()
    pp.create_load(net, 30, 1.0, index=1)
    series = read_profiles(sources, net).series
    assert abs(series["load:1"].values).max() < 1e-6


def test_cancels_between_blocks(write):
    cancel, labels = Event(), []

    class Listener:
        def task(self, label, total):
            labels.append(label)
            return nullcontext(lambda steps: label == "Reading series" and cancel.set())

    with progress.listening(Listener(), cancel=cancel), pytest.raises(progress.Cancelled):
        read_profiles([write(FRAME.to_csv())], create_substation())
    assert labels == ["Counting rows", "Reading series"]


def test_rejects_invalid_parquet(write, monkeypatch):
    def read_bytes(data):
        return capture_input_error(read_profiles, [write(data, "a.parquet")], create_substation())

    assert "row 3: load:0 is blank" in read_bytes(pd.DataFrame({"load:0": [1, 2, None]}).to_parquet())
    assert "cannot be read as Parquet" in read_bytes(FRAME.to_parquet()[:-20])
    monkeypatch.setattr(bulk_series, "MAX_VALUES", 1000)
    assert "over the limit" in read_bytes(FRAME.to_parquet())


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%dT%H:%M:%S+01:00", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M"]
)
def test_factorized_dates_equal_dates_parsed_singly(pattern):
    cells = pd.date_range("2026-01-30", periods=600, freq="15min").strftime(pattern).tolist()
    np.testing.assert_equal(list(dates.parse_date_candidates(cells)), list(dates._parse_each_cell(cells)))

import csv
import json
import os

import openpyxl
import pandas as pd
import pytest

from gridrel import InputError
from gridrel.report import spreadsheets, staging
from gridrel.report.output_directory import check_writable, write_report
from tests.report.samples import UNSAFE_NAMES, TableResult, build_sample_result


def read_directory(directory):
    return {
        path.relative_to(directory).as_posix(): path.is_file() and path.read_bytes()
        for path in directory.rglob("*")
    }


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


def test_preserves_number_types(tmp_path):
    write_report(build_sample_result(), tmp_path / "a" / "b")
    out = tmp_path / "a" / "b"
    assert json.loads((out / "result.json").read_text())["loads"][0]["value"] == 1 / 3
    assert read_csv(out / "loads.csv")[1:] == [["a", repr(1 / 3), "1"], ["b", "inf", "2"], ["c", "", "3"]]
    rows = list(openpyxl.load_workbook(out / "report.xlsx")["loads"].values)
    assert rows == [("name", "value", "count"), ("a", 1 / 3, 1), ("b", "inf", 2), ("c", None, 3)]


def test_converts_each_column_type(tmp_path):
    frame = pd.DataFrame(
        {
            "mixed": pd.Series([1, True, 1.0], dtype=object),
            "nullable": pd.array([1, None, 2**60 + 1], "Int64"),
            "large": [0, -1, 2**60 + 1],
            "finite": [-0.0, float("nan"), 0.0],
            "category": pd.Categorical(["a", None, "a"]),
        }
    )
    write_report(TableResult({"loads": frame}), tmp_path)
    large = "1152921504606846977"
    assert read_csv(tmp_path / "loads.csv")[1:] == [
        ["1", "1", "0", "0.0", "a"],
        ["True", "", "-1", "", ""],
        ["1.0", large, large, "0.0", "a"],
    ]
    assert list(openpyxl.load_workbook(tmp_path / "report.xlsx")["loads"].values)[1:] == [
        (1, 1, 0, 0, "a"),
        (True, None, -1, None, None),
        (1, large, large, 0, "a"),
    ]
    assert [list(row.values()) for row in json.loads((tmp_path / "result.json").read_text())["loads"]] == [
        [1, 1, 0, 0, "a"],
        [True, None, -1, None, None],
        [1, int(large), int(large), 0, "a"],
    ]


def test_preserves_names_as_text(tmp_path):
    frame = pd.DataFrame({"=name": [*UNSAFE_NAMES, "bell\a"]})
    write_report(
        TableResult(dict.fromkeys(["names", "NAMES", "nul", *UNSAFE_NAMES], frame)), tmp_path / "out"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len({path.name.casefold() for path in tmp_path.glob("out/*.csv")}) == len(UNSAFE_NAMES) + 3
    cells = openpyxl.load_workbook(tmp_path / "out/report.xlsx")["names"]["A"]
    assert [cell.value for cell in cells] == ["=name", *UNSAFE_NAMES, "bell\\x07"]
    assert {cell.data_type for cell in cells} == {"s"}
    written = [row[0] for row in read_csv(tmp_path / "out/names.csv")]
    assert written[:-1] == ["'=name", *("'=1+1" if name == "=1+1" else name for name in UNSAFE_NAMES)]


def test_long_table_continues_on_next_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheets, "_MAX_SHEET_ROWS", 2)
    write_report(build_sample_result(), tmp_path)
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert [row[0] for name in ("loads", "loads-2") for row in book[name].values] == [
        "name",
        *"ab",
        "name",
        "c",
    ]


def test_removes_stale_files_and_keeps_user_files(tmp_path, caplog):
    (tmp_path / "loads.csv").write_text("mine")
    (tmp_path / "failures.csv").write_text("mine too")
    write_report(build_sample_result("loads", "stale", "annotated"), tmp_path)
    (tmp_path / "annotated.csv").write_text("my notes")
    write_report(build_sample_result("loads", value=0.5), tmp_path)
    tables = {path.name: path.read_text("utf-8-sig") for path in tmp_path.glob("*.csv")}
    assert "a,0.5,1" in tables.pop("loads.gridrel.csv")
    assert tables == {"loads.csv": "mine", "failures.csv": "mine too", "annotated.edited.csv": "my notes"}
    assert "left alone" in caplog.text and "was edited" in caplog.text


def test_ignores_manifest_paths_outside_directory(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine.txt").write_bytes(b"mine")
    manifest = {"format_version": 1, "sha256": {"../mine.txt": staging._calculate_checksum(b"mine")}}
    (tmp_path / "out" / staging.MANIFEST).write_text(json.dumps(manifest))
    write_report(build_sample_result(), tmp_path / "out")
    assert (tmp_path / "mine.txt").read_bytes() == b"mine"


@pytest.mark.parametrize("error", [PermissionError(13, "Permission denied"), KeyboardInterrupt()])
def test_failure_at_any_step_preserves_previous_report(tmp_path, monkeypatch, error):
    staging.replace_files(tmp_path, {"a.csv": b"1", "diagrams/b.svg": b"2", "c.csv": b"3"})
    (tmp_path / "c.csv").write_text("edited")
    before, replace = read_directory(tmp_path), os.replace
    for failing_index in range(7):
        calls = iter(range(100))

        def replace_or_fail(source, target, calls=calls, failing_index=failing_index):
            if next(calls) == failing_index:
                raise error
            replace(source, target)

        monkeypatch.setattr(os, "replace", replace_or_fail)
        with pytest.raises(type(error)):
            staging.replace_files(tmp_path, {"a.csv": b"4", "new/d.svg": b"5"})
        assert read_directory(tmp_path) == before


def test_check_writable_rejects_invalid_paths_and_creates_nothing(tmp_path):
    (tmp_path / "file").write_text("")
    for out in (tmp_path / "file", tmp_path / "file" / "below", tmp_path / "new" / ("x" * 300)):
        with pytest.raises(InputError, match="cannot write the report"):
            check_writable(out)
    check_writable(tmp_path / "new" / "deep")
    assert list(read_directory(tmp_path)) == ["file"]


def test_command_checks_directory_first_and_failed_run_changes_nothing(cli, tmp_path):
    assert cli("event-tree", "fire", "--out", tmp_path).status == 0
    before = read_directory(tmp_path)
    rejected_run = cli("study", "no-such-grid", "--out", tmp_path / "report.html" / "below")
    assert rejected_run.status == 2 and "cannot write the report" in rejected_run.stderr
    assert cli("study", "no-such-grid", "--out", tmp_path).status == 2
    assert read_directory(tmp_path) == before

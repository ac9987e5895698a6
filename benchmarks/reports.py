"""The size of a study's report and the time to write it, beside pandas writing the same tables to Excel.

Run it as `python -m benchmarks.reports`. Times are CPU seconds, with imports done and the study solved.
`total` is all that `--out` adds: solving the reinforcements, then writing every file. With
playwright and Chromium, the page is also opened and its largest table sorted, in seconds on the clock.
"""

import shutil
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

import gridrel
from gridrel.report import write_report

GRIDS = ("ieee-rts", "case9241pegase")


def measure_seconds(function: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    function()
    return clock() - start


def to_excel(study: gridrel.Study, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in study.tables().items():
            table.to_excel(writer, sheet_name=name, index=False)


def measure_browser(path: Path) -> str:
    chromium = shutil.which("chromium")
    if not chromium or not find_spec("playwright"):
        return f"{'-':>8}{'-':>8}"
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        open_seconds = measure_seconds(lambda: page.goto(path.as_uri()), time.perf_counter)
        heading = page.locator("[data-table=components] [data-key=nrrw] button")
        sort_seconds = measure_seconds(lambda: heading.dispatch_event("click"), time.perf_counter)
    return f"{open_seconds:8.2f}{sort_seconds:8.2f}"


def measure_grid(grid: str, out: Path) -> str:
    study = gridrel.run_study(grid)
    solve_seconds = measure_seconds(study.reinforcements)
    write_seconds = measure_seconds(lambda: write_report(study, out))
    peer_seconds = measure_seconds(lambda: to_excel(study, out / "peer.xlsx"))
    size_mb = (out / "report.html").stat().st_size / 1e6
    columns = f"{size_mb:8.2f}{solve_seconds:10.1f}{write_seconds:8.1f}"
    columns += f"{solve_seconds + write_seconds:8.1f}{peer_seconds:8.1f}"
    return f"{grid:16}{columns}{measure_browser(out / 'report.html')}"


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        write_report(gridrel.run_study("five-bus"), Path(directory, "warm-up"))
        print("grid             HTML MB reinforce   write   total  pandas    open    sort")
        for grid in GRIDS:
            print(measure_grid(grid, Path(directory, grid)), flush=True)


if __name__ == "__main__":
    main()

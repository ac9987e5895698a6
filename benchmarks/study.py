"""Time and memory of the load-point study, compared with pandapower's load flow and SCRAM.

Run it as `python benchmarks/study.py`, or name some parts: small large simbench copies hard scram start.
Imports and compilation precede all timing. Memory is the peak of a separate process.
"""

import copy
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from pandapower.toolbox import merge_nets

import gridrel
from gridrel.io import read_grid, write_fault_tree

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT))
from tests.study.grids import convert_to_node_breaker, create_lattice_edges, create_simple_net  # noqa: E402

REFERENCE = ROOT / "tests" / "study" / "reference"
SIMBENCH_GRIDS = ("1-MV-rural--0-sw", "1-MV-urban--0-sw", "1-LV-semiurb4--0-sw", "1-MVLV-rural-all-0-sw")
UNIFORM = pd.read_csv(REFERENCE / "uniform_failures.csv")


def measure_seconds(
    task: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> float:
    """Return the median time of `task`."""
    times = []
    for _ in range(repeats):
        start = clock()
        task()
        times.append(clock() - start)
    return median(times)


def measure_load_flow_seconds(net: Any, clock: Callable[[], float] = time.perf_counter) -> float:
    net = copy.deepcopy(net)
    pp.runpp(net, lightsim2grid=False)
    return measure_seconds(lambda: pp.runpp(net, lightsim2grid=False), clock=clock)


def run_uniform_study(net: Any, changes: dict[str, float] | None = None, **options: Any) -> gridrel.Study:
    failures = UNIFORM.assign(
        probability=UNIFORM["element"].map(changes or {}).fillna(UNIFORM["probability"])
    )
    return gridrel.run_study(net, failures=failures, **options)


def measure_peak_megabytes(net: Any, **options: Any) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_run_and_get_peak_megabytes, net, options).result()


def _run_and_get_peak_megabytes(net: Any, options: dict[str, Any]) -> float:
    run_uniform_study(net, **options)
    # After exec, Linux keeps the parent's peak in ru_maxrss, but not in /proc/self/status.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def report_single_run(label: str, net: Any, changes: dict[str, float] | None = None, **options: Any) -> None:
    start = time.perf_counter()
    result = run_uniform_study(net, changes, **options)
    wide_count = (result.loads["status"] == "wide_bounds").sum()
    bounds = (
        f"U_PS {result.lower:.6g} to {result.upper:.6g}, "
        f"{wide_count} of {len(result.loads)} loads with wide bounds"
    )
    print(f"{label}: {time.perf_counter() - start:.1f} s, {bounds}")


def benchmark_small_grids() -> None:
    rts, case300 = read_grid("ieee-rts"), pn.case300()
    for label, net, task in (
        ("RTS", rts, lambda: gridrel.run_study(rts)),
        ("case300", case300, lambda: run_uniform_study(case300)),
    ):
        elapsed = measure_seconds(task)
        load_flows = elapsed / measure_load_flow_seconds(net)
        print(f"{label}: {elapsed:.2f} s, {load_flows:.0f} load flows, {measure_peak_megabytes(net):.0f} MB")
    report_single_run("case118, --check path", pn.case118(), check="path")
    checked = gridrel.run_study(rts, check="path")
    path_count = sum(bool(node.sources) for node in checked.rooted_tree(3).nodes)
    seconds_per_path, two_buses = (
        measure_seconds(lambda: checked.rooted_tree(3)) / path_count,
        create_simple_net([(0, 1)]),
    )
    print(
        f"RTS, {path_count:,} paths to a source: {1e6 * seconds_per_path:.0f} µs each, "
        f"{measure_load_flow_seconds(two_buses) / seconds_per_path:.0f} "
        "times as quick as a load flow of two buses"
    )


def benchmark_large_grid() -> None:
    net = pn.case9241pegase()
    load_flow = measure_load_flow_seconds(net)
    print(f"case9241pegase: one load flow takes {load_flow:.3f} s")
    for check in ("base", "none"):
        # Interleaved, so that a drift in the machine's speed does not affect the ratio.
        rounds = [
            [
                measure_seconds(lambda n=n, check=check: run_uniform_study(net, check=check, workers=n), 1)
                for n in (1, 2)
            ]
            for _ in range(9)
        ]
        serial, parallel = np.median(rounds, axis=0)
        print(
            f"  --check {check}: {parallel:.2f} s, {parallel / load_flow:.1f} load flows; "
            f"one worker {serial:.2f} s, {serial / parallel:.2f} times as long; "
            f"{measure_peak_megabytes(net, check=check):.0f} MB"
        )
    result = run_uniform_study(net, check="none")
    expected = pd.read_csv(REFERENCE / "uniform_system.csv", index_col="grid").loc["case9241pegase"]
    for label, bounds in (("U_PS", result), ("reference", expected)):
        print(f"  {label} {bounds.lower:.9g} to {bounds.upper:.9g}")
    assert result.lower <= expected.upper and expected.lower <= result.upper
    # The table covers several grids, so some of its rows match nothing in this one.
    assert {warning.code for warning in result.warnings} <= {"failure_data_without_effect"}


def benchmark_simbench() -> None:
    """Compare CPU times on one worker, with the grids' profiles and switching."""
    uncertain = pd.DataFrame(
        [{"element": "line", "failure_rate_per_km_year": 0.02, "repair_hours": 10, "error_factor": 3}]
    )
    variants = {"default": {}, "--check path": {"check": "path"}, "error factors": {"failures": uncertain}}
    gridrel.run_study(simbench.get_simbench_net(SIMBENCH_GRIDS[0]), check="path")
    for code in SIMBENCH_GRIDS:
        net = simbench.get_simbench_net(code)
        load_flow = measure_load_flow_seconds(net, time.process_time)
        for label, options in variants.items():
            seconds = measure_seconds(
                partial(gridrel.run_study, net, workers=1, **options), 1, time.process_time
            )
            print(f"{code}, {label}: {seconds:.2f} s, {seconds / load_flow:.0f} load flows")


def benchmark_scaling() -> None:
    single = pn.case1354pegase()
    merged, slack = copy.deepcopy(single), single.bus.index.get_loc(single.ext_grid.bus.iloc[0])
    for _ in range(9):
        merged = merge_nets(merged, single, validate=False, net2_reindex_log_level=None)
    tie_buses = merged.bus.index[slack :: len(single.bus)]
    pp.create_lines_from_parameters(merged, tie_buses[:-1], tie_buses[1:], 1.0, 0.1, 1.0, 0.0, 10.0)
    for check in ("base", "none"):
        times = [
            measure_seconds(lambda net=net, check=check: run_uniform_study(net, check=check))
            for net in (single, merged)
        ]
        memory = [measure_peak_megabytes(net, check=check) for net in (single, merged)]
        print(
            f"case1354pegase, one and ten copies, --check {check}: {times[0]:.2f} s and {times[1]:.2f} s, "
            f"{times[1] / times[0]:.1f} times; {memory[0]:.0f} MB and {memory[1]:.0f} MB"
        )


def benchmark_hard_grids() -> None:
    feeder = np.column_stack((np.arange(5000), np.arange(1, 5001)))
    report_single_run("feeder of 5,000 buses", create_simple_net(feeder, loads=range(5001)), check="none")
    report_single_run(
        "case118 with 3,540 switches", convert_to_node_breaker(pn.case118(), nodes=30), check="none"
    )
    report_single_run("case300, lines with q = 0.1", pn.case300(), {"line": 0.1}, check="none")
    report_single_run(
        "30 x 30 mesh, one source",
        create_simple_net(create_lattice_edges(30), loads=range(900)),
        check="none",
    )
    report_single_run(
        "10 x 10 mesh, one source, q = 0.1",
        create_simple_net(create_lattice_edges(10), loads=range(100)),
        {"line": 0.1},
        check="none",
    )
    report_single_run("case9241pegase, perfect buses", pn.case9241pegase(), {"bus": 0.0}, check="none")


def benchmark_scram() -> None:
    if shutil.which("scram") is None:
        print("SCRAM is not installed, so the RTS has no peer.")
        return
    net = read_grid("ieee-rts")
    result, gridrel_seconds, scram_seconds = (
        gridrel.run_study(net),
        measure_seconds(lambda: gridrel.run_study(net)),
        0.0,
    )
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "tree.xml")
        for load, expected in result.loads["unreliability"].items():
            assert result.rooted_tree(load).is_complete
            write_fault_tree(result.fault_tree(load), path)
            command = ["scram", "--bdd", "--probability", "true", "--importance", "true", "-l", "3", path]
            start = time.perf_counter()
            report = subprocess.run(command, capture_output=True, check=True).stdout
            scram_seconds += time.perf_counter() - start
            probability = (
                ElementTree.fromstring(report).findall("results/sum-of-products")[0].attrib["probability"]
            )
            assert abs(float(probability) / expected - 1) < 1e-5
    print(
        f"RTS: {gridrel_seconds:.3f} s; SCRAM on its trees {scram_seconds:.1f} s, "
        f"{scram_seconds / gridrel_seconds:.0f} times"
    )


def benchmark_startup() -> None:
    def time_process(*arguments: str) -> float:
        return measure_seconds(
            lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
        )

    print(f"gridrel --help: {time_process('-m', 'gridrel', '--help'):.2f} s")
    print(f"gridrel study ieee-rts: {time_process('-m', 'gridrel', 'study', 'ieee-rts'):.1f} s")
    print(f"import pandapower: {time_process('-c', 'import pandapower'):.1f} s")


if __name__ == "__main__":
    for warm_up in ("base", "path"):
        gridrel.run_study("five-bus", check=warm_up)
    parts = {
        "small": benchmark_small_grids,
        "large": benchmark_large_grid,
        "simbench": benchmark_simbench,
        "copies": benchmark_scaling,
        "hard": benchmark_hard_grids,
        "scram": benchmark_scram,
        "start": benchmark_startup,
    }
    for name in sys.argv[1:] or parts:
        parts[name]()

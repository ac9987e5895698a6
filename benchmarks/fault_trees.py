"""Benchmark gridrel against `scram --bdd` on the Aralia trees: probability, importance, cut sets to order 2.

    python benchmarks/fault_trees.py [--aralia DIRECTORY] [TREE ...]

Each tool analyzes each tree in a separate process. Times are CPU seconds, from reading the file to the
serialized result. gridrel's exclude imports and kernel loading or compilation, which are printed separately.
SCRAM's include its startup. Memory is the peak of the process. The run stops if a probability, or the number
of cut sets of a coherent tree, differs.
SCRAM rejects nus9601, in which one gate has a duplicate input. gridrel gives bounds for it.
"""

import argparse
import csv
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

ARALIA = Path(__file__).resolve().parent.parent.parent / "shared" / "reference" / "aralia"
SCRAM_TIMEOUT_SECONDS = 120
SLOW_SECONDS = 1.0


def measure_gridrel(path: str) -> dict[str, Any]:
    """Warm up the kernels, then analyze one tree and return its results and CPU times."""
    started = time.process_time()
    from gridrel.faulttree import analyze_fault_tree
    from gridrel.faulttree.solvers.truncation import analyze_truncated
    from gridrel.io.fault_tree import read_fault_tree

    analyze_fault_tree(read_fault_tree(Path(path).with_name("baobab1.xml")), max_order=2)
    small = read_fault_tree("engine-generators")
    analyze_truncated(small, small.top_events[0])
    ready = time.process_time()
    result = analyze_fault_tree(read_fault_tree(path), max_order=2)
    result.to_json()
    metrics: dict[str, Any] = {"lower": result.top.lower, "upper": result.top.upper}
    if result.top.coherent and result.top.cut_sets:
        metrics["cut_sets"] = result.top.cut_sets.count
    return {**metrics, "seconds": time.process_time() - ready, "start": ready - started}


def run_process(
    command: list[str], output: Path, timeout_seconds: int | None = None
) -> tuple[bool, float, float]:
    """Run `command` and return whether it succeeded, its CPU seconds and its peak memory in MB."""
    limit = f"ulimit -c 0; ulimit -t {timeout_seconds}; " if timeout_seconds else ""
    with output.open("wb") as file:
        process = subprocess.Popen(
            ["sh", "-c", f'{limit}exec "$@"', "sh", *command],
            stdout=file,
            stderr=subprocess.DEVNULL if timeout_seconds else None,
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    return status == 0, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def run_scram(path: Path, output: Path) -> tuple[float, float, int] | str:
    """Return SCRAM's CPU seconds, probability and cut set count, or the reason that it failed."""
    options = ["--bdd", "--probability", "true", "--importance", "true", "--limit-order", "2"]
    finished, seconds, _ = run_process(["scram", *options, str(path)], output, SCRAM_TIMEOUT_SECONDS)
    if not finished:
        return f">{SCRAM_TIMEOUT_SECONDS}" if seconds > SCRAM_TIMEOUT_SECONDS - 1 else "rejected"
    attributes = next(ElementTree.parse(output).iter("sum-of-products")).attrib
    return seconds, float(attributes["probability"]), int(attributes["products"])


def compare_tools(directory: Path, names: list[str]) -> None:
    with (directory / "results.csv").open() as file:
        published = {row["tree"]: row["probability"] for row in csv.DictReader(file)}
    print(f"{'tree':10}{'gridrel s':>10}{'SCRAM s':>9}{'ratio':>7}{'MB':>6}  probability")
    ratios, memories, startup_times = [], [], []
    with tempfile.TemporaryDirectory() as temp_directory:
        for name in names or published:
            path, output = directory / f"{name}.xml", Path(temp_directory, "output")
            finished, _, memory = run_process([sys.executable, __file__, "--solve", str(path)], output)
            if not finished:
                sys.exit(f"gridrel failed on {name}")
            gridrel_result, outcome = json.loads(output.read_text()), run_scram(path, output)
            scram_result = None if isinstance(outcome, str) else outcome
            if scram_result and gridrel_result.get("cut_sets", scram_result[2]) != scram_result[2]:
                sys.exit(f"{name}: gridrel gives {gridrel_result}, but SCRAM has {scram_result[2]} cut sets")
            for expected in filter(None, (published[name], scram_result and scram_result[1])):
                if not math.isclose(gridrel_result["lower"], float(expected), rel_tol=1e-5):
                    sys.exit(f"{name}: gridrel gives {gridrel_result}, but {expected} is expected")
            probability_text = " to ".join(
                dict.fromkeys(f"{gridrel_result[key]:.6g}" for key in ("lower", "upper"))
            )
            scram_columns = (
                f"{scram_result[0]:9.2f}{gridrel_result['seconds'] / scram_result[0]:7.2f}"
                if scram_result
                else f"{outcome:>9}{'':7}"
            )
            print(
                f"{name:10}{gridrel_result['seconds']:10.2f}{scram_columns}{memory:6.0f}  {probability_text}",
                flush=True,
            )
            ratios += (
                [gridrel_result["seconds"] / scram_result[0]]
                if scram_result and scram_result[0] > SLOW_SECONDS
                else []
            )
            memories.append(memory)
            startup_times.append(gridrel_result["start"])
    if ratios:
        print(f"On the {len(ratios)} trees that take SCRAM over {SLOW_SECONDS:g} s, gridrel takes ", end="")
        mean = statistics.geometric_mean(ratios)
        print(f"{mean:.2f} of its time (geometric mean), at worst {max(ratios):.2f}.")
    startup_time = statistics.median(startup_times)
    print(f"Peak memory {max(memories):.0f} MB. Excluded: {startup_time:.1f} s of startup per tree.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("trees", nargs="*", help="By default, all.")
    parser.add_argument("--aralia", type=Path, default=ARALIA, help="The directory of trees and results.csv.")
    parser.add_argument("--solve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.solve:
        print(json.dumps(measure_gridrel(arguments.solve)))
    elif not shutil.which("scram") or not arguments.aralia.is_dir():
        sys.exit(f"This needs SCRAM (Debian package scram) and the Aralia trees in {arguments.aralia}.")
    else:
        compare_tools(arguments.aralia, arguments.trees)

"""Whole contingency studies with the default options, in calls of pandapower's `runpp` on the same grid.

Run it as `python benchmarks/contingency.py`, or name the studies: `case9241pegase:dc case118:ac`. Times are
CPU seconds on one thread. Each study has a process of its own, so that its peak memory is its own too.
The suffix `:fixed` stands for `--controls none --no-q-limits`.
"""

import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import pandapower as pp

import gridrel
from gridrel.io import read_grid

DEFAULT_STUDIES = ("case118:dc", "case1354pegase:dc", "ieee-rts:ac")
HEADINGS = (
    "Study",
    "EDNS, MW",
    "Within",
    "Calls until then",
    "Leaders within",
    "Certain ranks",
    "Calls in all",
    "Time",
    "Memory",
)


class NoticeTimer:
    """Progress listener that records when the system metrics are reported."""

    notice_time = np.nan

    def task(self, label: str, total: float | None) -> AbstractContextManager[Callable[[float], None]]:
        return nullcontext(lambda steps: None)

    def notice(self, message: str) -> None:
        if "EDNS" in message:
            self.notice_time = time.process_time()


def time_load_flow(name: str) -> float:
    net, times = read_grid(name), []
    for _ in range(9):
        start = time.process_time()
        pp.runpp(net, lightsim2grid=False)
        times.append(time.process_time() - start)
    return statistics.median(times)


def benchmark_study(study_spec: str) -> list[str]:
    """Run the study "grid:flow", and return its table row."""
    warnings.simplefilter("ignore")
    name, flow, *flags = study_spec.split(":")
    options = {"check": "contingency", "flow": flow, "workers": 1}
    if flags == ["fixed"]:
        options |= {"controls": (), "q_limits": False}
    gridrel.run_study("five-bus", effort=1e-3, max_order=1, **options)
    runpp_seconds, net = time_load_flow(name), read_grid(name)
    start = time.process_time()
    with gridrel.listening(timer := NoticeTimer()):
        study = gridrel.run_study(net, **options)
    seconds, system, widths, certain_rank_counts = time.process_time() - start, study.system, [], []
    for key in ("nraw", "nrrw"):
        top_events = study.components.nlargest(20, key)
        widths += [
            abs(top_events[f"{key}_{side}"] / top_events[key] - 1).max() for side in ("lower", "upper")
        ]
        certain_rank_counts.append(
            (top_events[f"{key}_place_best"] == top_events[f"{key}_place_worst"]).sum()
        )
    return [
        f"`{name}`, {flow.upper()}",
        f"{system['edns_mw']:.4g}",
        f"{100 * (system['edns_mw_upper'] / system['edns_mw'] - 1):.2g} %",
        f"{np.fmin(timer.notice_time - start, seconds) / runpp_seconds:,.0f}",
        f"{100 * max(widths):.2g} %",
        " and ".join(map(str, certain_rank_counts)),
        f"{seconds / runpp_seconds:,.0f}",
        f"{seconds:.0f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB",
    ]


def main() -> None:
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|", flush=True)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for row in pool.map(benchmark_study, sys.argv[1:] or DEFAULT_STUDIES):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()

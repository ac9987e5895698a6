"""Benchmark of the planner, in units of one pandapower load flow of the same grid.

Run it as `python benchmarks/planning.py [oberrhein] [simbench]`, with `simbench` installed. Times are CPU
seconds on one thread.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

from gridrel import plan_investments, run_interruption_study

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
PLAN_OPTIONS = {"horizon_years": 10, "growth": 0.02, "value_of_lost_load_per_mwh": 10_000, "workers": 1}


def measure_cpu_seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def print_timing(label: str, net: Any, function: Callable[[], Any], target: int) -> Any:
    """Time `function` against the median load flow of `net`, and return its result."""
    timings = [measure_cpu_seconds(lambda: pp.runpp(net, lightsim2grid=False))[0] for _ in range(10)]
    load_flow_seconds, (seconds, result) = statistics.median(timings), measure_cpu_seconds(function)
    print(f"{label}: {seconds:.1f} s, or {seconds / load_flow_seconds:.0f} load flows (target {target})")
    return result


def create_candidates(net: Any) -> pd.DataFrame:
    """Return 500 candidates of seven kinds at seeded random locations of `mv_oberrhein`."""
    generator, lines = np.random.default_rng(0), net.line

    def choose_rows(table: pd.DataFrame, count: int) -> np.ndarray:
        return generator.choice(table.index, count, replace=False)

    renewed = choose_rows(lines, 150)
    tie_buses = choose_rows(net.bus[net.bus["vn_kv"] == 20], 40)
    rows = [
        {"kind": "remote", "element": "switch", "index": choose_rows(net.switch, 250), "cost": 8000},
        {"kind": "recloser", "element": "line", "index": choose_rows(lines, 50), "cost": 25_000},
        {"kind": "renewal", "element": "line", "index": renewed, "failure_rate_factor": 0.2}
        | {"cost": 40_000 * lines.loc[renewed, "length_km"].to_numpy(), "life_years": 40},
        {"kind": "tie", "bus": tie_buses[:20], "to_bus": tie_buses[20:], "cost": 100_000, "life_years": 40}
        | {"std_type": CABLE, "length_km": 1.0, "switching_hours": 0.02},
        {"kind": "spare", "element": "trafo", "index": net.trafo.index, "repair_hours": 24, "cost": 300_000},
        {"kind": "battery", "bus": net.load.loc[choose_rows(net.load, 20), "bus"].to_numpy()}
        | {"p_mw": 1.0, "max_e_mwh": 2.0, "cost": 600_000, "life_years": 15},
        {"kind": "unit", "bus": net.load.loc[choose_rows(net.load, 8), "bus"].to_numpy()}
        | {"p_mw": 2.0, "cost": 400_000, "life_years": 20},
    ]
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True)


def benchmark_oberrhein() -> None:
    net = pn.mv_oberrhein()
    candidates = create_candidates(net)
    plan_investments(net, candidates.groupby("kind").head(1), **PLAN_OPTIONS)
    for limits in ({"budget": 500_000}, {"yearly_budget": 100_000}):
        plan = print_timing(
            f"{len(candidates)} candidates on mv_oberrhein over ten years, with {limits}",
            net,
            lambda limits=limits: plan_investments(net, candidates, **limits, **PLAN_OPTIONS),
            400,
        )
        print(f"  {len(plan.projects)} projects, net present value {plan.net_present_value:,.0f}")


def benchmark_simbench() -> None:
    run_interruption_study(pn.mv_oberrhein(), devices=1, workers=1)
    net = simbench.get_simbench_net("1-MVLV-rural-all-0-sw")
    study = print_timing(
        "Ten devices on 1-MVLV-rural-all-0-sw",
        net,
        lambda: run_interruption_study(net, devices=10, workers=1),
        300,
    )
    before, placement = study.system["saidi"], study.placement
    print(
        f"  {placement.candidates} candidates, SAIDI from {before:.3f} to {placement.confirmed['saidi']:.3f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    benchmarks = {"oberrhein": benchmark_oberrhein, "simbench": benchmark_simbench}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()

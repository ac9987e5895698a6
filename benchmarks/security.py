"""The N-1 security analysis beside lightsim2grid's batch and pandapower's `run_contingency`.

Run it as `python benchmarks/security.py [flows] [command] [GRID ...] [STRIDE]`; by default it runs both on
three grids, with all outages. With a stride of 10 it takes every tenth.

Times are CPU seconds on one thread. Install lightsim2grid apart from pandapower, which would otherwise
use it: `pip install --no-deps --target DIR lightsim2grid`, then `PYTHONPATH=DIR`.

`flows` takes out every line and transformer. Each tool starts from its solved intact grid, and gives the
voltages and branch flows. lightsim2grid skips the outages that split the grid, so its rate counts only those
that it solved. It checks no limits, so gridrel's rate is given without and with its checks of them.
pandapower's rate is from a sample of the lines.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.contingency import run_contingency

import gridrel
from gridrel.grid.outage_state.uncorrected import UncorrectedFlows
from gridrel.grid.security.contingencies import list_contingencies
from gridrel.grid.security.flows import split_into_batches
from gridrel.grid.security.limits import Limits
from gridrel.grid.security.options import SecurityOptions
from gridrel.io.grid_data.inputs import read_grid_case

GRIDS = ("case118", "case1354pegase", "case9241pegase")
PANDAPOWER_SAMPLE_SIZE = 5
# lightsim2grid keeps all voltages and flows, so it gets this many outages at a time.
PEER_BATCH_SIZE = 2000
# A small grid is timed for this many buses times outages in all, in rounds of which the median counts.
MIN_BUS_OUTAGE_COUNT = 2_000_000


def measure_cpu_seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def benchmark_flows(name: str, stride: int) -> None:
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

    case, options = read_grid_case(name), SecurityOptions(q_limits=False)
    contingencies, net = list_contingencies(case, "line,trafo"), case.net
    branches = list(range(0, len(contingencies.members), stride))
    contingencies = contingencies._replace(members=contingencies.members[::stride])
    solver = UncorrectedFlows(net, contingencies.topology, options)
    limits, count = Limits(solver, contingencies.topology, options), len(contingencies.members)
    limits.summarize_flows(solver.intact, contingencies.build_outage_masks(np.arange(1)))  # Loads a kernel.
    grid = init_from_pandapower(net)
    start = grid.ac_pf(grid.dc_pf(np.ones(len(net.bus), complex), 1, 1e-8), 10, 1e-8)
    batches = [ContingencyAnalysisCPP(grid) for _ in range(0, count, PEER_BATCH_SIZE)]
    for index, batch in enumerate(batches):
        batch.add_multiple_n1(branches[index * PEER_BATCH_SIZE : (index + 1) * PEER_BATCH_SIZE])
    times, peer_count = [], 0
    for _ in range(max(MIN_BUS_OUTAGE_COUNT // (count * len(net.bus)), 1)):
        seconds, check_seconds, peer_seconds, peer_count = 0.0, 0.0, 0.0, 0
        for first, batch in zip(range(0, count, PEER_BATCH_SIZE), batches, strict=True):
            for states in split_into_batches(solver, np.arange(count)[first : first + PEER_BATCH_SIZE]):
                start_time = time.process_time()
                is_out = contingencies.build_outage_masks(states)
                flows = solver.solve_states(is_out)
                seconds += time.process_time() - start_time
                check_seconds += measure_cpu_seconds(partial(limits.summarize_flows, flows, is_out))
            peer_seconds += measure_cpu_seconds(partial(batch.compute, start, 10, 1e-8))
            peer_seconds += measure_cpu_seconds(batch.compute_flows)
            peer_count += int(batch.get_voltages().any(axis=1).sum())
            if len(batches) > 1:
                batch.clear()
        times.append((seconds, check_seconds, peer_seconds))
    seconds, check_seconds, peer_seconds = np.median(times, axis=0)
    sample = {"line": {"index": net.line.index[:: len(net.line) // PANDAPOWER_SAMPLE_SIZE].to_numpy()}}
    pp.runpp(net, lightsim2grid=False)  # Compiles pandapower's kernels.
    pandapower_rate = len(sample["line"]["index"]) / measure_cpu_seconds(
        lambda: run_contingency(net, sample, lightsim2grid=False)
    )
    rate, peer_rate = count / seconds, peer_count / peer_seconds
    checked_rate = count / (seconds + check_seconds)
    print(
        f"{name}: {count:,} outages in {seconds:.3g} s, and {peer_count:,} by lightsim2grid in "
        f"{peer_seconds:.3g} s. Outages a second: gridrel {rate:,.0f}, lightsim2grid {peer_rate:,.0f} "
        f"(ratio {rate / peer_rate:.2f}, or {checked_rate / peer_rate:.2f} with the checks), "
        f"pandapower {pandapower_rate:.1f}",
        flush=True,
    )


def benchmark_command(name: str, stride: int) -> None:
    """Time the default analysis, with its busbars, units and corrective actions."""
    gridrel.run_security_analysis("rbts", workers=1)  # Loads the kernels.
    keys = list_contingencies(read_grid_case(name)).table["component"][::stride] if stride > 1 else ()
    start = time.process_time()
    count = len(gridrel.run_security_analysis(name, outages=keys, workers=1).contingencies)
    print(
        f"{name}: {count:,} contingencies with corrective actions in {time.process_time() - start:.3g} s",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"flows": benchmark_flows, "command": benchmark_command}
    strides = [int(argument) for argument in sys.argv[1:] if argument.isdecimal()] or [1]
    names = [argument for argument in sys.argv[1:] if argument not in parts and not argument.isdecimal()]
    for part in [argument for argument in sys.argv[1:] if argument in parts] or parts:
        if part == "flows" and not find_spec("lightsim2grid"):
            print("lightsim2grid is not installed, so no flows are timed.")
            continue
        for grid_name in names or GRIDS:
            parts[part](grid_name, strides[0])

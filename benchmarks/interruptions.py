"""Benchmark of the interruption study against OpenDSS's RelCalc and pandapower's load flow.

Run it as `python benchmarks/interruptions.py`, with the `formats` extra and simbench.
Times are CPU seconds on one thread.
"""

import resource
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import opendssdirect as dss
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

from gridrel import run_interruption_study

RATE_PER_YEAR, REPAIR_HOURS, OHM, LOAD_MW, CUSTOMERS = 0.02, 5.0, 0.05, 0.02, 20
SIMBENCH_CODES = (
    "1-LV-semiurb4--0-sw",
    "1-MV-rural--0-sw",
    "1-MV-urban--0-sw",
    "1-MVLV-rural-all-0-sw",
    "1-MVLV-urban-all-0-sw",
    "1-HV-urban--0-sw",
)
SUBSTATION_CODES = ("1-HVMV-urban-all-0-sw", "1-HVMV-mixed-all-0-sw")
FAILURES = pd.DataFrame(
    {
        "element": ["line", "bus", "ext_grid"],
        "failure_rate_per_year": [RATE_PER_YEAR, 0, 0],
        "repair_hours": REPAIR_HOURS,
    }
)


def measure_cpu_seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def build_feeders(sections: int, main_sections: int = 50) -> Any:
    """Build feeders in which each main section has a fused lateral with a load. Their ends are tied in pairs.

    Line k ends at bus k + 1, and the main sections come first.
    """
    net, half = pp.create_empty_network(), sections // 2
    main = np.arange(half)
    is_head = main % main_sections == 0
    from_buses, lines = np.append(np.where(is_head, 0, main), main + 1), np.arange(sections)
    pp.create_buses(net, sections + 1, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, from_buses, lines + 1, 1.0, OHM, OHM, 0.0, 1.0)
    types = np.append(np.where(is_head, "CB", "DS"), np.full(half, "fuse"))
    ends = main[is_head] + main_sections
    switches = {"bus": from_buses, "element": lines, "et": "l", "type": types, "closed": True}
    ties = {"bus": ends[::2], "element": ends[1::2], "et": "b", "type": "LBS", "closed": False}
    rows = pd.concat([pd.DataFrame(switches), pd.DataFrame(ties)], ignore_index=True)
    net["switch"] = rows.assign(name=None, z_ohm=0.0, in_ka=np.nan)
    pp.create_loads(net, half + 1 + main, LOAD_MW)
    net.load["customers"] = CUSTOMERS
    return net


def build_long_feeder(sections: int) -> Any:
    """Build 10 km of feeder with 2 MW in `sections` with a switch each. A tie joins its end to line 0."""
    net, lines = pp.create_empty_network(), np.arange(sections + 1)
    pp.create_buses(net, sections + 2, 20.0)
    pp.create_ext_grid(net, 0)
    from_buses, length_km = np.where(lines < 2, 0, lines), np.where(lines == 0, 1.0, 10 / sections)
    pp.create_lines_from_parameters(net, from_buses, lines + 1, length_km, 0.2, 0.1, 0.0, 0.4)
    pp.create_switches(net, from_buses, lines, "l", type=np.where(lines < 2, "CB", "LBS").tolist())
    pp.create_switch(net, 1, sections + 1, "b", closed=False, type="LBS")
    pp.create_loads(net, lines[1:] + 1, 2 / sections)
    return net


def format_opendss_script(net: Any) -> str:
    """Return `net` as an OpenDSS script, with a meter on each feeder and without ties or disconnectors."""
    commands = ["clear", "new circuit.feeders bus1=b0 basekv=20 mvasc3=1e6 mvasc1=1e6"]
    for line in net.line.itertuples():
        commands.append(
            f"new line.l{line.Index} bus1=b{line.from_bus} bus2=b{line.to_bus} r1={OHM} x1={OHM} length=1 "
            f"faultrate={RATE_PER_YEAR} pctperm=100 repair={REPAIR_HOURS}"
        )
    for switch in net.switch.itertuples():
        line = f"line.l{switch.element}"
        if switch.type == "CB":
            commands.append(f"new relay.r{switch.Index} monitoredobj={line}")
            commands.append(f"new energymeter.m{switch.Index} element={line}")
        elif switch.type == "fuse":
            commands.append(f"new fuse.f{switch.Index} monitoredobj={line} ratedcurrent=100")
    commands += [
        f"new load.d{bus} bus1=b{bus} kv=20 kw={1000 * LOAD_MW} pf=1 numcust={CUSTOMERS}"
        for bus in net.load["bus"]
    ]
    return "\n".join([*commands, "solve"])


def run_single_threaded(net: Any, **options: Any) -> Any:
    return run_interruption_study(net, workers=1, **options)


def compare_with_opendss() -> None:
    small, large = build_feeders(10_000), build_feeders(100_000)
    script, options = format_opendss_script(small), {"failures": FAILURES, "transfer": "unlimited"}
    saifi = run_single_threaded(small, **options).system["saifi"]
    rounds = [
        (
            measure_cpu_seconds(lambda: dss.Text.Commands(script)),
            measure_cpu_seconds(lambda: dss.Text.Command("relcalc")),
            measure_cpu_seconds(lambda: run_single_threaded(small, **options)),
            measure_cpu_seconds(lambda: run_single_threaded(large, **options)),
        )
        for _ in range(5)
    ]
    build_seconds, relcalc_seconds, small_seconds, large_seconds = map(
        statistics.median, zip(*rounds, strict=True)
    )
    opendss_saifi = statistics.mean(meter.SAIFI() for meter in dss.Meters)
    opendss_seconds = build_seconds + relcalc_seconds
    print(f"SAIFI {saifi:.6f} here and {opendss_saifi:.6f} in OpenDSS")
    print(f"OpenDSS, 10,000 sections: {opendss_seconds:.3f} s, of which RelCalc {relcalc_seconds:.4f} s")
    print(
        f"10,000 sections: {small_seconds:.3f} s, {small_seconds / opendss_seconds:.2f} of OpenDSS, "
        f"{small_seconds / relcalc_seconds:.0f} RelCalc"
    )
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"100,000 sections: {large_seconds:.2f} s, {large_seconds / small_seconds:.1f} times 10,000; "
        f"the process peaks at {peak_gb:.2f} GB"
    )
    for sections in (10_000, 20_000):
        long_feeders = build_feeders(sections, sections // 4)
        first, default = (
            measure_cpu_seconds(partial(run_single_threaded, long_feeders, order=order, **options))
            for order in (1, None)
        )
        print(
            f"{sections:,} sections in two feeders: {first:.2f} s at first order, {default:.2f} s by default"
        )


def measure_feeder_lengths() -> None:
    for sections in (1000, 2000, 4000, 8000):
        seconds = measure_cpu_seconds(partial(run_single_threaded, build_long_feeder(sections)))
        print(f"One feeder of {sections:,} sections: {seconds:.2f} s, {1e6 * seconds / sections:.0f} us each")


def compare_with_load_flow(name: str, net: Any, orders: Sequence[int | None] = (None, 1, 2)) -> None:
    """Print the time of the study at each of `orders`, as a number of `runpp` calls."""
    runpp_seconds = statistics.median(
        measure_cpu_seconds(lambda: pp.runpp(net, lightsim2grid=False)) for _ in range(7)
    )
    counts = (
        f"{measure_cpu_seconds(partial(run_single_threaded, net, order=order)) / runpp_seconds:.0f} "
        + (f"at order {order}" if order else "by default")
        for order in orders
    )
    print(f"{name}, {len(net.bus):,} buses, in load flows of {runpp_seconds:.3f} s: {', '.join(counts)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # These runs load the kernels of the transfers and of the overloads.
    for warm_up_net in ("rbts-bus2", pn.case9()):
        run_single_threaded(warm_up_net)
    compare_with_opendss()
    measure_feeder_lengths()
    compare_with_load_flow("mv_oberrhein", pn.mv_oberrhein())
    for code in SIMBENCH_CODES:
        compare_with_load_flow(code, simbench.get_simbench_net(code))
    for code in SUBSTATION_CODES:
        compare_with_load_flow(code, simbench.get_simbench_net(code), [None])

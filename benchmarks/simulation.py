"""`gridrel simulate` beside pandapower's load flow and, if it is installed, gen_adequacy.

Run it as `python -m benchmarks.simulation`. Times are CPU seconds on one thread, from reading the tables to
the whole result. RTS-GMLC needs the reference data in ../shared/reference.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import gridrel
from gridrel.io import read_grid
from gridrel.io.cases import read_case
from tests.simulation.systems import build_failure_table, build_gmlc_regions

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT.parent / "shared" / "reference"
YEARS, PEER_YEARS, CALLS = 200_000, 3000, 10
SIMBENCH_GRIDS = (
    "1-MV-rural--0-sw",
    "1-MV-urban--1-sw",
    "1-MV-comm--2-sw",
    "1-LV-semiurb4--0-sw",
    "1-LV-urban6--2-sw",
    "1-MVLV-rural-all-0-sw",
)


def measure_cpu_time(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def measure_peer_years_per_second() -> float:
    """Time gen_adequacy's hourly unit traces and the three indices from them."""
    if not find_spec("gen_adequacy"):
        return np.nan
    from gen_adequacy import ieee_rts

    system, rng = ieee_rts(), np.random.default_rng(0)

    def simulate_year() -> tuple[float, float, float]:
        deficit = np.maximum(system.load_profile - system.generation_trace(rng=rng), 0)
        return (
            deficit.sum(),
            np.count_nonzero(deficit),
            np.count_nonzero((deficit[1:] > 0) & (deficit[:-1] == 0)),
        )

    return PEER_YEARS / measure_cpu_time(lambda: [simulate_year() for _ in range(PEER_YEARS)])[0]


def measure_load_flow_seconds(net: Any) -> float:
    pp.runpp(net, lightsim2grid=False)
    return measure_cpu_time(lambda: [pp.runpp(net, lightsim2grid=False) for _ in range(CALLS)])[0] / CALLS


def print_benchmark(label: str, run: Callable[[], gridrel.Simulation], load_flow_seconds: float) -> None:
    seconds, result = measure_cpu_time(run)
    years, eens, accuracy = (result.system[key] for key in ("years", "eens_mwh", "accuracy"))
    calls = seconds / load_flow_seconds
    print(f"{label:36}{years:9,}{eens:10.4g}{100 * accuracy:7.2f}{seconds:9.2f}{calls:13,.0f}")


def main() -> None:
    warnings.simplefilter("ignore")
    net, case = read_grid("ieee-rts"), read_case(ROOT / "cases" / "ieee-rts")
    rts = partial(gridrel.run_simulation, net, failures=case.failures, load_profile=case.profile, workers=1)
    rts(years=2)  # Loads the kernels.
    gridrel_rate, peer_rate = (
        YEARS / measure_cpu_time(lambda: rts(flow="none", years=YEARS))[0],
        measure_peer_years_per_second(),
    )
    print(
        f"RTS units, years a second: {gridrel_rate:,.0f}; gen_adequacy {peer_rate:,.0f}; "
        f"ratio {gridrel_rate / peer_rate:.1f}"
    )

    load_flow = measure_load_flow_seconds(net)
    print(f"\n{'':36}{'years':>9}{'MWh':>10}{'± %':>7}{'seconds':>9}{'runpp calls':>13}")
    print_benchmark("RTS, DC network", partial(rts, accuracy=0.01), load_flow)
    table = pd.read_csv(case.failures)
    table.loc[table["element"] == "bus", "probability"] = 0.0
    print_benchmark("The same with perfect buses", partial(rts, failures=table, accuracy=0.01), load_flow)
    if REFERENCE.is_dir():
        regions, outages, profiles = build_gmlc_regions(REFERENCE)
        gmlc = partial(
            gridrel.run_simulation,
            regions,
            failures=build_failure_table(outages),
            profiles=profiles,
            workers=1,
        )
        print_benchmark("RTS-GMLC, three regions and storage", partial(gmlc, accuracy=0.02), load_flow)
    pegase = pn.case1354pegase()
    run = partial(gridrel.run_simulation, pegase, load_profile=case.profile, years=2, workers=1)
    print_benchmark("case1354pegase with a profile", run, measure_load_flow_seconds(pegase))
    if find_spec("simbench"):
        import simbench

        gridrel.run_simulation("rbts-bus2", years=2)  # Loads the kernels of the fault response.
        for code in SIMBENCH_GRIDS:
            grid = simbench.get_simbench_net(code)
            run = partial(gridrel.run_simulation, grid, workers=1)
            print_benchmark(code, run, measure_load_flow_seconds(grid))

    print()
    for years in (50_000, 200_000):
        tracemalloc.start()
        rts(flow="none", years=years)
        print(f"Memory allocated for {years:,} years: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()

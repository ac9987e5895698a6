"""`study`, `interruptions` and `simulate` agree under default options."""

import numpy as np
import pandapower.networks as pn
import pytest
import simbench

import gridrel
from gridrel.io import read_grid
from tests.tolerance import approx

TOLERANCE = 0.05


def load_grid(name):
    if name.startswith("1-MV"):
        return simbench.get_simbench_net(name)
    return pn.mv_oberrhein() if name == "mv_oberrhein" else name


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["rbts-bus2", "breaker-and-a-half", "mv_oberrhein", "1-MV-rural--0-sw", "1-MV-semiurb--0-sw"]
)
def test_commands_agree(name):
    grid = load_grid(name)
    study, interruptions = gridrel.run_study(grid), gridrel.run_interruption_study(grid)
    simulation = gridrel.run_simulation(grid)

    energy_mwh = [result.system["energy_not_supplied_mwh"] for result in (study, interruptions)]
    energy_mwh.append(simulation.system["eens_mwh"])
    assert min(energy_mwh) > 0 and max(energy_mwh) == approx(min(energy_mwh), rel=TOLERANCE)

    hours = [result.loads["outage_hours_per_year"].to_numpy() for result in (study, interruptions)]
    assert hours[0] == approx(hours[1], rel=TOLERANCE)
    simulated, lower, upper = (
        simulation.loads[["lole_hours", "lole_hours_lower", "lole_hours_upper"]].to_numpy().T
    )
    for expected in hours:
        is_close = np.isclose(simulated, expected, rtol=TOLERANCE, atol=0)
        assert simulation.loads.index[~is_close & ((expected < lower) | (expected > upper))].tolist() == []


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cgmes/mini-grid.zip", "opendss/ckt5/Master_ckt5.dss"])
def test_energy_agrees_on_public_grid(reference, path):
    """The first sheds a part of a load after a fault, and the second has overloaded service transformers."""
    net = read_grid(reference / "public-grids" / path)
    expected = gridrel.run_interruption_study(net).system["energy_not_supplied_mwh"]
    assert gridrel.run_study(net).system["energy_not_supplied_mwh"] == approx(expected, rel=TOLERANCE)
    assert gridrel.run_simulation(net).system["eens_mwh"] == approx(expected, rel=TOLERANCE)

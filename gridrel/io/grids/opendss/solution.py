"""Solve one snapshot of a compiled OpenDSS circuit, and read the voltages of its buses."""

from collections.abc import Generator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel.io.grids.building.equipment import SQRT_3
from gridrel.io.grids.opendss.batch import NativeApi, ObjectBatch
from gridrel.io.grids.opendss.elements import PHASES

# If several devices switch one terminal, the last kind determines the switch type.
PROTECTION_KINDS = ("fuse", "relay", "recloser")

_MIN_ITERATION_LIMIT = 100


def solve_snapshot(engine: Any, batches: Mapping[str, ObjectBatch]) -> bool:
    """Solve the circuit with the script's switch states, and return whether the solution converges."""
    with suppress(engine.DSSException):
        _enter_snapshot_mode(engine, batches)
        with _suspend_protection(engine, batches):
            if not all(read_base_kv(engine)):
                _derive_voltage_bases(engine)
            engine.Solution.MaxIterations(max(engine.Solution.MaxIterations(), _MIN_ITERATION_LIMIT))
            engine.Solution.Solve()
            return bool(engine.Solution.Converged())
    return False


def read_base_kv(engine: Any) -> list[float]:
    """Return the line-to-line base voltage of each bus, which is 0 if the bus has none."""
    if not engine.Circuit.NumBuses():
        engine.Text.Command("MakeBusList")
    api = NativeApi(engine)
    return [kv * SQRT_3 for kv in api.read_bus_values(api.lib.Alt_Bus_Get_kVBase, engine.Circuit.NumBuses())]


def read_voltages(engine: Any) -> tuple[FloatArray, FloatArray]:
    """Return each bus's line-to-line kV and its angle modulo 30 degrees, as means over its phases."""
    api, bus_count = NativeApi(engine), engine.Circuit.NumBuses()
    nodes = api.read_strings(partial(api.lib.ctx_Circuit_Get_AllNodeNames, api.context), [()])
    phase_suffixes = tuple(f".{phase}" for phase in PHASES)
    is_phase = np.array([node.endswith(phase_suffixes) for node in nodes], bool)
    buses = np.repeat(np.arange(bus_count), api.read_bus_values(api.lib.Alt_Bus_Get_NumNodes, bus_count))
    volts = api.read_floats(partial(api.lib.ctx_Circuit_Get_AllBusVolts, api.context)).view(complex)
    buses, volts = buses[is_phase], volts[is_phase]
    phase_counts, angles = np.bincount(buses, minlength=bus_count), 12 * np.angle(volts)
    magnitude, sine, cosine = (
        np.bincount(buses, weights, bus_count) for weights in (abs(volts), np.sin(angles), np.cos(angles))
    )
    return magnitude / np.maximum(phase_counts, 1) * SQRT_3 / 1e3, np.degrees(np.arctan2(sine, cosine)) / 12


def _enter_snapshot_mode(engine: Any, batches: Mapping[str, ObjectBatch]) -> None:
    """Set the mode, which resets every control to its normal state, and restore the conductors' states."""
    if engine.Solution.Mode() == 0:
        return
    lib = NativeApi(engine).lib
    conductors = [
        (handle, terminal + 1, phase + 1)
        for batch in batches.values()
        for handle in batch.handles
        for terminal, phase in product(
            range(lib.Alt_CE_Get_NumTerminals(handle)), range(lib.Alt_CE_Get_NumPhases(handle))
        )
    ]
    states = [bool(lib.Alt_CE_IsOpen(*conductor)) for conductor in conductors]
    engine.Text.Command("Set mode=snapshot")
    for conductor, is_open in zip(conductors, states, strict=True):
        if bool(lib.Alt_CE_IsOpen(*conductor)) != is_open:
            (lib.Alt_CE_Open if is_open else lib.Alt_CE_Close)(*conductor)


@contextmanager
def _suspend_protection(engine: Any, batches: Mapping[str, ObjectBatch]) -> Generator[None]:
    """Disable protective devices and faults, since a solution could trip a device."""
    suspended = [
        (batch, list(compress(batch.handles, batch.read_flags("enabled"))))
        for kind, batch in batches.items()
        if kind in (*PROTECTION_KINDS, "fault")
    ]
    is_matrix_outdated = engine.YMatrix.SystemYChanged()
    for batch, handles in suspended:
        batch.set_enabled(handles, False)
    if "fault" not in batches:  # A device has no admittance, so the engine need not build its matrix again.
        engine.YMatrix.SystemYChanged(is_matrix_outdated)
    try:
        yield
    finally:
        for batch, handles in suspended:
            batch.set_enabled(handles, True)


def _derive_voltage_bases(engine: Any) -> None:
    """Set the voltage bases from the sources and windings, for scripts that leave a bus without one."""
    bases = set(read_base_kv(engine))
    bases |= {source.BasekV() for source in engine.Vsources}
    for transformer in engine.Transformers:
        factor = SQRT_3 if engine.CktElement.NumPhases() == 1 else 1.0
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            if all(abs(transformer.kV() * factor - kv) > 0.05 * kv for kv in bases):
                bases.add(transformer.kV() * factor)
    engine.Text.Command(f"Set VoltageBases={sorted(bases - {0.0})}")
    engine.Text.Command("CalcVoltageBases")

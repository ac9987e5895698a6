"""The optimal power flow of one island, and the state of its solver."""

from typing import NamedTuple

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.powerflow.block_lu import SparsityPattern
from gridrel.grid.powerflow.two_ports import Complexes


class OpfProblem(NamedTuple):
    """Problem data. The variables are each row's angle and log voltage, the injections, then the devices."""

    # As in `Island`.
    pattern: SparsityPattern
    ends: IntArray
    two_port: Complexes
    loading_per_current: FloatArray
    is_power_limit: BoolArray
    shunt: Complexes
    references: IntArray
    # By injection, the units' reactive power included.
    bus: IntArray
    power: Complexes
    far_bus: IntArray
    far_power: FloatArray
    # By branch: its device, or NONE. By device: its two-port is fit[0] + fit[1] t + fit[2] t^2.
    device: IntArray
    fit: Complexes
    # By variable. It costs slope x + curvature (x - centre)^2 / 2, and is fixed where its limits are equal.
    lower: FloatArray
    upper: FloatArray
    slope: FloatArray
    curvature: FloatArray
    centre: FloatArray
    # The inequalities are in pairs: each variable's lower and upper limit, then each branch's two ends.
    # This is each one's weight in the barrier, and 0 where there is no limit.
    weight: FloatArray


class Iterate(NamedTuple):
    """Primal and dual variables of the interior point method."""

    x: FloatArray
    # By row, the duals of the balance: of active power as the real part, and of reactive as the imaginary.
    price: Complexes
    # By inequality h <= 0: its value, its slack and its dual.
    h: FloatArray
    slack: FloatArray
    dual: FloatArray


class KktSystem(NamedTuple):
    """Reduced Newton system. A row has four unknowns: its angle, its voltage and its two prices."""

    voltage: Complexes
    mismatch: Complexes
    # On the pattern and by row, with the injections, the devices and the slacks eliminated.
    blocks: FloatArray
    residual: FloatArray
    # By variable: its diagonal terms, which the back substitution reuses.
    diagonal: FloatArray
    gradient: FloatArray
    # By device: its equation in the eight unknowns of its ends.
    coupling: FloatArray
    # By branch and end: the derivatives of its inequality by this end's angle minus the other's, by this
    # end's voltage, by the other's, and by its device.
    loading_gradient: FloatArray
    # By branch: its two-port at its device's present position, and its block in the upper triangle.
    two_port: Complexes
    entry: IntArray
    # Scratch for one block.
    scratch: FloatArray

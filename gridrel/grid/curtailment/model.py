"""A grid as flat arrays for the kernels. Powers are in per unit of the total demand."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.powerflow.two_ports import Complexes

NONE = -1
# A power below this is rounding error.
NEGLIGIBLE = 2e-9


class InjectionKind(IntEnum):
    """Type of an injection."""

    GENERATION = 0  # The sources on one bus.
    DEMAND = 1  # A load, which can be shed.
    FIXED_DEMAND = 2  # An equivalent's demand, or a loss. It is shed last.
    INJECTION = 3  # Generation that is not a source. It can be spilled.
    REACTIVE = 4  # Reactive power alone.
    CHARGING = 5  # Storage or a pump, which is reduced before any load.
    RESERVE = 6  # Storage that discharges only to avoid shedding.
    TRANSFER = 7  # One direction of a DC line, a phase shifter on the DC model, or a unit's reactive range.


class Cause(IntEnum):
    """Cause of a load's curtailment."""

    SERVED = 0
    ISOLATION = 1
    SHORTAGE = 2
    OVERLOAD = 3
    VOLTAGE = 4
    OVERVOLTAGE = 5  # The load counts as lost but stays connected, since dropping it would raise the voltage.


CAUSES = ("", "isolation", "generation", "overload", "voltage", "voltage")


class Status(IntEnum):
    """Solution status of a state, in ascending severity."""

    FEASIBLE = 0
    VOLTAGE_UNRELIEVED = 1
    OVERLOAD_UNRELIEVED = 2
    SOLVED_AFTER_SHEDDING = 3
    NO_SOLUTION = 4


class Termination(IntEnum):
    """Termination status of the DC or AC step on one island."""

    PASSED = 0
    MUST_TRIP = 1
    FAILED = 2


class Nodes(NamedTuple):
    """Buses and inner nodes, numbered in an order that keeps the factors of their matrices sparse."""

    # The component whose outage takes the node out.
    component: IntArray
    shunt: Complexes
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    is_slack: BoolArray
    # The estimate from which a load flow starts where it has no earlier solution.
    start_vm_pu: FloatArray


class Branches(NamedTuple):
    """The columns of `Circuits`."""

    component: IntArray
    ends: IntArray
    admittance: Complexes
    susceptance: FloatArray
    shift: FloatArray
    # At each end, a current of 1 as a fraction of the permitted current; 0 where it is unrated.
    loading_per_current: FloatArray
    # The same for the emergency ratings, which apply in a state with any outage.
    emergency_loading_per_current: FloatArray
    # At each end, whether the rating limits apparent power, so that the loading also scales with voltage.
    is_power_limit: BoolArray
    has_no_impedance: BoolArray
    # A line stays energised from one end when the bus at the other is out.
    is_line: BoolArray


class Injections(NamedTuple):
    """Columns of the injections, loads first. Each injects p x `power`, for 0 <= p <= `p_available`."""

    component: IntArray
    kind: IntArray
    node: IntArray
    power: Complexes
    # A second node that must be live, or NONE. It gets p x `far_power`.
    far_node: IntArray
    far_power: FloatArray
    # Of a phase shifter: the branch whose flow falls by p x `power`. Otherwise NONE.
    branch: IntArray
    # For generation, with all units up.
    p_available: FloatArray
    # The p of the operating point, as a fraction of `p_available`.
    preferred: FloatArray
    follows_profile: BoolArray
    # Of a demand: 0 for the first to be shed, then 1, and so on.
    shedding_priority: IntArray
    # Whether the load is shed before firm load, even where that sheds more in total.
    is_dispatchable: BoolArray


class Units(NamedTuple):
    """Columns of the units that supply power or regulate a voltage."""

    component: IntArray
    node: IntArray
    # The generation injection of its bus, or NONE for a unit that is not a source.
    injection: IntArray
    capacity: FloatArray
    # NaN for a unit that holds no voltage. Its two reactive limits are then its fixed output.
    vm_pu: FloatArray
    # How far the set point may move within the limits of its bus. Both are `vm_pu` where it stays.
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    min_q: FloatArray
    max_q: FloatArray


class Steps(NamedTuple):
    """Positions by device. A shunt is a branch with one open end, which holds its change of admittance."""

    branch: IntArray
    # The initial position, counted from the device's lowest.
    start: FloatArray
    # The branch's admittances at each position are `admittance[indptr[device] : indptr[device + 1]]`.
    indptr: IntArray
    admittance: Complexes


class WarmStart(NamedTuple):
    """AC solution of the intact grid. Its dispatch is `Injections.preferred`."""

    # By node. It is empty where there is no such solution.
    voltage: Complexes
    # As a fraction of the consumed power.
    losses: float


class StateModel(NamedTuple):
    """Grid model for outage states. Elements that cannot fail have the component index `component_count`."""

    nodes: Nodes
    branches: Branches
    injections: Injections
    units: Units
    component_count: int
    base_mw: float
    is_ac: bool
    # The tap changers and switched shunts that may move under AC.
    steps: Steps
    warm_start: WarmStart = WarmStart(np.zeros(0, complex), 0.0)
    # The AC step fails once a state's `operation_count` exceeds this.
    max_operation_count: float = np.inf

"""A simulation as the flat arrays that the kernels read. Powers are in per unit of the model's `base_mw`.

A slot is anything that can be out. The slots are the topology's components, then one that is never out, then
the units and storage that are no components.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.curtailment.model import NONE, StateModel
from gridrel.grid.simulation.engine.solver.histories import Processes

# A load that loses less than this is served.
TOLERANCE = 1e-8
# Times that differ by less than this are equal.
TIME_TOLERANCE_HOURS = 1e-9


class Metric(IntEnum):
    """The columns of a year's row. Loads have those up to `ANY_LOSS`."""

    LOLE_HOURS = 0
    EENS = 1
    LOLF = 2
    LOLE_DAYS = 3
    ANY_LOSS = 4
    DAILY_PEAKS = 5
    SAIFI = 6
    SAIDI = 7
    # The hours and energy that generation alone and the loads' own buses would lose: the control variates.
    CONTROL_HOURS = 8
    CONTROL_ENERGY = 9


class Calendar(NamedTuple):
    """The steps of a year. Each simulated year draws a weather year and a step of the load forecast."""

    step_hours: float
    # Whether outages begin and end only between steps.
    is_stepped: bool
    key: np.uint64
    forecast_factor: FloatArray
    forecast_probability: FloatArray
    # The hours at which a new calendar day begins, ascending.
    midnights: FloatArray
    # By weather year, step and series. Series 0 is constant, and each has a peak of 1.
    values: FloatArray
    # By weather year and step: the next step in which any series differs.
    next_change: IntArray
    # By weather year, forecast step and step: demand less all supply with nothing out, and the number of days
    # of which the step is the peak.
    deficit: FloatArray
    peak_days: FloatArray


class Demands(NamedTuple):
    """The loads, then the demands that are no customers. Each is forecast x size x its series + fixed."""

    load_count: int
    injection: IntArray
    series: IntArray
    size: FloatArray
    fixed: FloatArray
    # The demands of each shedding class, in CSR form.
    class_indptr: IntArray
    class_indices: IntArray


class Suppliers(NamedTuple):
    """Each offers size x its series. A source is a unit of the model, and any other is an injection."""

    slot: IntArray
    series: IntArray
    size: FloatArray
    unit: IntArray
    injection: IntArray

    def get_nodes(self, model: StateModel) -> IntArray:
        return np.where(self.unit == NONE, model.injections.node[self.injection], model.units.node[self.unit])


class Stores(NamedTuple):
    """The storage units."""

    slot: IntArray
    # The slot of the zero-capacity unit through which it energizes an island.
    forming_slot: IntArray
    is_grid_forming: BoolArray
    charge_injection: IntArray
    discharge_injection: IntArray
    max_charge: FloatArray
    max_discharge: FloatArray
    capacity: FloatArray
    initial: FloatArray
    charge_efficiency: FloatArray
    discharge_efficiency: FloatArray


class Outages(NamedTuple):
    """The effect of each outage on the slots."""

    # By outage. It removes `lost_fraction` of each of its member slots, which are in CSR form.
    member_indptr: IntArray
    member: IntArray
    lost_fraction: FloatArray
    # Its row in the attribution of lost energy.
    contributor: IntArray
    # The rows that use built-in failure data.
    built_in_contributors: IntArray
    # By slot: its supplier or NONE, that supplier's size, and 1 for a source.
    supplier: IntArray
    size: FloatArray
    source: IntArray


class ActiveOutages(NamedTuple):
    """The outages in progress, and their effect on each slot."""

    is_active: BoolArray
    # By demand: the faults for which the fault response accounts for it, so that it is not dispatched. The
    # last entry counts the interruptions in progress. Entry i changes as outage `len(is_active) + i` would.
    exclusion_count: IntArray
    # By slot: the number of full outages, the derated fraction, and the available fraction.
    outage_count: IntArray
    derating: FloatArray
    availability: FloatArray
    # One entry each: the size of the supply that is out, the sources in service, and the changes of the
    # network.
    supply_lost: FloatArray
    sources_up: IntArray
    network_changes: IntArray


class Screen(NamedTuple):
    """Flows in the intact network. A zone is one of its islands. Without `is_usable` nothing passes."""

    is_usable: bool
    # By branch.
    limit: FloatArray
    zone: IntArray
    slot: IntArray
    # By branch and branch: the flows for a unit transfer between the ends of the first.
    transfer_flow: FloatArray
    # The slots of buses, unmonitored branches and other elements whose outage the screen cannot model.
    blocking_slot: IntArray
    # By supplier: its flows at its full size, its zone, and its index in `supply_series`.
    supplier_flow: FloatArray
    supplier_zone: IntArray
    supplier_row: IntArray
    supply_series: IntArray
    # By entry of `demand_series`, then for fixed demand, then for phase shifts: flows, and demand by zone.
    demand_series: IntArray
    demand_flow: FloatArray
    demand: FloatArray


class Shortfall(NamedTuple):
    """The generation-only model, in integer quanta: each outage's size, and the intact reserve."""

    quantum: float
    outage_quanta: FloatArray
    # By weather year, forecast step and step. It is empty where no control variate is used.
    reserve: FloatArray
    # The loads whose buses each outage takes out, in CSR form.
    isolated_indptr: IntArray
    isolated_loads: IntArray


class Problem(NamedTuple):
    """All read-only inputs of the simulation kernel."""

    has_network: bool
    model: StateModel
    calendar: Calendar
    demands: Demands
    suppliers: Suppliers
    stores: Stores
    processes: Processes
    outages: Outages
    screen: Screen
    shortfall: Shortfall

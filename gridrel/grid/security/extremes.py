"""The extremes of a batch of load flows, by state and by component, in one pass over its values."""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_kernel


class Extremes(NamedTuple):
    """The extremes of `Flows.values`. Each is NaN, and each index -1, where there is no value."""

    # By state.
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    max_loading_percent: FloatArray
    limiting_branch: IntArray
    # By component: its highest value, or -1 if it has none, and the first state with that value.
    highest_value: FloatArray
    highest_state: IntArray
    # By state and component.
    is_outside: BoolArray


def find_extremes(values: FloatArray, bus_count: int, low: FloatArray, high: FloatArray) -> Extremes:
    """Return the extremes of `values`, and where they are outside the limits `low` and `high`."""
    state_count, component_count = values.shape
    extremes = Extremes(
        min_vm_pu=np.empty(state_count),
        max_vm_pu=np.empty(state_count),
        max_loading_percent=np.empty(state_count),
        limiting_branch=np.empty(state_count, np.int64),
        highest_value=np.full(component_count, -1.0),
        highest_state=np.zeros(component_count, np.int64),
        is_outside=np.empty(values.shape, bool),
    )
    _fill_extremes(values, bus_count, low, high, extremes)
    return extremes


@jit_nonallocating_kernel
def _fill_extremes(
    values: FloatArray, bus_count: int, low: FloatArray, high: FloatArray, extremes: Extremes
) -> None:
    for state in range(len(values)):
        min_vm_pu, max_vm_pu, max_loading, limiting_branch = np.inf, -1.0, -1.0, -1
        for component in range(len(low)):
            value = values[state, component]
            extremes.is_outside[state, component] = (value < low[component]) | (value > high[component])
            if value > extremes.highest_value[component]:
                extremes.highest_value[component], extremes.highest_state[component] = value, state
            if component < bus_count:
                min_vm_pu = value if value < min_vm_pu else min_vm_pu
                max_vm_pu = value if value > max_vm_pu else max_vm_pu
            elif value > max_loading:
                max_loading, limiting_branch = value, component
        extremes.min_vm_pu[state] = min_vm_pu if max_vm_pu >= 0 else np.nan
        extremes.max_vm_pu[state] = max_vm_pu if max_vm_pu >= 0 else np.nan
        extremes.max_loading_percent[state] = max_loading if max_loading >= 0 else np.nan
        extremes.limiting_branch[state] = limiting_branch

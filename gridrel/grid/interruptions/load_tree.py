"""The fault tree of a load, with one repairable event for each component and failure mode."""

from collections import defaultdict
from math import prod

import numpy as np
import pandas as pd

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import InputError
from gridrel.faulttree import BasicEvent, FaultTree, Gate, repairable
from gridrel.grid.interruptions.cut_sets import OTHER_OVERLAPS
from gridrel.grid.response.evaluation import Evaluation
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.arrays import FailureMode


def build_load_fault_tree(
    model: ResponseModel, evaluation: Evaluation, load_name: str, cut_sets: pd.DataFrame
) -> FaultTree:
    """Return the OR of `cut_sets`, whose rare-event sum is the load's unavailability.

    A failure's event has the rate at which it can interrupt the load, and the mean duration of those
    interruptions. If the failure alone is a cut set, that absorbs its other cut sets.
    """
    conditions = _create_condition_events(model, evaluation)
    rows = cut_sets[(cut_sets["outage_hours_per_year"] > 0) & (cut_sets["component"] != OTHER_OVERLAPS)]
    # By failure and by the conditions of a cut set: the interruptions and the hours per year.
    sums: dict[str, dict[tuple[str, ...], np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for row in rows.itertuples():
        names = (
            *([f"{row.stuck} sticks"] if row.stuck else []),
            *(f"{name} fails to close" for name in row.failed_ties.split()),
            *([f"{row.during_outage_of} is out"] if row.during_outage_of else []),
        )
        sums[f"{row.component} {row.mode}"][names] += row.interruptions_per_year, row.outage_hours_per_year
    if not sums:
        raise InputError(f"Nothing interrupts {load_name} for longer than a moment, so it has no fault tree.")
    failure_rates = {
        f"{model.get_owner_name(owner)} {FailureMode(mode).name.lower()}": rate
        for owner, mode, rate in zip(
            model.owner.tolist(),
            model.mode.tolist(),
            model.arrays.failures.rate_per_year.tolist(),
            strict=True,
        )
    }
    events, gates, causes = dict[str, BasicEvent](), list[Gate](), []
    for name, by_conditions in sums.items():
        interruptions, hours = sum(by_conditions.values(), np.zeros(2)).tolist()
        if () in by_conditions:
            rate, fraction = interruptions, 1.0
            causes.append(name)
        else:
            rate = failure_rates[name]
            fraction = sum(prod(conditions[key][1] for key in keys) for keys in by_conditions)
            for keys in by_conditions:
                events |= {key: conditions[key][0] for key in keys}
                gates.append(Gate(f"cut set {len(gates) + 1}", "and", [name, *keys]))
                causes.append(gates[-1].name)
        events[name] = _create_repairable_event(name, rate, hours / rate / fraction)
    top = Gate(f"{load_name} is interrupted", "or", causes)
    return FaultTree(
        load_name, (top, *gates), tuple(events.values()), top=top.name, label=f"Fault tree of {load_name}"
    )


def _create_repairable_event(name: str, rate_per_year: float, hours: float) -> BasicEvent:
    label = f"{name}: {rate_per_year:.4g} a year, for {hours:.4g} h"
    return BasicEvent(name, repairable(rate_per_year / HOURS_PER_YEAR, hours), label)


def _create_condition_events(
    model: ResponseModel, evaluation: Evaluation
) -> dict[str, tuple[BasicEvent, float]]:
    """Return, by name, each event that can accompany a failure in a cut set, and its probability."""
    failures, probability = model.arrays.failures, model.arrays.grid.fail_probability
    probabilities = {
        f"{model.graph.get_node_name(node)} {action}": float(probability[node])
        for node in np.flatnonzero(probability).tolist()
        for action in ("sticks", "fails to close")
    }
    groups = model.schemes.get_group_probabilities(model.graph)
    probabilities |= {f"{name} sticks": value for name, value in groups.items()}
    for outage in evaluation.outages:
        if outage.name:
            key = f"{outage.name} is out"
            probabilities[key] = probabilities.get(key, 0.0) + float(outage.unavailability[0])
    events = {name: (BasicEvent(name, min(value, 1.0)), value) for name, value in probabilities.items()}
    is_permanent = (model.mode != FailureMode.TEMPORARY) & (evaluation.order == 2)
    owner, rate = model.owner[is_permanent], failures.rate_per_year[is_permanent]
    rates, hours = np.bincount(owner, rate), np.bincount(owner, rate * failures.repair_hours[is_permanent])
    for index in np.flatnonzero(hours).tolist():
        name = f"{model.get_owner_name(index)} is out"
        event = _create_repairable_event(name, float(rates[index]), float(hours[index] / rates[index]))
        events[name] = event, hours[index] / HOURS_PER_YEAR
    return events

"""A load of a grid as the initiator of an event tree. This joins `grid` and `sequences`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.distributions import Distribution
from gridrel._core.workers import Workers
from gridrel.errors import InputError
from gridrel.grid.interruptions.cut_sets import OTHER_OVERLAPS
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.interruptions.run import run_interruptions
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.protection import list_scheme_devices
from gridrel.grid.response.solver.arrays import FailureMode
from gridrel.io.grid_data.inputs import read_grid_case
from gridrel.sequences.demand.initiators import BarrierDevice, Cause, Initiator

_FIXED_DURATIONS = ("switching", "reclosing", "island")
_IRRELEVANT_WARNINGS = ("customers_assumed", "sectors_unused", "negative_demand")


def read_load_initiator(
    name: str, sources: Mapping[str, Any], load: str, options: InterruptionOptions
) -> tuple[Initiator, tuple[str, ...]]:
    """Run an interruption study, and return the sustained interruptions of `load` and the study's warnings.

    `sources` has the arguments of `read_grid_case`: the grid, and any of its tables.
    """
    case = read_grid_case(**sources, analysis="interruptions")
    with Workers(None, None) as pool:
        study = run_interruptions(case, options, pool)
    causes = _list_causes(study, load)
    barriers = {barrier for cause in causes for barrier in cause.barriers}
    devices = list(_iter_devices(study.model, barriers))
    return Initiator(name, causes=causes, devices=devices), tuple(
        item for item in study.warnings if getattr(item, "code", "") not in _IRRELEVANT_WARNINGS
    )


def _list_causes(study: InterruptionStudy, load: str) -> list[Cause]:
    """Return a cause for each cut set. Their frequencies sum to that of the load.

    A repair takes an exponential time, and switching a fixed one.
    """
    total = float(study.loads["interruptions_per_year"].iloc[study.position_of(load)])
    rows = study.cut_sets(load)
    rows = rows[(rows["outage_hours_per_year"] > 0) & (rows["component"] != OTHER_OVERLAPS)]
    if rows.empty or not total > 0:
        raise InputError(
            f"load {load!r} has no sustained interruptions, so it is no initiator. Check that the grid "
            "supplies it and has failure data, and that order is 2."
        )
    is_overlap, hours = rows["during_outage_of"] != "", rows["outage_hours_per_year"]
    # The row of an overlap is net of the shorter interruptions that it replaces. Those are added back here,
    # so that its duration is no longer than the overlap, and are then taken from the first-order causes.
    repair_rates = _compute_repair_rates(study.model)
    overlap_rates = rows["component"].map(repair_rates) + rows["during_outage_of"].map(repair_rates)
    frequencies = pd.Series(np.fmax(rows["interruptions_per_year"], hours * overlap_rates))
    durations = hours / frequencies
    is_scaled = ~is_overlap | is_overlap.all() | (frequencies[is_overlap].sum() >= total)
    frequencies[is_scaled] *= (total - frequencies[~is_scaled].sum()) / frequencies[is_scaled].sum()
    return [
        Cause(
            list(filter(None, [row["component"], row["during_outage_of"]])),
            float(frequency),
            duration if row["ended_by"] in _FIXED_DURATIONS else Distribution("exponential", mean=duration),
            mode=row["mode"],
            barriers=[*row["stuck"].split(), *row["failed_ties"].split()],
        )
        for row, frequency, duration in zip(
            rows.to_dict("records"), frequencies, (float(f"{value:.12g}") for value in durations), strict=True
        )
    ]


def _compute_repair_rates(model: ResponseModel) -> dict[str, float]:
    """Return 1 over the longest repair time of each component."""
    is_permanent = model.mode != FailureMode.TEMPORARY
    hours = (
        pd.Series(model.arrays.failures.repair_hours[is_permanent]).groupby(model.owner[is_permanent]).max()
    )
    return {model.get_owner_name(owner): 1 / value for owner, value in hours[hours > 0].items()}


def _iter_devices(model: ResponseModel, barriers: set[str]) -> Iterator[BarrierDevice]:
    """Yield the devices of the schemes of `barriers`, and each barrier without a scheme as a device."""
    graph, probabilities = model.graph, model.arrays.grid.fail_probability
    scheme_devices = pd.DataFrame(list_scheme_devices(graph, model.schemes))
    if len(scheme_devices):
        scheme_devices.index = pd.Index(
            [model.schemes.get_stuck_name(graph, node) for node in scheme_devices["node"].tolist()]
        )
        for name, rows in scheme_devices[scheme_devices.index.isin(barriers)].groupby("name", sort=False):
            factors = (rows[key].to_dict() for key in ("if_perfect", "if_failed"))
            yield BarrierDevice(str(name), float(rows["probability"].iloc[0]), *factors)
    for node in np.setdiff1d(np.flatnonzero(probabilities), model.schemes.node).tolist():
        if (name := graph.get_node_name(node)) in barriers:
            probability = float(probabilities[node])
            yield BarrierDevice(f"stuck:{name}", probability, {name: 0.0}, {name: 1 / probability})

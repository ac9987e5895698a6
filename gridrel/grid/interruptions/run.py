"""An interruption study of a `GridCase`."""

from collections.abc import Sequence

from gridrel._core.workers import Workers
from gridrel.grid.case import GridCase
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.network.sources import list_batteries
from gridrel.grid.response.evaluation import evaluate_failures, prepare_model


def run_interruptions(
    case: GridCase,
    options: InterruptionOptions,
    workers: Workers,
    threshold_hours: Sequence[float] = (),
    warnings: Sequence[str] = (),
) -> InterruptionStudy:
    """Evaluate `case`. Loads get their frequency of interruptions beyond each of `threshold_hours`."""
    model = prepare_model(case, options, threshold_hours, places_devices=options.places_devices)
    # A battery that can form an island is not in the load flow only.
    batteries = {f"storage:{row}" for _, row, _, _ in list_batteries(case.net, options.islanding)}
    net_warnings = [
        warning
        for warning in case.topology.warnings
        if getattr(warning, "code", "") != "table_in_load_flow_only"
        or batteries.isdisjoint(getattr(warning, "elements", ()))
    ]
    warnings = [*net_warnings, *case.events.warnings, *case.switchgear_warnings, *warnings]
    evaluation = evaluate_failures(model, workers)
    return InterruptionStudy(model, options, evaluation, warnings)

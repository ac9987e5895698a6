"""The distribution of the system indices that follows from uncertain failure rates."""

import numpy as np
from scipy.sparse import csr_array

from gridrel._core.arrays import FloatArray
from gridrel._core.units import Z_ERROR_FACTOR
from gridrel.grid.interruptions.indices import INDICES
from gridrel.grid.outages.distributions import find_uncertainty_groups, sample_rate_factors
from gridrel.grid.response.evaluation import Evaluation
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.accumulator import Metric

_MAX_VALUES_PER_BATCH = 2_000_000


def propagate_uncertainty(
    model: ResponseModel, evaluation: Evaluation, samples: int, seed: int
) -> dict[str, dict[str, float]] | None:
    """Return the mean, p05 and p95 of SAIFI and SAIDI, or None if no rate is uncertain.

    Each index is linear in the rates, plus a product of two rates for each overlap. The mean is exact, and
    the percentiles are sampled. All modes of one event scale together.
    """
    events = model.case.events
    event_sets = [event_set for event_set in (events, events.non_component_events) if event_set is not None]
    error_factor = np.concatenate([*(event_set.error_factor for event_set in event_sets), [1.0]])
    sigma = np.log(np.nan_to_num(error_factor, nan=1.0)) / Z_ERROR_FACTOR
    shapes, group = find_uncertainty_groups(*event_sets)
    group = np.append(group, -1)
    if not samples or not (sigma.any() or len(shapes)):
        return None
    names = [name for event_set in event_sets for name in event_set.names]
    index_by_name = {name: index for index, name in enumerate(names)}
    # A switch of a parallel circuit has the event of its row. The last event stands for none.
    owner_names = map(model.get_owner_name, model.owner.tolist())
    event = np.array(
        [
            index_by_name.get(name, index_by_name.get(name.partition("#")[0], len(names)))
            for name in owner_names
        ],
        np.int64,
    )
    first, second = event[evaluation.pairs[:, :2].astype(np.int64).T]
    terms = []
    for metric in (Metric.INTERRUPTIONS, Metric.HOURS):
        quadratic = csr_array(
            (evaluation.pairs[:, 2 + metric], (first, second)), shape=(len(sigma), len(sigma))
        )
        total = np.bincount(event, evaluation.contributions[:, metric], len(sigma))
        terms.append((total - (quadratic.sum(axis=0) + quadratic.sum(axis=1)) / 2, quadratic))

    def calculate_indices(factors: FloatArray) -> FloatArray:
        """Return both indices for each column of `factors`, which multiply the events' rates."""
        return np.array(
            [linear @ factors + (factors * (quadratic @ factors)).sum(axis=0) for linear, quadratic in terms]
        )

    generator, batch_size = np.random.default_rng(seed), max(_MAX_VALUES_PER_BATCH // len(sigma), 1)
    batches = []
    for start in range(0, samples, batch_size):
        count = min(batch_size, samples - start)
        factors = np.exp(sigma[:, None] * generator.standard_normal((len(sigma), count)))
        batches.append(calculate_indices(factors * sample_rate_factors(shapes, generator, count)[group]))
    means = calculate_indices(np.exp(sigma[:, None] ** 2 / 2))[:, 0]
    # Two rates of one gamma group have the covariance 1 / shape.
    covariance = np.append(1 / shapes, 0.0)[group[first]] * (group[first] == group[second])
    means += covariance @ evaluation.pairs[:, 2:]
    percentiles = np.percentile(np.hstack(batches), (5, 95), axis=1).T
    return {
        key: {"mean": mean, "p05": low, "p95": high}
        for key, mean, (low, high) in zip(INDICES[:2], means.tolist(), percentiles.tolist(), strict=True)
    }

"""The failure data of a later year, when the assets have aged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel.grid.outages.distributions import calculate_weibull_hazard
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import convert_rate_to_probability


def list_event_sets(events: Events) -> list[Events]:
    return [event_set for event_set in (events, events.non_component_events) if event_set is not None]


def get_element_key(event_name: str) -> str:
    """Return the key that all circuits of an element share, such as "line:4" for "line:4#2"."""
    return event_name.partition("#")[0]


def has_ageing_assets(events: Events) -> bool:
    return any((event_set.weibull_shape > 0).any() for event_set in list_event_sets(events))


def age_events(events: Events, year: int, installation_years: Mapping[str, int] | None = None) -> Events:
    """Return `events` in `year`. The elements in `installation_years`, by key, age from that year on."""
    if not year or not has_ageing_assets(events):
        return events
    start_years = [(installation_years or {}).get(get_element_key(name), 0) for name in events.names]
    age_years = events.age_years + year - np.array(start_years, float)
    before, after = (
        calculate_weibull_hazard(events.weibull_shape, events.weibull_scale_years, ages)
        for ages in (events.age_years, age_years)
    )
    is_ageing = events.weibull_shape > 0
    rate = np.where(is_ageing, (events.rate_per_year + after - before).clip(0), events.rate_per_year)
    probability = convert_rate_to_probability(rate, events.repair_hours, None)
    others = events.non_component_events
    return replace(
        events,
        rate_per_year=rate,
        probability=np.where(is_ageing, probability, events.probability),
        age_years=age_years,
        non_component_events=others and age_events(others, year, installation_years),
    )


def build_interpolation_weights(sample_years: Sequence[int], years: Sequence[int]) -> FloatArray:
    """Return the weights of linear interpolation, by each of `sample_years` and each of `years`."""
    return np.array([np.interp(years, sample_years, row) for row in np.eye(len(sample_years))])

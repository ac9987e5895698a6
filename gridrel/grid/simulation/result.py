"""The result of a simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from gridrel._core.result import Result
from gridrel._core.workers import Workers
from gridrel.errors import InputError
from gridrel.grid.network.naming import Naming
from gridrel.grid.simulation import diagnostics, events, metrics
from gridrel.grid.simulation.engine.capacity_credit import calculate_capacity_credit, find_resources
from gridrel.grid.simulation.engine.intervals import CONFIDENCE, sum_by_block
from gridrel.grid.simulation.engine.sampling import simulate_years
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.system import System

# The table of years that `--out` writes ends here. A workbook of more takes minutes to write.
MAX_YEARS_TABULATED = 20_000


class Simulation(Result):
    """Years of operation, as `gridrel.run_simulation` returns them. Intervals are at 95 % confidence.

    Attributes:
        system: A dict of the system's indices a year: `lole_hours`, `lole_days`, `eens_mwh`, `lolf_per_year`,
            `mean_duration_hours`, `saifi`, `saidi` and `caidi`, each with `_lower` and `_upper`. `stopped_by`
            says what ended the `years`. Each of those is a sample of `sample_hours`, to which
            `distribution`, `years` and `storage` refer.
        loads: A DataFrame of the same indices for each load, with the ranks by EENS that its interval allows.
        components: A DataFrame of each component's share of EENS, the largest first.
        distribution: A DataFrame of the percentiles over the years, and the mean of the worst 5 %.
        years: A DataFrame with a row for each simulated year.
        events: A DataFrame of the 1,000 largest shortage events, with their cause and what was out.
        risk: A DataFrame of LOLE and LOLP by month and hour of the day.
        convergence: A DataFrame of EENS and its interval as the years add up.
        storage: A DataFrame of each storage unit's energy balance in a mean year.
        elcc: A DataFrame of the capacity credits that were asked for.
        settings: A dict of the options in force.
        warnings: What may make the figures wrong, as `CodedWarning` sentences.
        notes: The assumptions in force, as sentences.
    """

    format_name = "gridrel-simulation"

    def __init__(self, system: System, workers: Workers, warnings: Sequence[str]) -> None:
        options, naming = system.options, Naming(system.case.topology)
        resources, metric = (
            find_resources(system),
            Metric.EENS if options.elcc_metric == "eens" else Metric.LOLE_HOURS,
        )
        sample, stopped_by = simulate_years(
            system.build_design(),
            options.years,
            options.target_accuracy,
            workers,
            is_default=options.accuracy is None,
        )
        credits = [
            calculate_capacity_credit(system, resource, sample, metric, workers) for resource in resources
        ]
        self._system, self._sample = system, sample
        self.name, self.settings = system.case.name, asdict(options)
        self.system: dict[str, Any] = metrics.calculate_system_metrics(system, sample) | {
            "years": len(sample),
            "stopped_by": stopped_by,
            "accuracy": sample.accuracy,
            "confidence": CONFIDENCE,
            "shortage_events": round(sample.years[:, Metric.LOLF].sum()),
            "states_solved": sample.states_solved,
        }
        self.loads = metrics.build_load_table(system, sample, naming)
        self.components = metrics.build_component_table(system, sample, naming)
        self.distribution = metrics.build_distribution_table(system, sample)
        self.convergence = metrics.build_convergence_table(system, sample)
        self.storage = metrics.build_storage_table(system, sample)
        self.elcc = metrics.build_credit_table(system, credits, metric)
        self._naming, self._event_outages = naming, events.list_event_outages(system, sample)
        self.events = events.build_event_table(system, sample, self._event_outages)
        self.risk = events.build_risk_table(system, sample)
        self._event_steps = events.trace_event(system, sample, options.event)
        self.warnings = (
            *warnings,
            *diagnostics.iter_sampling_warnings(system, sample, stopped_by, credits),
            *diagnostics.iter_input_warnings(system, sample, self.components),
        )
        self.notes = tuple(diagnostics.iter_notes(system, sample))

    def __repr__(self) -> str:
        lole, eens, years = (self.system[key] for key in ("lole_hours", "eens_mwh", "years"))
        return (
            f"<Simulation: {years:,} years, LOLE {lole:.3g} h, EENS {eens:.4g} MWh, {len(self.warnings)} "
            "warnings>"
        )

    @property
    def years(self) -> pd.DataFrame:
        columns = {
            key: self._sample.years[:, metric] * metrics.get_sample_factor(metric, self._system)
            for key, metric in metrics.YEARLY_METRICS.items()
        }
        return pd.DataFrame({"year": range(1, len(self._sample) + 1), **columns})

    def event_steps(self, rank: int = 1) -> pd.DataFrame:
        """Return demand, available supply, shedding and storage from a day before an event to a day after it.

        `rank` is that in `events`. `stored_mwh` is at the end of each row's time.
        """
        return events.trace_event(self._system, self._sample, self._validate_rank(rank))

    def event_outages(self, rank: int = 1) -> dict[str, str]:
        """Return the outages at an event's peak, as names by key: the network first, then units by size."""
        return {
            outage.key: outage.format_label(
                metrics.format_component_title(outage.key, self._system, self._naming)
            )
            for outage in self._event_outages[self._validate_rank(rank) - 1]
        }

    def _validate_rank(self, rank: int) -> int:
        if rank not in range(1, len(self.events) + 1):
            raise InputError(
                f"There is no event {rank!r}. The list has {len(self.events):,}, and starts at 1."
            )
        return int(rank)

    def _get_stored_tables(self) -> dict[str, pd.DataFrame]:
        names = ("loads", "components", "elcc", "storage", "distribution", "events", "risk", "convergence")
        return {name: getattr(self, name) for name in names} | {"event_steps": self._event_steps}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `--out` writes. The table of years has the first 20,000."""
        system = pd.DataFrame({"figure": list(self.system), "value": list(self.system.values())})
        tables = {
            "system": system,
            **self._get_stored_tables(),
            "years": self.years.head(MAX_YEARS_TABULATED),
        }
        return {name: table for name, table in tables.items() if len(table)}

    def _build_content(self) -> Mapping[str, Any]:
        errors = {
            key: sum_by_block(self._sample.estimate_metric(metric).errors)
            * metrics.get_reporting_factor(metric, self._system)
            for key, metric in metrics.YEARLY_METRICS.items()
        }
        return {
            "name": self.name,
            "system": self.system,
            **self._get_stored_tables(),
            "settings": self.settings,
            "notes": self.notes,
            "sampling_errors": errors,
        }

"""The result of an interruption study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.result import Result
from gridrel._core.text import format_count, format_name_list
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import CodedWarning, InputError
from gridrel.faulttree import FaultTree
from gridrel.grid.interruptions import indices
from gridrel.grid.interruptions.cut_sets import build_cut_set_tables
from gridrel.grid.interruptions.load_tree import build_load_fault_tree
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.interruptions.placement import Placement
from gridrel.grid.interruptions.sequence import SequenceTracer, SwitchingSequence
from gridrel.grid.interruptions.titles import TitleFormatter
from gridrel.grid.interruptions.uncertainty import propagate_uncertainty
from gridrel.grid.network.roles import Role
from gridrel.grid.network.supply import warn_excluded_loads
from gridrel.grid.network.switchgear import NOT_IN_NET, SwitchKind
from gridrel.grid.response.evaluation import Evaluation
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.outcome_table import OutcomeTable, build_outcome_table
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.response.solver.arrays import FailureMode

LoadKey = int | str
# Above this mean number of concurrent outages, the second-order approximation is inaccurate.
_MAX_CONCURRENT_OUTAGES = 0.1


class InterruptionStudy(Result):
    """Interruption frequencies and durations, as `gridrel.run_interruption_study` returns them.

    Durations are in hours and rates are for one year.

    Attributes:
        system: SAIFI, SAIDI, CAIDI, ASAI, MAIFI, MAIFI_E, the energy not supplied and its cost, as a dict.
            Keys such as `saidi_built_in_share` give the fraction of an index that is due to built-in data.
        loads: A DataFrame with each load's frequency, outage time, mean duration, energy and cost.
        feeders: The indices of each feeder, the worst first.
        components: What each component, stuck switch and protection device contributes to each index, with
            its network risk achievement worth (NRAW) and network risk reduction worth (NRRW).
        transfer_limits: Each transfer that a limit stopped: the failure, the switch and the limit.
        order: 2 if failures during the repair of another are counted, and otherwise 1.
        uncertainty: The `mean`, `p05` and `p95` of `saifi` and `saidi`, or None if no rate is uncertain.
        placement: The devices to build, if any were asked for.
        options: The options of the run.
        warnings: Assumptions and limitations that affect the results.
    """

    format_name = "gridrel-interruptions"

    def __init__(
        self,
        model: ResponseModel,
        options: InterruptionOptions,
        evaluation: Evaluation,
        warnings: Sequence[str],
    ) -> None:
        self.model, self._evaluation = model, evaluation
        self.placement: Placement | None = None
        self.order = evaluation.order
        self.titles = TitleFormatter(model)
        self.name, self.options = model.case.name, options
        self.loads = indices.build_load_table(model, evaluation)
        self.system: dict[str, Any] = indices.calculate_system_indices(
            self.loads
        ) | indices.compute_built_in_fractions(model, evaluation)
        self.feeders = indices.build_feeder_table(model, self.loads)
        self.components = indices.build_component_table(model, evaluation)
        self.transfer_limits = indices.build_transfer_limit_table(model, evaluation)
        self.warnings = (*warnings, *model.warnings, *evaluation.warnings, *self._generate_warnings())
        self.uncertainty = propagate_uncertainty(model, evaluation, options.samples, options.seed)
        self.detail_loads: list[LoadKey] = []
        self.detail_faults: list[SwitchingSequence] = []
        self._cut_sets: dict[int, pd.DataFrame] = {}

    def __repr__(self) -> str:
        saifi, saidi = self.system["saifi"], self.system["saidi"]
        return (
            f"<InterruptionStudy: SAIFI {saifi:.4g}, SAIDI {saidi:.4g} h, "
            f"{format_count(len(self.loads), 'load')}>"
        )

    @cached_property
    def zones(self) -> pd.DataFrame:
        """Each protection zone, identified by its feeding device, with the contribution of its faults."""
        return indices.build_zone_table(self.model, self._evaluation, self.loads)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """Every switch as the study models it, including the assumed ones."""
        graph, grid, switchgear = self.model.graph, self.model.arrays.grid, self.model.graph.switchgear
        nodes = np.flatnonzero(graph.switch >= 0)
        nodes = nodes[np.argsort(graph.switch[nodes], kind="stable")]
        switches = switchgear.select(graph.switch[nodes])
        return pd.DataFrame(
            {
                "switch": list(map(graph.get_node_name, nodes.tolist())),
                "name": indices.get_node_labels(self.model, nodes),
                "kind": np.array([kind.name.lower() for kind in SwitchKind], object)[switches.kind],
                "bus": switches.bus,
                "element": [
                    f"{table}:{row}" for table, row in zip(switches.table, switches.element, strict=True)
                ],
                "closed": switches.is_closed,
                "is_assumed": switches.row == NOT_IN_NET,
                **{
                    key: getattr(grid, key)[nodes]
                    for key in ("switching_hours", "reclose_hours", "fail_probability")
                },
                "reclose_attempts": np.nan_to_num(switches.reclose_attempts),
            }
        )

    def cut_sets(self, load: LoadKey) -> pd.DataFrame:
        """Return the cut sets of one load.

        Args:
            load: An index of `net.load`, or a name such as "motor:0".

        Returns:
            A row for each cut set: the component and its mode, any switch that sticks or tie that fails, any
            outage that it overlaps, what ends it, and its rate and duration. The rows add up to the load's.
        """
        return self.cut_sets_of([load])[0]

    def cut_sets_of(self, loads: Sequence[LoadKey]) -> list[pd.DataFrame]:
        """Return the `cut_sets` of several loads, in one pass through the faults.

        Args:
            loads: Indices of `net.load`, or names such as "motor:0".

        Returns:
            A DataFrame for each.
        """
        positions = [self.position_of(load) for load in loads]
        if uncached := [position for position in dict.fromkeys(positions) if position not in self._cut_sets]:
            self._cut_sets.update(
                zip(
                    uncached,
                    build_cut_set_tables(self.model, self._evaluation, self._outcomes, uncached),
                    strict=True,
                )
            )
        return [self._cut_sets[position].copy() for position in positions]

    def fault_tree(self, load: LoadKey) -> FaultTree:
        """Return the fault tree of one load's sustained interruptions.

        Args:
            load: An index of `net.load`, or a name such as "motor:0".

        Returns:
            A tree with one repairable event for each component and mode. The probabilities of its cut sets
            sum to the load's unavailability.
        """
        load_point = self.model.case.topology.loads[self.position_of(load)]
        return build_load_fault_tree(
            self.model, self._evaluation, f"{load_point.element}:{load_point.row}", self.cut_sets(load)
        )

    def switching_sequence(
        self,
        component: str,
        mode: str | None = None,
        *,
        stuck: str | None = None,
        failed_ties: Sequence[str] = (),
    ) -> SwitchingSequence:
        """Return the tripping, switching and restoration steps that follow one failure.

        Args:
            component: What fails, such as "line:3" or "ccf:trench".
            mode: "active", "passive" or "temporary". By default, the first of these that the component has.
            stuck: A breaker or fuse that fails to trip, such as "switch:0".
            failed_ties: Ties that fail to close.

        Returns:
            The steps as a table, and the state of the grid at each stage.
        """
        return self._tracer.trace_failure(
            component, mode, stuck, [failed_ties] if isinstance(failed_ties, str) else failed_ties
        )

    def position_of(self, load: LoadKey) -> int:
        """Return the position of a load in `loads`.

        Args:
            load: 3, "3", "load:3" or "motor:0".

        Returns:
            The number of its row.
        """
        if (name := str(load).strip().removeprefix("load:")) not in self._positions:
            raise InputError(
                f"There is no load {name!r} among those in service: "
                f"{format_name_list(list(self._positions), 8)}."
            )
        return self._positions[name]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `--out` writes, by file stem."""
        tables = {
            "system": pd.DataFrame([self.system]),
            "loads": self.loads.reset_index(drop=True),
            "feeders": self.feeders,
            "components": self.components,
            "zones": self.zones,
            "transfer_limits": self.transfer_limits,
            "switches": self.switches,
        }
        if self.placement is not None:
            tables["placement"] = self.placement.devices
        if self.detail_loads:
            tables["cut_sets"] = self._concatenate_detail_cut_sets()
        if self.detail_faults:
            tables["switching_sequences"] = self._concatenate_detail_steps()
        return tables

    def _build_content(self) -> Mapping[str, Any]:
        tables = {key: table for key, table in self.tables().items() if key not in ("system", "switches")}
        content = {"name": self.name, "settings": asdict(self.options), "system": self.system, **tables}
        content["order"] = self.order
        if self.uncertainty is not None:
            content["uncertainty"] = self.uncertainty
        if self.placement is not None:
            content["placement"] = vars(self.placement)
        return content

    @cached_property
    def _outcomes(self) -> OutcomeTable:
        return build_outcome_table(self.model, self._evaluation)

    @cached_property
    def _tracer(self) -> SequenceTracer:
        return SequenceTracer(self.model)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(key): position for position, key in enumerate(self.loads.index)}

    def _concatenate_detail_cut_sets(self) -> pd.DataFrame:
        keys = [self.loads.index[self.position_of(load)] for load in self.detail_loads]
        table = pd.concat(self.cut_sets_of(self.detail_loads), keys=keys, names=["load", None])
        return table.reset_index("load").reset_index(drop=True)

    def _concatenate_detail_steps(self) -> pd.DataFrame:
        keys = [sequence.component for sequence in self.detail_faults]
        table = pd.concat(
            [sequence.steps for sequence in self.detail_faults], keys=keys, names=["fault", None]
        )
        return table.reset_index("fault").reset_index(drop=True)

    def _generate_warnings(self) -> Iterator[CodedWarning]:
        yield from self._generate_load_warnings()
        model, evaluation, graph = self.model, self._evaluation, self.model.graph
        zones = np.append(graph.protection_zones, np.full(len(model.causes), -1))[model.owner]
        is_source = np.append(
            np.isin(graph.role, (Role.SOURCE, Role.GENERATOR)), np.zeros(len(model.causes), bool)
        )
        is_uncleared = np.isin(zones, graph.protection_zones[is_source[: graph.size]]) & (
            model.mode != FailureMode.PASSIVE
        )
        if names := [
            graph.get_node_name(node)
            for node in np.unique(model.owner[is_uncleared & ~is_source[model.owner]]).tolist()
        ]:
            message = (
                f"No breaker or fuse can clear a fault on {format_name_list(names)}: "
                "none lies between it and a "
                "source. That source is lost until the fault is isolated or repaired."
            )
            yield CodedWarning("faults_not_cleared", message, names)
        if (rows := self.components[self.components["is_default"]]).size:
            fraction = self.system["saidi_built_in_share"] or 0.0
            message = (
                f"{100 * fraction:.0f} % of SAIDI comes from built-in failure data, which is used for "
                f"{format_name_list(rows['component'].tolist())}. "
                f"Give your own in {format_option('failures')}."
            )
            yield CodedWarning("default_failure_data", message, rows["component"])
        if evaluation.max_stuck_probability > 1:
            message = (
                "The stuck probabilities of the switches that trip for one fault sum to more than 1. "
                "At most one switch is stuck per fault, so they were scaled down."
            )
            yield CodedWarning("sticking_scaled", message)
        if evaluation.neglected_probability > 1e-9:
            message = (
                "Some faults depend on too many ties that may fail. In their least likely states, with a "
                f"probability of up to {evaluation.neglected_probability:.2g}, further ties count as failed."
            )
            yield CodedWarning("tie_states_cut_short", message)
        failures, is_permanent = model.arrays.failures, model.mode != FailureMode.TEMPORARY
        overlap = (
            failures.rate_per_year[is_permanent] * failures.repair_hours[is_permanent]
        ).sum() / HOURS_PER_YEAR
        if self.order == 2 and overlap > _MAX_CONCURRENT_OUTAGES:
            message = (
                f"On average {overlap:.2g} outages are concurrent. The study neglects "
                "overlaps of three or more, so the indices may be too low."
            )
            yield CodedWarning("overlaps_not_rare", message)
        if self.options.transfer == "none" and (graph.role == Role.TIE).any():
            yield CodedWarning(
                "ties_unused", f"With {format_option('transfer', 'none')} the open switches restore no load."
            )
        if not evaluation.accumulator.loads[:, [Metric.INTERRUPTIONS, Metric.MOMENTARY]].any():
            yield CodedWarning(
                "no_interruptions",
                "No failure interrupts any load"
                + (f" at {format_option('order', 1)}." if self.options.order == 1 else "."),
            )

    def _generate_load_warnings(self) -> Iterator[CodedWarning]:
        def get_load_keys(mask: Any) -> list[str]:
            rows = self.loads[np.asarray(mask)]
            return [f"{table}:{row}" for table, row in zip(rows["element"], rows["load"], strict=True)]

        if names := get_load_keys(self.model.case.customers["customers"].isna()):
            subject = "any load" if len(names) == len(self.loads) else format_name_list(names)
            message = (
                f"There is no number of customers for {subject}, so each counts as one customer. "
                f"Fill in net.load.customers, or give {format_option('customers')}."
            )
            yield CodedWarning("customers_assumed", message, names)
        case, is_unsupplied = self.model.case, self.loads["status"].to_numpy() != indices.SUPPLIED
        yield from warn_excluded_loads(case.net, case.topology, is_unsupplied)
        sectors = {"", *(sector.casefold() for sector in self.loads["sector"].unique())}
        if unused := [repr(sector) for sector in self.model.case.damage or () if sector not in sectors]:
            message = f"No load is in these sectors of the damage table: {format_name_list(unused)}."
            yield CodedWarning("sectors_unused", message)
        if names := get_load_keys(self.loads["p_mw"] < 0):
            yield CodedWarning(
                "negative_demand", f"Loads that feed in lose no energy: {format_name_list(names)}.", names
            )

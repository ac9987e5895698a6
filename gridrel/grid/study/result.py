"""The result of a load-point study."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.options import format_option
from gridrel._core.result import Result
from gridrel._core.workers import Workers
from gridrel.errors import InputError
from gridrel.faulttree import FaultTree
from gridrel.grid.network.buses import build_adjacency_matrix, build_bus_table
from gridrel.grid.network.loads import LoadKey
from gridrel.grid.outage_state.result import OutageState
from gridrel.grid.outage_state.solve import solve_outage_state
from gridrel.grid.study.causes import build_built_in_fractions, build_cause_table
from gridrel.grid.study.diagnostics import generate_study_notes, generate_study_warnings
from gridrel.grid.study.generation_shortfall import calculate_shortfall_probability, has_limited_sources
from gridrel.grid.study.load_table import build_load_table, calculate_system_metrics, find_load_indices
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.load_tree import build_tree_from_cut_sets, build_tree_from_paths
from gridrel.grid.study.methods.paths.rooted_tree import RootedTree, build_rooted_tree
from gridrel.grid.study.ranking import build_component_table, build_rejection_table
from gridrel.grid.study.reinforcement import DuplicateBuilder, RerunContext, build_reinforcement_table
from gridrel.grid.study.run import Analysis

_MAX_PATHS = 50_000
_MAX_LOADS_TABULATED = 300
_MAX_CUT_SETS_TABULATED = 100_000


class Study(Result):
    """The result of a load-point study, as `gridrel.run_study` returns it.

    The methods take a load by its index in `loads`, and build their answer when called.

    Attributes:
        loads: A DataFrame with each load's unreliability U, its bounds, and its indices a year.
        components: A DataFrame of the components, common causes and protection, highest NRAW first.
        causes: A DataFrame that divides U_PS among the loads' own buses, other buses, branches, sources,
            common causes, protection and switching.
        rejected: A DataFrame of the buses and branches that the flow check rejects.
        uncertainty: A DataFrame of U's mean and percentiles, or None without error factors.
        system: A dict of the system's figures.
        settings: A dict of the options in force.
        verdict: Where loads have no accepted path, the violations and how U treats them. Otherwise empty.
        warnings: What may make the figures wrong, as `CodedWarning` sentences.
        notes: The assumptions in force, as sentences.
    """

    format_name = "gridrel-study"

    def __init__(
        self,
        analysis: Analysis,
        detail_positions: Sequence[int],
        open_workers: Callable[[], Workers],
        build_duplicates: DuplicateBuilder | None = None,
    ) -> None:
        self._analysis, self._open_workers, self._build_duplicates = analysis, open_workers, build_duplicates
        grid, assessment, settings = analysis.grid, analysis.assessment, analysis.options
        self.name = analysis.case.name
        self.loads = build_load_table(analysis)
        self.components = build_component_table(analysis)
        self.rejected = build_rejection_table(grid)
        self.causes, built_in_share = build_cause_table(analysis)
        self.system = calculate_system_metrics(self.loads, analysis)
        if analysis.method.follows_paths and has_limited_sources(grid):
            self.system["generation_shortfall_probability"] = calculate_shortfall_probability(
                grid.normal_state or grid
            )
        self.system |= build_built_in_fractions(analysis, built_in_share)
        self.verdict, self.check, self.naming = assessment.verdict, analysis.method, grid.naming
        self._reinforcements: pd.DataFrame | None = None
        self.uncertainty = assessment.uncertainty
        if self.uncertainty is not None:
            self.uncertainty.index = pd.Index(["system", *self.loads.index], dtype=object)
            self.uncertainty.insert(0, "load", self.uncertainty.index)
        self.settings = asdict(settings) | {
            "max_order": analysis.displayed_order,
            "samples": grid.sample_count,
            "switching": grid.switching is not None,
        }
        self.detail_loads = tuple(self.loads.index[list(detail_positions)].tolist())
        self.warnings = tuple(generate_study_warnings(analysis, self.loads, self.components))
        self._tabulated = self._select_tabulated_loads()
        self.notes = (
            *generate_study_notes(analysis, self.loads, self.system),
            *self._build_tabulation_notes(),
        )

    @property
    def unreliability(self) -> float:
        """U_PS, the loads' unreliability weighted by demand."""
        return float(self.system["unreliability"])

    @property
    def reliability(self) -> float:
        return float(self.system["reliability"])

    @property
    def lower(self) -> float:
        return float(self.system["lower"])

    @property
    def upper(self) -> float:
        return float(self.system["upper"])

    def __repr__(self) -> str:
        return (
            f"<Study: {len(self.loads)} loads, U_PS {self.unreliability:.4g}, {len(self.warnings)} warnings>"
        )

    def adjacency(self) -> pd.DataFrame:
        """Return the number of circuits in service between each pair of buses, before any flow check."""
        return build_adjacency_matrix(self._analysis.case.topology)

    def buses(self) -> pd.DataFrame:
        """Return the buses in service, with name, voltage and coordinates."""
        return build_bus_table(self._analysis.case.net, self._analysis.case.topology)

    def rooted_tree(self, load: LoadKey, *, max_paths: int = _MAX_PATHS) -> RootedTree:
        """Return the load's shortest `max_paths` paths, accepted and rejected, as a tree."""
        return build_rooted_tree(self._paths_grid, self._find_load_index(load), max_paths)

    def paths(self, load: LoadKey, *, max_paths: int = _MAX_PATHS) -> pd.DataFrame:
        """Return one row per path from the load's bus. A rejected path has the element, its value and limit.

        Where there are more than `max_paths`, the shortest are listed, with a warning.
        """
        table = self._build_path_table(load, max_paths)
        if not table.attrs["complete"]:
            message = (
                f"Load {load} has more paths than the {len(table):,} shortest. Raise max_paths to list more."
            )
            warnings.warn(message, stacklevel=2)
        return table

    def fault_tree(self, load: LoadKey, *, max_paths: int = _MAX_PATHS) -> FaultTree:
        """Return the load's fault tree. Beyond the shortest `max_paths` paths it has undeveloped events."""
        grid, load_index = self._paths_grid, self._find_load_index(load)
        if not self._analysis.method.follows_paths:
            sets, order = self._analysis.cut_sets.list_cut_sets(load_index, self.settings["max_order"], 0.0)
            return build_tree_from_cut_sets(grid, load_index, [cut_set.events for cut_set in sets], order)
        grid = grid.get_grid_for_load(load_index)
        rooted = build_rooted_tree(grid, load_index, max_paths, with_rejected=False)
        return build_tree_from_paths(
            grid, load_index, rooted, max_paths, self._analysis.assessment.switching_effects
        )

    def cut_sets(
        self, load: LoadKey, *, max_order: int | None = None, cutoff: float | None = None
    ) -> pd.DataFrame:
        """Return the load's minimal cut sets, most probable first. `share` is of the sum over the list.

        `max_order` and `cutoff` default to the study's, and are recorded in the table's `attrs`.
        """
        max_order = self.settings["max_order"] if max_order is None else max_order
        cutoff = self.settings["cutoff"] if cutoff is None else cutoff
        replace(self._analysis.options, max_order=max_order, cutoff=cutoff)  # Validates both.
        table = self._build_cut_set_table(load, max_order, cutoff)
        if table.attrs["max_order"] < max_order:
            message = f"The cut sets of load {load} are known only up to order {table.attrs['max_order']}."
            warnings.warn(message, stacklevel=2)
        return table

    def state(self, outages: Iterable[str] | str = ()) -> OutageState:
        """Solve one outage state, such as the `events` of a cut set, with the contingency check.

        The state uses the study's options and the peak demand of its load profile.
        """
        case, grid = self._analysis.case, self._analysis.grid
        events = (grid.normal_state or grid).events
        level = 1.0 if case.load_profile is None else float(np.max(case.load_profile.factors))
        return solve_outage_state(replace(case, events=events), outages, self._analysis.options, level=level)

    def reinforcements(self) -> pd.DataFrame:
        """Return the system indices with each branch or source duplicated, best first.

        The first call re-solves the study for the rows with the highest benefit, which can be slow.
        """
        if self._reinforcements is None:
            with self._open_workers() as workers:
                context = RerunContext(self._build_duplicates, workers) if self._build_duplicates else None
                self._reinforcements = build_reinforcement_table(self._analysis, context)
        return self._reinforcements

    def complete(self) -> None:
        if not self._analysis.assessment.is_interrupted:
            self.reinforcements()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `--out` writes. Reinforcements have no reruns before `reinforcements()`."""
        tables = {
            "system": pd.DataFrame([self.system]),
            "loads": self.loads,
            "components": self.components,
            "causes": self.causes,
        }
        tables |= {"rejected": self.rejected, "cut_sets": self._all_cut_sets}
        is_solved = self._reinforcements is not None
        tables["reinforcements"] = (
            self._reinforcements if is_solved else build_reinforcement_table(self._analysis, None)
        )
        if self.uncertainty is not None:
            tables["uncertainty"] = self.uncertainty
        for load, paths in self._detail_paths.items():
            tables[f"paths_of_load_{str(load).replace(':', '_')}"] = paths.drop(columns="buses")
        return tables | self._analysis.assessment.additional_tables

    def _build_content(self) -> Mapping[str, Any]:
        content = {
            "name": self.name,
            "system": self.system,
            "loads": self.loads,
            "components": self.components,
            "causes": self.causes,
            "rejected": self.rejected,
            "verdict": self.verdict,
            "settings": self.settings,
            "notes": self.notes,
        }
        if self.uncertainty is not None:
            system, *loads = self.uncertainty.to_dict("records")
            content["uncertainty"] = {
                "system": {k: v for k, v in system.items() if k != "load"},
                "loads": loads,
            }
        if self.detail_loads:
            content["details"] = [self._build_load_detail(load) for load in self.detail_loads]
        return content | self._analysis.assessment.additional_tables

    def _build_load_detail(self, load: LoadKey) -> dict[str, Any]:
        cut_sets = self._build_cut_set_table(load, self.settings["max_order"], self.settings["cutoff"])
        paths = self._detail_paths[load]
        tables = {"cut_sets": cut_sets, "paths": paths, "paths_complete": paths.attrs["complete"]}
        return {"load": load, **cut_sets.attrs, **tables}

    def _find_load_index(self, load: LoadKey) -> int:
        if not isinstance(load, int | np.integer | str):
            raise InputError(f"load must be an index or a key such as 'motor:0', not {load!r}.")
        if load in self.loads.index and not isinstance(load, bool):
            return int(self.loads.index.get_loc(load))
        return find_load_indices(self._analysis.grid.loads, [load])[0]

    def _build_path_table(self, load: LoadKey, max_paths: int) -> pd.DataFrame:
        rooted = self.rooted_tree(load, max_paths=max_paths)
        table = rooted.table()
        table.attrs["complete"] = rooted.is_complete
        return table

    def _build_cut_set_table(self, load: LoadKey, max_order: int, cutoff: float) -> pd.DataFrame:
        columns, order = self._list_cut_set_columns(load, max_order, cutoff)
        table = pd.DataFrame(columns)
        table.attrs = {"max_order": order, "cutoff": cutoff}
        return table

    def _list_cut_set_columns(
        self, load: LoadKey, max_order: int, cutoff: float
    ) -> tuple[dict[str, Any], int]:
        """Return the columns of the load's table of cut sets, and the order to which it is complete."""
        sets, order = self._analysis.cut_sets.list_cut_sets(self._find_load_index(load), max_order, cutoff)
        ordered = sorted(
            [(-probability, len(events), sorted(events), cause) for events, probability, cause in sets]
        )
        probability, get_name = np.array([-row[0] for row in ordered]), cache(self._analysis.get_event_name)
        columns = {
            "events": [tuple(map(get_name, row[2])) for row in ordered],
            "order": np.array([row[1] for row in ordered], np.int64),
            "probability": probability,
            "share": probability / (probability.sum() or np.nan),
        }
        if not self._analysis.method.follows_paths:
            columns["cause"] = [row[3] for row in ordered]
        return columns, order

    @cached_property
    def _paths_grid(self) -> CheckedGrid:
        return CheckedGrid.from_grid(self._analysis.grid)

    @cached_property
    def _detail_paths(self) -> dict[LoadKey, pd.DataFrame]:
        return {load: self._build_path_table(load, _MAX_PATHS) for load in self.detail_loads}

    def _select_tabulated_loads(self) -> list[LoadKey]:
        """Return the least reliable loads within the size limits, and the detail loads."""
        least_reliable = np.argsort(
            -self.loads["unreliability"].to_numpy() * self._analysis.grid.is_served, kind="stable"
        )[:_MAX_LOADS_TABULATED]
        counts = self._analysis.cut_sets.counts[least_reliable].sum(axis=1)
        selected = {
            *least_reliable[counts.cumsum() <= _MAX_CUT_SETS_TABULATED],
            *map(self._find_load_index, self.detail_loads),
        }
        return list(self.loads.index[sorted(selected)].tolist())

    def _build_tabulation_notes(self) -> list[str]:
        if len(self._tabulated) == len(self.loads):
            return []
        return [
            f"The table of cut sets covers {len(self._tabulated):,} of {len(self.loads):,} loads: the least "
            f"reliable, and any named with {format_option('detail_loads')}."
        ]

    @cached_property
    def _all_cut_sets(self) -> pd.DataFrame:
        parts, cutoff = [], self.settings["cutoff"]
        with progress.track_task("Listing cut sets", len(self._tabulated)) as advance:
            for load in self._tabulated:
                columns, order = self._list_cut_set_columns(load, self.settings["max_order"], cutoff)
                if count := len(events := list(map(", ".join, columns["events"]))):
                    limits = {"max_order": [order] * count, "cutoff": [cutoff] * count}
                    parts.append({"load": [load] * count, **columns, "events": events, **limits})
                advance(1)
        if not parts:
            names = ["load", "events", "order", "probability", "share", "max_order", "cutoff"]
            return pd.DataFrame(columns=names)
        return pd.DataFrame(
            {key: np.concatenate([np.array(part[key], object) for part in parts]) for key in parts[0]}
        ).infer_objects()

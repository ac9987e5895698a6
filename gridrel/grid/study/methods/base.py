"""The interface of a load-point method: its input grid and the assessment that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.estimates import Bounded as Bounded
from gridrel._core.text import format_count, format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.supply import find_unsupplied_loads
from gridrel.grid.network.time_series import LoadProfile
from gridrel.grid.network.topology import Load, Net, Topology
from gridrel.grid.outages.events import Events
from gridrel.grid.response.clearing.outcomes import InstalledDevice
from gridrel.grid.study.methods.shared_events import group_shared_events
from gridrel.grid.study.options import StudyOptions
from gridrel.grid.study.switching.effects import SwitchingEffects
from gridrel.grid.study.switching.model import Switching

if TYPE_CHECKING:
    from gridrel.grid.powerflow.operating_point import Rejection

# The status of a load.
OK, NO_ACCEPTED_PATH, WIDE_BOUNDS = "ok", "no_accepted_path", "wide_bounds"
OUTSIDE_LIMITS = "outside_limits"
# The smallest relative width of bounds that double precision resolves.
_MIN_TOLERANCE = 2e-14


class CutSet(NamedTuple):
    """A minimal cut set: its event indices, its probability and the cause of the curtailment, if known."""

    events: tuple[int, ...]
    probability: float
    cause: str = ""


class CutSetLister(Protocol):
    def __call__(self, load: int, max_order: int, cutoff: float) -> tuple[list[CutSet], int]:
        """Return the minimal cut sets of `load`, and the order up to which the list is complete."""


class CutSetSummary(NamedTuple):
    """Counts and probabilities of the minimal cut sets of all loads."""

    # By load and by order from 0: the number of minimal cut sets, and their summed probability.
    counts: IntArray
    sums: FloatArray
    # By load, the order up to which the cut sets are complete.
    complete_order: IntArray
    list_cut_sets: CutSetLister
    # Maps load weights to, by event, the summed weight of the loads that it alone disconnects. Optional: it
    # avoids enumerating the cut sets.
    sum_single_outage_weights: Callable[[FloatArray], FloatArray] | None = None


class DeviceEffect(NamedTuple):
    """The change in the system unreliability with a protection device failed, and with it perfect."""

    device: InstalledDevice
    if_failed: float
    if_perfect: float


class SwitchingShares(NamedTuple):
    """The parts of the system unreliability that are due to switching events."""

    # By the event whose failure starts them. Islands contribute negatively, and are separate.
    by_event: FloatArray
    islands_by_event: FloatArray
    # The part of all those that needs a failure to trip.
    stuck: float
    devices: list[DeviceEffect]

    def scale_shares(self, factor: float) -> SwitchingShares:
        devices = [
            DeviceEffect(device, factor * failed, factor * perfect)
            for device, failed, perfect in self.devices
        ]
        return SwitchingShares(
            factor * self.by_event, factor * self.islands_by_event, factor * self.stuck, devices
        )


class Ranking(NamedTuple):
    """By event, the system unreliability with the event failed and with it perfectly reliable."""

    failed: Bounded
    perfect: Bounded
    # The derivative by the event's probability, with the switching events held constant.
    birnbaum: FloatArray
    # The system unreliability from the same calculation, so that errors cancel in the ratios.
    baseline: Bounded
    switching: SwitchingShares | None = None


class SupplyRejection(NamedTuple):
    """Why the check rejects every supply to a load in the intact grid, and the corrective actions."""

    cause: str
    corrective_actions: tuple[str, ...]


class SystemMetrics(NamedTuple):
    """The system indices of one assessment."""

    unreliability: Bounded
    energy_not_supplied_mwh: float
    # In the units of the effort limit.
    operation_count: float = 0.0


@dataclass(frozen=True, kw_only=True)
class StudiedGrid:
    """A grid with its events, including those of protection."""

    net: Net
    topology: Topology
    events: Events
    # The loads that are studied.
    loads: tuple[Load, ...]
    load_profile: LoadProfile | None
    settings: StudyOptions
    # By studied load: the mean of its time series. None without series.
    series_demand_mw: FloatArray | None = None
    series_hours: float | None = None
    # If switching counts: the fault response, and this grid in its normal state. `topology` and `events` are
    # then those of the restored grid.
    switching: Switching | None = None
    normal_state: StudiedGrid | None = None
    # By component: why the method's check of the intact grid rejects it.
    rejections: Mapping[int, Rejection] = field(default_factory=dict)

    @cached_property
    def naming(self) -> Naming:
        return Naming(self.topology)

    @cached_property
    def is_served(self) -> BoolArray:
        """By studied load: the intact grid connects it to a source. Every index excludes the others."""
        return ~find_unsupplied_loads(replace((self.normal_state or self).topology, loads=self.loads))

    @cached_property
    def demand_mw(self) -> FloatArray:
        return np.where(self.is_served, [max(load.p_mw, 0.0) for load in self.loads], 0.0)

    @property
    def weights(self) -> FloatArray:
        return np.asarray(self.demand_mw / self.demand_mw.sum())

    @property
    def mean_demand_mw(self) -> FloatArray:
        return self.demand_mw if self.series_demand_mw is None else self.series_demand_mw * self.is_served

    @property
    def sample_count(self) -> int:
        return self.settings.get_sample_count(len(self.events.names) + len(self.loads))

    @property
    def load_factor(self) -> float:
        return float(self.mean_demand_mw.sum() / self.demand_mw.sum())

    @cached_property
    def accepted(self) -> BoolArray:
        accepted = np.ones(len(self.topology.components), bool)
        accepted[list(self.rejections)] = False
        return accepted

    @cached_property
    def shared_events(self) -> dict[int, list[int]]:
        """By component, the events other than its independent failure that cause its outage."""
        events_by_component: dict[int, list[int]] = {}
        for members, events in group_shared_events(self.events, len(self.topology.components)).items():
            for member in members:
                # The buses of a section share one list.
                previous = events_by_component.get(member)
                events_by_component[member] = previous + events if previous else events
        return events_by_component


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The result of a method. Arrays by load follow `grid.loads`, and arrays by event `grid.events`.

    Cut sets, ranking and frequency are optional. A study leaves their columns blank if they are None.
    """

    loads: Bounded
    system: Bounded
    energy_not_supplied_mwh: FloatArray
    # NaN with a mission time, where U is the probability of failure within that time, not an annual index.
    hours_per_year: float
    ranking: Ranking | None = None
    cut_sets: CutSetSummary | None = None
    # In a cut set, segment i of these has the index `len(grid.events.names) + i`.
    switching_effects: SwitchingEffects | None = None
    # By load; NaN where a rate is missing.
    interruptions_per_year: FloatArray | None = None
    # The lower and upper bounds of `interruptions_per_year`, where it is not exact.
    interruption_bounds: tuple[FloatArray, FloatArray] | None = None
    no_frequency_reason: str = "this check does not give them"
    # The system's row, then the loads'.
    uncertainty: pd.DataFrame | None = None
    # By load index, the served loads with no accepted path: those with U = 1, and those solved unchecked.
    unsupplied: Mapping[int, SupplyRejection] = field(default_factory=dict)
    outside_limits: Mapping[int, SupplyRejection] = field(default_factory=dict)
    # If any load has no accepted path: a sentence with the cause, and its U under connectivity alone.
    verdict: str = ""
    unchecked: Bounded | None = None
    # The ranking over the loads that are not in `unsupplied`.
    accepted_ranking: Ranking | None = None
    # False where bounds are confidence intervals.
    is_proven: bool = True
    # True after Ctrl-C.
    is_interrupted: bool = False
    additional_system_metrics: dict[str, Any] = field(default_factory=dict)
    additional_tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def find_wide_bounds(self, tolerance: float) -> BoolArray:
        """Return, by load, whether its proven bounds are further apart than `tolerance` allows."""
        _, lower, upper = self.loads
        return np.asarray((upper - lower > max(tolerance, _MIN_TOLERANCE) * upper) & self.is_proven)


class Method(ABC):
    """A criterion for supply and its solver. `gridrel.grid.study.registry` lists the methods."""

    # A short and a full description, for the report.
    summary: ClassVar[str]
    assumption: ClassVar[str]
    # Whether supply is a path from the load to a source. If not, a load's fault tree is built from cut sets.
    follows_paths: ClassVar[bool] = False
    # The default number of reinforcements to re-solve, on a small, a large and a very large grid.
    default_reruns: ClassVar[tuple[int, int, int]] = (150, 3, 0)

    def __init__(self, settings: StudyOptions) -> None:
        self.settings = settings

    @property
    @abstractmethod
    def flow(self) -> str:
        """The model of the network: "ac", "dc" or "none"."""

    def get_unused_options(self) -> Mapping[str, str]:
        """Return the options that have no effect, each with its condition, such as "with --flow dc"."""
        return {}

    def check_intact_grid(self, grid: StudiedGrid) -> StudiedGrid:
        """Return `grid` with the rejections of the intact state. The other methods take this result."""
        return grid

    def add_switching(self, grid: StudiedGrid, switching: Switching) -> StudiedGrid:
        """Return the checked `grid` with its ties closed. This is called only if `follows_paths`."""
        restored = switching.restored
        return replace(
            grid, topology=restored.topology, events=restored.events, switching=switching, normal_state=grid
        )

    @abstractmethod
    def assess_grid(self, grid: StudiedGrid, workers: Workers) -> Assessment: ...

    def assess_system(self, grid: StudiedGrid, workers: Workers) -> SystemMetrics:
        """Return only the system indices, without ranking and cut sets, to evaluate a reinforcement."""
        assessment = self.assess_grid(grid, workers)
        return SystemMetrics(assessment.system, float(assessment.energy_not_supplied_mwh.sum()))

    def is_addition_linear(self, is_source: bool, changes_no_rejection: bool) -> bool:
        """Return whether a parallel circuit or unit only adds one event, so that no rerun is needed."""
        return False

    def list_accuracy_warnings(
        self, assessment: Assessment, loads: pd.DataFrame, components: pd.DataFrame
    ) -> Iterable[str]:
        """Return warnings about the accuracy of the study's `loads` and `components` tables."""
        return ()


def build_load_warning(code: str, prefix: str, loads: pd.DataFrame, suffix: str) -> CodedWarning:
    """Return a warning with the count and names of `loads` between `prefix` and `suffix`."""
    load_names = f"{format_count(len(loads), 'load')} ({format_name_list([str(key) for key in loads.index])})"
    elements = [f"{element}:{row}" for element, row in zip(loads["element"], loads["load"], strict=True)]
    return CodedWarning(code, f"{prefix} {load_names}{suffix}", elements)

"""The result of a protection scheme."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gridrel._core.lazy import pd
from gridrel._core.result import Result
from gridrel._core.text import format_name_list
from gridrel.faulttree.result import FaultTreeResult
from gridrel.faulttree.variables import Variables
from gridrel.protection.failure_events import build_event_only_tree
from gridrel.protection.intervals.study import IntervalStudy, format_interval
from gridrel.protection.misoperation.rate import Misoperation
from gridrel.protection.model import Scheme
from gridrel.protection.redundancy import Redundancy
from gridrel.protection.unavailability import (
    compute_mean_unavailability,
    find_test_cycle,
    has_latent_failures,
)
from gridrel.sequences.eventtree.result import EventTreeResult

_HEADER_KEYS = ("format", "format_version", "gridrel", "warnings", "warning_details")
_IMPORTANCE_FIELDS = ("birnbaum", "fussell_vesely", "raw", "rrw")
_INPUT_FIELDS = (
    *("failure_rate_per_year", "test_interval_hours", "first_test_hours"),
    *("self_test_coverage", "repair_hours", "error_factor", "failure_rate_fit", "proof_test_coverage"),
    *("test_duration_hours", "test_error_probability", "test_cost", "max_test_interval_hours"),
    *("false_signal_hours", "misoperation_probability"),
)
_FAULT_TREE_TABLES = ("over_time", "uncertainty", "variance_shares", "error_factor_sweep")


@dataclass(frozen=True, eq=False, repr=False)
class ProtectionResult(Result):
    """The result of `analyze_scheme`. With failure rates, probabilities for a fault are time averages.

    Attributes:
        scheme: The scheme, with any candidates that were added first.
        event_tree: Its paths and outcomes.
        fault_tree: That of failure to clear, with cut sets, importance and uncertainty.
        false_trip: That of a false trip within a year. None without rates for it.
        redundancy: Every combination of the candidates. None without candidates or a target.
        warnings: Warnings about the model and the results.
        test_intervals: Failure to clear against the test interval. None where nothing is tested.
        misoperation: The rate of trips with no fault in the zone. None without data for it.
    """

    format_name = "gridrel-protection"

    scheme: Scheme
    event_tree: EventTreeResult
    fault_tree: FaultTreeResult
    false_trip: FaultTreeResult | None
    redundancy: Redundancy | None
    warnings: tuple[str, ...]
    test_intervals: IntervalStudy | None = None
    misoperation: Misoperation | None = None

    def __repr__(self) -> str:
        return f"<ProtectionResult {self.scheme.name!r}: {self.outcomes}>"

    @property
    def outcomes(self) -> dict[str, float]:
        """Given a fault, the probability of `clears`, `fails_to_clear` and each further outcome."""
        return self.event_tree.outcomes

    @property
    def devices(self) -> list[dict[str, Any]]:
        """Each device, with the importance of its own failure to failure to clear, or None if it has no part.

        `probability` includes the device's share of common causes. A distribution gives its point value.
        """
        importance = {measures.event: measures for measures in self.fault_tree.top.events}
        return [
            {
                "device": device.name,
                "kind": device.kind,
                "needs": _format_condition(device.needs),
                "probability": compute_mean_unavailability(device, self.scheme.mission_time_hours),
                "false_trip_rate_per_year": point_values.false_trip_rate_per_year,
                **{key: getattr(importance.get(device.name), key, None) for key in _IMPORTANCE_FIELDS},
                **{key: getattr(point_values, key) for key in _INPUT_FIELDS},
                "trips_on": _format_condition(device.trips_on),
            }
            for device in self.scheme.devices
            for point_values in [device.to_point_values()]
        ]

    @property
    def common_causes(self) -> list[dict[str, Any]]:
        """Each cause that fails several devices at once, with its importance to failure to clear."""
        if not (wiring := self.scheme.circuit.wiring).groups:
            return []
        causes_by_device = Variables(build_event_only_tree(wiring), 0.0).added_variables
        rows = [
            {
                "cause": measures.event,
                "devices": [
                    device.name
                    for device in wiring.devices
                    if measures.event in causes_by_device.get(device.name, ())
                ],
                **{key: getattr(measures, key) for key in ("probability", *_IMPORTANCE_FIELDS)},
            }
            for measures in self.fault_tree.top.events
        ]
        return [row for row in rows if row["devices"]]

    @property
    def assumptions(self) -> list[str]:
        """The assumptions behind the results."""
        return list(self._iter_assumptions())

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            name: frame for name, frame in self.event_tree.tables().items() if name in ("outcomes", "paths")
        }
        numbers = dict.fromkeys(("false_trip_rate_per_year", *_IMPORTANCE_FIELDS, *_INPUT_FIELDS), float)
        tables["devices"] = pd.DataFrame(self.devices).astype(numbers)
        if causes := self.common_causes:
            tables["common_causes"] = pd.DataFrame(causes)
        for name, table in self.fault_tree.tables().items():
            if name == "cut_sets" or (
                name in _FAULT_TREE_TABLES and (name != "over_time" or self.test_intervals)
            ):
                tables[name] = table.drop(columns="top_event")
        if self.false_trip is not None:
            tables["false_trip_cut_sets"] = self.false_trip.tables()["cut_sets"].drop(columns="top_event")
        if self.misoperation is not None:
            tables["misoperation"] = pd.DataFrame([self.misoperation]).astype(float)
        if self.redundancy is not None:
            tables["outcomes"]["with_first_option"] = tables["outcomes"]["outcome"].map(self.redundancy.after)
            options = pd.DataFrame(self.redundancy.rows()).astype({"cost": float})
            options.insert(0, "rank", options.index + 1)
            tables["redundancy"] = options
        if self.test_intervals is not None:
            tables["test_intervals"] = pd.DataFrame(self.test_intervals.curve)
            if self.test_intervals.longest:
                tables["longest_test_intervals"] = pd.DataFrame(self.test_intervals.longest)
            if self.test_intervals.cheapest:
                tables["cheapest_test_intervals"] = pd.DataFrame(self.test_intervals.cheapest.entries)
        return tables

    def _build_content(self) -> Mapping[str, Any]:
        return {
            "name": self.scheme.name,
            "outcomes": self.outcomes,
            "devices": self.devices,
            "common_causes": self.common_causes,
            "event_tree": _strip_header(self.event_tree),
            "fault_tree": _strip_header(self.fault_tree),
            "false_trip": self.false_trip and _strip_header(self.false_trip),
            "misoperation": self.misoperation and self.misoperation._asdict(),
            "redundancy": self.redundancy and self.redundancy.to_dict(),
            "test_intervals": self.test_intervals and self.test_intervals.to_dict(),
            "assumptions": self.assumptions,
        }

    def _iter_assumptions(self) -> Iterator[str]:
        scheme, wiring = self.scheme, self.scheme.circuit.wiring
        yield "A device operates when it is sound and has what it needs."
        if wiring.groups:
            yield "Devices fail independently, apart from the common-cause groups."
        else:
            yield "Devices fail independently: no common cause is counted."
        if cycle := find_test_cycle(scheme.devices, scheme.mission_time_hours):
            yield f"A fault comes at a random time. Figures are averages over {format_interval(cycle.hours)}."
        if self.test_intervals:
            yield (
                "A test finds every hidden failure, takes no time and leaves no error, unless the device "
                "says otherwise. Devices with one interval are tested together unless first_test_hours "
                "differs."
            )
            if any(group.model != "explicit" for group in wiring.groups):
                yield "The first test of any member of a common-cause group reveals their common failure."
        if latent := [device.name for device in scheme.devices if has_latent_failures(device)]:
            yield (
                f"The failures of {format_name_list(latent)} that no test finds stay hidden until a renewal "
                f"every {format_interval(scheme.mission_time_hours or 0.0)}."
            )
        if blocking := [scheme.devices[index].name for index in sorted(scheme.circuit.blocking)]:
            yield (
                f"A failure of {format_name_list(blocking)} sends a false block. A block that is missing "
                "on an external fault counts through misoperation_probability."
            )
        if any(scheme.circuit.loops):
            yield "Relays that need each other enable each other. A ring only forwards what enters it."
        if self.false_trip is not None:
            yield (
                "False signals are independent, and the devices after one work. One that is outvoted stays "
                "for false_signal_hours, or until it is found as a failure is, or else for the rest of the "
                "year. Where devices must agree, a shared cause can make false trips far likelier."
            )


def _format_condition(condition: str | Sequence[str]) -> str:
    if isinstance(condition, str):
        return condition
    return " and ".join(f"({term})" if " or " in term and len(condition) > 1 else term for term in condition)


def _strip_header(result: Result) -> dict[str, Any]:
    return {key: value for key, value in result.to_dict().items() if key not in _HEADER_KEYS}

"""Schema, reader and writer of protection schemes."""

import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import ConfigDict, Field, create_model

from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.faulttree.elements import CommonCauseGroup
from gridrel.faulttree.expressions import Expression
from gridrel.io.cases import MANIFEST, find_bundled_directories, resolve_model_files
from gridrel.io.text import FilePath
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.document import Node, locate_problems_at_nodes, read_yaml
from gridrel.io.yaml.fault_tree import GroupEntry
from gridrel.io.yaml.fault_tree_values import FORM_KEYS, ExpressionEntry, read_expression, serialize_value
from gridrel.io.yaml.schema import Data, Entry, ModelFile, Variant, declare_key
from gridrel.io.yaml.value_types import (
    Boolean,
    ByShape,
    Deferred,
    Integer,
    Label,
    ListOf,
    Located,
    MappingOf,
    Number,
    Text,
    build_items,
)
from gridrel.protection.elements import (
    BREAKER_STAGES,
    DEVICE_KINDS,
    FAILS_TO_CLEAR,
    Candidate,
    Device,
    DeviceGroup,
    Target,
)
from gridrel.protection.model import Scheme

# A case of another kind may contain the scheme that its model is derived from.
_CASE_SCHEME_FILE = "scheme.yaml"
_Needs = Annotated[Text | ListOf[Text], ByShape()]
_DISTRIBUTIONS = ("lognormal", "gamma", "beta", "normal", "uniform", "histogram")


class _DistributionKinds(Entry):
    noun = "the distribution of"
    variants = dict.fromkeys(_DISTRIBUTIONS, Variant())


if TYPE_CHECKING:
    DistributionEntry = Entry
else:
    DistributionEntry = create_model(
        "DistributionEntry",
        __base__=_DistributionKinds,
        __module__=ExpressionEntry.__module__,  # The forms refer to that entry by name.
        __doc__="An uncertain value.",
        **{name: FORM_KEYS[name] for name in _DISTRIBUTIONS},
    )
_Uncertain = Annotated[Number | Deferred[DistributionEntry], ByShape()]


class DeviceEntry(Entry):
    """It operates when it is sound and has what it needs."""

    kind: Text = Field(description="What it is.", json_schema_extra={"enum": list(DEVICE_KINDS)})
    probability: _Uncertain | None = declare_key("That of being failed when a fault comes.")
    failure_rate_per_year: _Uncertain | None = declare_key("Or its failures a year.")
    failure_rate_fit: _Uncertain | None = declare_key("Or its failures in 1e9 hours (FIT).")
    test_interval_hours: Number | None = declare_key("The time between the tests that find hidden failures.")
    first_test_hours: Number | None = declare_key(
        "The time of its first test, to stagger it. By default one interval."
    )
    proof_test_coverage: Number | None = declare_key(
        "The fraction of hidden failures that a test finds. The rest stay until the mission time."
    )
    test_duration_hours: Number | None = declare_key("The time out of service for each test.")
    test_error_probability: _Uncertain | None = declare_key(
        "That a test leaves it failed until the next test."
    )
    test_cost: Number | None = declare_key("The cost of one test, in any one currency.")
    max_test_interval_hours: Number | None = declare_key("The longest interval that the search may offer.")
    self_test_coverage: Number | None = declare_key("The share of its failures that raise an alarm at once.")
    repair_hours: Number | None = declare_key("How long it stays out once a failure has been found.")
    error_factor: Number | None = declare_key(
        "Makes its probability lognormal: the 95th percentile over the median."
    )
    needs: _Needs = declare_key(
        "Devices that must all operate, or a condition such as 'R1 or R2' or 'R and not block'.", []
    )
    trips_on: _Needs = declare_key(
        "The false signals that make it act, such as 'R or aux'. By default as it needs.", []
    )
    false_trip_rate_per_year: _Uncertain | None = declare_key("How often it acts with no fault.")
    false_signal_hours: Number | None = declare_key(
        "The mean duration of an outvoted false signal. By default it is found as a failure is."
    )
    misoperation_probability: _Uncertain | None = declare_key(
        "That it gives a false signal on an external fault or, if it blocks, that it sends no block."
    )
    opens: Text = Field(
        "",
        description="For a breaker on a grid: whether it opens its zone, the adjacent one or remote ends.",
        json_schema_extra={"enum": list(BREAKER_STAGES)},
    )
    shared: Boolean | None = declare_key(
        "Whether it serves all bays of a station. By default only a battery does."
    )
    label: Label = declare_key("A description for reports.", "")


class CandidateEntry(Entry):
    """A device that could be added beside another."""

    duplicates: Text = declare_key("The device that it stands beside.", ...)
    cost: Number | None = declare_key("What it costs, in any one currency.")
    probability: _Uncertain | None = declare_key(
        "That of being failed. By default, as the device that it duplicates."
    )
    needs: _Needs = declare_key("Its own needs. A candidate that is named here serves only this channel.", [])
    min_votes: Integer | None = declare_key(
        "How many of the original and its duplicates must agree. By default 1."
    )


class DeviceGroupEntry(GroupEntry):
    """Devices that can fail together, from one cause."""

    detected_beta_factor: _Uncertain | None = declare_key(
        "The beta factor of the failures that a self-test detects. By default it is beta_factor."
    )


class TargetEntry(Entry):
    """A bound on the probability of an outcome, on the misoperation rate, or on both."""

    outcome: Text = declare_key("The outcome.", FAILS_TO_CLEAR)
    at_most: Number | None = declare_key("Its highest allowed probability.")
    at_least: Number | None = declare_key("Or its lowest.")
    max_misoperations_per_year: Number | None = declare_key(
        "The highest allowed rate of trips with no fault in the zone."
    )


class SchemeFile(ModelFile):
    """The devices that clear a fault, and what each needs."""

    model_config = ConfigDict(title="Protection scheme")
    what = "a protection scheme"
    command = "protection"

    mission_time_hours: Number | None = declare_key(
        "The time between renewals, which end the failures that no test finds."
    )
    external_faults_per_year: _Uncertain | None = declare_key(
        "The rate of faults outside the zone, on which the scheme must not trip."
    )
    devices: MappingOf[Located[DeviceEntry]] = declare_key("The devices, by name.", ...)
    clears_when: Text = declare_key("What must operate to clear a fault. With one breaker, that breaker.", "")
    outcomes: MappingOf[Located[Text]] = declare_key(
        "Further conditions, such as 'CB1 fails and CB2 fails', by name.", {}
    )
    common_cause_groups: MappingOf[Deferred[DeviceGroupEntry]] = declare_key(
        "Devices that can fail together, by name.", {}
    )
    candidates: MappingOf[Located[CandidateEntry]] = declare_key("Devices that could be added, by name.", {})
    target: Located[TargetEntry] | None = declare_key("The bound that the scheme should meet.")


def read_scheme(source: FilePath) -> Scheme:
    """Read a protection scheme.

    Args:
        source: A YAML file, a case directory or the name of a bundled case.

    Returns:
        The `Scheme`.

    Example:
        >>> read_scheme("trip-circuit")
        <Scheme 'trip-circuit': 6 devices>
    """
    path = find_scheme_file(source)
    return parse_scheme(read_yaml(path), path.stem)


def find_scheme_file(source: FilePath) -> Path:
    """Return the scheme file of a path, a case directory or a bundled case."""
    path = Path(source)
    if not os.path.isfile(path) and not os.path.isfile(path / MANIFEST):
        path = find_bundled_directories().get(str(source), path)
    if os.path.isfile(path / _CASE_SCHEME_FILE):
        return path / _CASE_SCHEME_FILE
    if not os.path.exists(path) and not path.suffix:
        schemes = [
            name
            for name, directory in find_bundled_directories().items()
            if (directory / _CASE_SCHEME_FILE).is_file()
        ]
        hint = format_suggestion(path.name, schemes) or f" The bundled schemes are {', '.join(schemes)}."
        raise InputError(Problem(f"there is no such file or bundled scheme.{hint}", str(source)))
    files = resolve_model_files(source, "protection")
    if len(files) > 1:
        raise InputError(Problem("a scheme is one file, but this case names several.", str(source)))
    return files[0]


def parse_scheme(root: Node, name: str) -> Scheme:
    file = SchemeFile.from_node(root)
    problems: list[Problem] = []
    devices = build_items(
        file.devices.values(), lambda name, entry: Device(name, **_read_keywords(entry)), problems
    )
    candidates = build_items(
        file.candidates.values(), lambda name, entry: Candidate(name, **_read_keywords(entry)), problems
    )
    outcomes = build_items(file.outcomes.values(), lambda _, text: text, problems)
    targets = build_items(
        [file.target] if file.target else [], lambda _, entry: Target(**entry.get_keywords()), problems
    )
    groups = build_items(
        file.common_cause_groups.values(),
        _read_group,
        problems,
    )
    raise_problems(problems)
    locations = dict(root.get_items())
    for kind, built in (
        ("device", devices),
        ("candidate", candidates),
        ("outcome", outcomes),
        ("group", groups),
    ):
        locations |= {f"{kind}:{node.key}": node for node in built}
    with locate_problems_at_nodes(locations, root):
        return Scheme(
            file.name or name,
            list(devices.values()),
            clears_when=file.clears_when,
            outcomes={node.key: text for node, text in outcomes.items()},
            candidates=list(candidates.values()),
            target=next(iter(targets.values()), None),
            mission_time_hours=file.mission_time_hours,
            label=file.label,
            common_cause_groups=list(groups.values()),
            external_faults_per_year=_read_uncertain(file.external_faults_per_year),
        )


def _read_uncertain(value: Any) -> Any:
    """Convert a distribution's entry to an expression. Any other value is returned unchanged."""
    if not isinstance(value, Deferred):
        return value
    ((name, arguments),) = value.value.get_keywords().items()
    return read_expression(value.node.get_items()[0][1], name, arguments, FaultTreeBuilder())


def _read_keywords(entry: Entry) -> Data:
    return {key: _read_uncertain(value) for key, value in entry.get_keywords().items()}


def _read_group(name: str, entry: DeviceGroupEntry) -> CommonCauseGroup:
    group = entry.build_group(name, FaultTreeBuilder())
    if entry.detected_beta_factor is None:
        return group
    values = {field.name: getattr(group, field.name) for field in fields(group)}
    return DeviceGroup(**values, detected_beta_factor=_read_uncertain(entry.detected_beta_factor))


def serialize_scheme(scheme: Scheme) -> Data:
    data = SchemeFile.build_data(
        scheme,
        devices={
            item.name: _serialize_distributions(DeviceEntry.build_data(item)) for item in scheme.devices
        },
        candidates={
            item.name: _serialize_distributions(CandidateEntry.build_data(item)) for item in scheme.candidates
        },
        common_cause_groups={
            item.name: _serialize_distributions(DeviceGroupEntry.serialize_group(item))
            for item in scheme.common_cause_groups
        },
        target=scheme.target and TargetEntry.build_data(scheme.target),
    )
    return _serialize_distributions(data)


def _serialize_distributions(data: Data) -> Data:
    return {
        key: serialize_value(value) if isinstance(value, Expression) else value for key, value in data.items()
    }

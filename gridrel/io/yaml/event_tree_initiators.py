"""Schema, parsing and serialization of the initiators of an event tree."""

from dataclasses import replace
from typing import Annotated, ClassVar

from pydantic import Field

from gridrel.errors import CodedWarning
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.response.options import ASSUMPTIONS, TRANSFERS
from gridrel.io import grid_data
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.esd_nodes import DelayEntry, read_duration, serialize_duration
from gridrel.io.yaml.fault_tree_values import (
    ExpressionEntry,  # noqa: F401 (pydantic looks it up here, for ValueEntry)
    ValueEntry,
    read_value,
    serialize_value,
)
from gridrel.io.yaml.links import FileResolver
from gridrel.io.yaml.schema import Data, Entry, Variant, declare_key
from gridrel.io.yaml.value_types import (
    Boolean,
    ByShape,
    Integer,
    Label,
    ListOf,
    Located,
    MappingOf,
    Number,
    OneOrMore,
    Text,
    to_list,
)
from gridrel.sequences.demand.initiators import BarrierDevice, Cause, Initiator

_Duration = Annotated[Number | DelayEntry, ByShape()]
_STUDY_KEYS = (
    *("order", "transfer", "switching_hours", "momentary_minutes"),
    *("assume", "islanding", "false_trip_hours"),
)


class CauseEntry(Entry):
    """One way in which an initiating event occurs."""

    components: OneOrMore[Text] = declare_key("The components whose failure it needs.", ...)
    mode: Text = declare_key("The failure mode.", "")
    barriers: OneOrMore[Text] = declare_key("The barriers that also fail, such as a breaker.", [])
    frequency_per_year: Number = declare_key("How often it occurs.", ...)
    duration_hours: _Duration | None = declare_key("The time until recovery: fixed, or a distribution.")


class BarrierDeviceEntry(Entry):
    """A device that barriers depend on, such as a relay."""

    probability: Number = declare_key("Its unavailability.", ...)
    if_perfect: MappingOf[Number] = declare_key("By barrier, the factor on its failure without this one.", {})
    if_failed: MappingOf[Number] = declare_key("By barrier, the factor on its failure with this one.", {})


class InitiatingEventEntry(Entry):
    """An initiating event: by its frequency, as a load of a grid, or by its causes."""

    noun = "initiator"
    variants: ClassVar = {
        "frequency_per_year": Variant((), ("duration_hours",)),
        "grid": Variant(("load",), _STUDY_KEYS),
        "causes": Variant((), ("devices",)),
    }

    frequency_per_year: ValueEntry | None = declare_key("How often it occurs.")
    duration_hours: _Duration | None = declare_key("The time until recovery: fixed, or a distribution.")
    grid: Located[Text] | None = declare_key("The grid study whose interruptions it stands for.")
    load: Text = declare_key("The load that is interrupted, such as 3 or motor:0.", "")
    order: Integer = declare_key("2 includes failures during the repair of another, and 1 does not.", 2)
    transfer: Text = Field(
        InterruptionOptions.transfer,
        description="How much load ties take: what an AC load flow accepts, all, or none.",
        json_schema_extra={"enum": list(TRANSFERS)},
    )
    switching_hours: Number | None = declare_key("The time to operate a switch that has none of its own.")
    momentary_minutes: Number | None = declare_key("Interruptions up to this long are not counted.")
    assume: OneOrMore[Text] = declare_key(
        f"What to add where the grid lacks it: {', '.join(ASSUMPTIONS)}.", []
    )
    islanding: Boolean = declare_key("Let generators and batteries supply an island.", True)
    false_trip_hours: Number | None = declare_key("Count false trips, each of this duration.")
    causes: ListOf[CauseEntry] = declare_key("The ways in which it occurs. Their frequencies add up.", [])
    devices: MappingOf[BarrierDeviceEntry] = declare_key("The devices behind the barriers, by name.", {})
    house_events: MappingOf[Boolean] = declare_key("The house events of the fault tree that it sets.", {})
    label: Label = declare_key("A description for reports.", "")


def build_initiator(
    builder: FaultTreeBuilder,
    links: FileResolver,
    warnings: list[str],
    name: str,
    entry: InitiatingEventEntry,
) -> Initiator:
    """Build an initiator. The warnings of a linked grid study are appended to `warnings`."""
    if entry.grid:
        values: Data = entry.get_keywords() | {"order": entry.order, "assume": tuple(to_list(entry.assume))}
        options = InterruptionOptions(**{key: values[key] for key in _STUDY_KEYS if key in values})
        initiator, messages = grid_data.read_load_initiator(
            name, links.load_grid(entry.grid.node), entry.load, options
        )
        warnings += (
            CodedWarning(getattr(message, "code", "grid_study"), f"In the grid of {name!r}: {message}")
            for message in messages
        )
        return replace(initiator, house_events=entry.house_events, label=entry.label)
    return Initiator(
        name,
        read_value(entry.frequency_per_year, builder) if entry.frequency_per_year else None,
        duration_hours=read_duration(entry.duration_hours),
        house_events=entry.house_events,
        causes=[
            Cause(**cause.get_keywords("duration_hours"), duration_hours=read_duration(cause.duration_hours))
            for cause in entry.causes
        ],
        devices=[
            BarrierDevice(device_name, device.probability, device.if_perfect, device.if_failed)
            for device_name, device in entry.devices.items()
        ],
        label=entry.label,
    )


def serialize_initiator(initiator: Initiator) -> Data:
    """Convert an initiator to plain data. That of a grid is written as its causes."""
    frequency = initiator.frequency_per_year
    causes = [
        CauseEntry.build_data(cause, duration_hours=serialize_duration(cause.duration_hours))
        for cause in initiator.causes
    ]
    return InitiatingEventEntry.build_data(
        initiator,
        frequency_per_year=None if frequency is None else serialize_value(frequency),
        duration_hours=serialize_duration(initiator.duration_hours),
        causes=causes or None,
        devices={device.name: BarrierDeviceEntry.build_data(device) for device in initiator.devices},
    )

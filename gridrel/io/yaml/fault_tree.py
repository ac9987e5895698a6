"""Schema, reader and writer of fault trees in YAML."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import ConfigDict, create_model

from gridrel.errors import InputError, format_suggestion
from gridrel.faulttree.elements import (
    GATE_KINDS,
    BasicEvent,
    CommonCauseGroup,
    Event,
    Gate,
    HouseEvent,
    UndevelopedEvent,
)
from gridrel.faulttree.expressions import Parameter, iter_expressions
from gridrel.faulttree.model import FaultTree, iter_values
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.document import Node
from gridrel.io.yaml.emitter import dump_yaml
from gridrel.io.yaml.fault_tree_values import (
    FORM_KEYS,
    ExpressionEntry,
    ValueEntry,
    read_expression,
    read_value,
    serialize_value,
)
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
    NumberOrText,
    OneOrMore,
    Text,
    to_list,
)

_NAMESPACES = {
    "gates": "event",
    "events": "event",
    "parameters": "parameter",
    "common_cause_groups": "group",
}
_SECOND_KEY = {"atleast": ("of",), "cardinality": ("of",), "inhibit": ("condition",)}
_UNKNOWN = "unknown"
_LABEL = (Label, declare_key("A description for reports.", ""))

_Input = Annotated[Text | Located["GateEntry"], ByShape()]
_Inputs = Annotated[Text | Located["GateEntry"] | ListOf[_Input], ByShape("list")]
_Values = Annotated[Located[NumberOrText] | Deferred[ExpressionEntry] | ListOf[ValueEntry], ByShape("list")]
_GATE_MEANINGS = {
    "and": "True if all of these inputs are.",
    "or": "True if any of these inputs is.",
    "atleast": "True if at least this many of the inputs under `of` are.",
    "cardinality": "True if the number of true inputs under `of` lies between these two numbers.",
    "not": "True if this input is false.",
    "nand": "True unless all of these inputs are.",
    "nor": "True if none of these inputs is.",
    "xor": "True if an odd number of these inputs are.",
    "iff": "True if an even number of these inputs are false: for two, if both are true or neither is.",
    "imply": "True if the first input is false or the second is true.",
    "inhibit": "True if this input and the `condition` are.",
    "priority_and": "True if all of these inputs occur within the mission time, in this order.",
    "transfer": "True if this input is, which may be in another file.",
}


class _GateKinds(Entry):
    noun = "gate"
    variants: ClassVar = {kind: Variant(_SECOND_KEY.get(kind, ())) for kind in GATE_KINDS}


class _EventKinds(Entry):
    noun = "event"
    variants: ClassVar = {
        **dict.fromkeys(("probability", *FORM_KEYS), Variant(optional=("component", "groups"))),
        **dict.fromkeys(("house", "undeveloped"), Variant()),
    }


if TYPE_CHECKING:
    GateEntry = Entry
    EventEntry = Entry
else:
    # Keys such as "and" cannot be written as attributes.
    GateEntry = create_model(
        "GateEntry",
        __base__=_GateKinds,
        __module__=__name__,
        __doc__="A logical function of gates and events. An input is a name, or a gate written in place.",
        **{kind: (_Inputs, declare_key(_GATE_MEANINGS[kind])) for kind in GATE_KINDS}
        | {
            "atleast": (Integer, declare_key(_GATE_MEANINGS["atleast"])),
            "cardinality": (ListOf[Integer], declare_key(_GATE_MEANINGS["cardinality"])),
        },
        of=(_Inputs, declare_key("The inputs of atleast and cardinality.")),
        condition=(_Input, declare_key("The condition of inhibit: an event or a gate.")),
        label=_LABEL,
    )
    EventEntry = create_model(
        "EventEntry",
        __base__=_EventKinds,
        __module__=__name__,
        __doc__="A basic, house or undeveloped event.",
        probability=(ValueEntry, declare_key("A number, a parameter's name or an expression.")),
        **FORM_KEYS,
        house=(Boolean, declare_key("True or false for certain.")),
        undeveloped=(ValueEntry, declare_key(f"The probability of an undeveloped event, or {_UNKNOWN!r}.")),
        component=(Text, declare_key("The equipment that this event is a failure mode of.")),
        groups=(OneOrMore[Text], declare_key("Sets of events to rank together, such as a system.")),
        label=_LABEL,
    )


class GroupEntry(Entry):
    """Members that can fail together, from one cause."""

    noun = "common-cause group"
    variants = dict.fromkeys(("probability", "beta_factor", "mgl", "alpha_factor", "phi_factor"), Variant())

    members: ListOf[Text] = declare_key("The names of the members.", ...)
    probability: ValueEntry | None = declare_key("That of one more event, which fails all members.")
    beta_factor: _Values | None = declare_key("The share of a member's failures that fail all members.")
    mgl: _Values | None = declare_key("Multiple Greek letters: the factors for 2, 3, ... members.")
    alpha_factor: _Values | None = declare_key(
        "The shares of the failure events that fail 1, 2, ... members."
    )
    phi_factor: _Values | None = declare_key("The shares of a member's probability, for 1, 2, ... members.")
    staggered: Boolean = declare_key(
        "The members are tested in turn, and all once one is found failed.", False
    )
    label: Label = declare_key("A description for reports.", "")

    def build_group(self, name: str, builder: FaultTreeBuilder) -> CommonCauseGroup:
        values = [read_value(item, builder) for item in to_list(getattr(self, self.variant))]
        if self.variant == "probability":
            return CommonCauseGroup(name, "explicit", self.members, probability=values[0], label=self.label)
        return CommonCauseGroup(
            name, self.variant, self.members, factors=values, label=self.label, staggered=self.staggered
        )

    @classmethod
    def serialize_group(cls, group: CommonCauseGroup) -> Data:
        if group.probability is not None:
            return cls.build_data(group, probability=serialize_value(group.probability), staggered=None)
        factors = [serialize_value(factor) for factor in group.factors]
        model = {group.model: factors[0] if group.model == "beta_factor" else factors}
        return cls.build_data(group, **model, staggered=group.staggered or None)


class ParameterEntry(ExpressionEntry):
    """A named value: an expression, or `value` with a `label`. Events that use it share its draw."""

    value: ValueEntry | None = declare_key("A number, a parameter's name or an expression.")
    label: Label = declare_key("A description for reports.", "")

    @classmethod
    def check_keys(cls, node: Node) -> None:
        if {"value", "label"} & set(dict(node.get_items())):
            node.get_mapping(("value",), ("label",))
        else:
            super().check_keys(node)


class FaultTreeFile(ModelFile):
    """Gates and events, which refer to each other by name."""

    model_config = ConfigDict(title="Fault tree")
    what = "a fault tree"
    command = "fault-tree"

    top: OneOrMore[Located[Text]] = declare_key(
        "The top events. By default, the gates that no gate uses.", []
    )
    mission_time_hours: Located[Number] | None = declare_key("The time at which event models are evaluated.")
    gates: MappingOf[Located[GateEntry]] = declare_key("The gates, by name.", {})
    events: MappingOf[Located[Annotated[NumberOrText | Deferred[EventEntry], ByShape()]]] = declare_key(
        "The events, by name. A number or a parameter's name alone is a basic event's probability.", {}
    )
    common_cause_groups: MappingOf[Located[GroupEntry]] = declare_key(
        "Events that can fail together, by name.", {}
    )
    parameters: MappingOf[Located[Annotated[NumberOrText | Deferred[ParameterEntry], ByShape()]]] = (
        declare_key("Values that events share, by name.", {})
    )


Items = list[tuple[str, Located[Any]]]


def parse_fault_tree(node: Node, *, name: str) -> FaultTree:
    """Build a fault tree from one document. `name` is the default name."""
    builder = FaultTreeBuilder()
    define_elements(declare_names(node, builder), builder)
    return builder.build_tree(name, node.where)


def declare_names(root: Node, builder: FaultTreeBuilder) -> Items:
    """Declare one file's names and return its items, for `define_elements` once all files are declared."""
    file = FaultTreeFile.from_node(root)
    builder.name, builder.label = builder.name or file.name, builder.label or file.label
    if hours := file.mission_time_hours:
        with builder.collect_errors(hours.node.where):
            builder.set_mission_time(hours.value, hours.node.where)
    items: Items = [("top", item) for item in to_list(file.top)]
    for section in (section for section, _ in root.get_items() if section in _NAMESPACES):
        for name, item in getattr(file, section).items():
            with builder.collect_errors(location := item.node.where):
                builder.declare_name(_NAMESPACES[section], name, location)
                items.append((section, item))
                if section == "parameters":
                    builder.parameter_factories[name] = partial(read_parameter, item, builder)
    return items


def define_elements(items: Items, builder: FaultTreeBuilder) -> None:
    """Add the gates, events, groups and top events in `items` to `builder`."""
    for section, item in items:
        with builder.collect_errors(item.node.where):
            match section:
                case "gates":
                    _add_gate(item.value, item.node.key, builder)
                case "events":
                    builder.add_element(_build_event(item, builder))
                case "common_cause_groups":
                    builder.groups.append(item.value.build_group(item.node.key, builder))
                case "top":
                    if item.value not in builder.locations["event"]:
                        hint = format_suggestion(item.value, builder.locations["event"])
                        raise InputError(f"the top event {item.value!r} is not defined.{hint}")
                    builder.top.append(item.value)


def _add_gate(entry: Entry, name: str, builder: FaultTreeBuilder) -> str:
    """Add a gate and its nested gates, and return its name."""
    kind, keywords = entry.variant, entry.get_keywords()
    k = keywords[kind] if kind == "atleast" else None
    at_most = None
    if kind == "cardinality":
        if len(keywords[kind]) != 2:
            raise InputError(f"gate {name!r} needs a minimum and a maximum, as in 'cardinality: [1, 2]'.")
        k, at_most = keywords[kind]
    inputs = [
        _add_gate(child.value, builder.declare_inner_gate(f"{name}[{index}]", child.node.where), builder)
        if isinstance(child, Located)
        else child
        for index, child in enumerate(
            to_list(keywords.get("of", keywords[kind])) + to_list(keywords.get("condition")), 1
        )
    ]
    return builder.add_element(Gate(name, kind, inputs, k, keywords.get("label", ""), at_most=at_most))


def _build_event(item: Located[Any], builder: FaultTreeBuilder) -> Event:
    name = item.node.key
    if not item.node.is_mapping:
        return BasicEvent(name, read_value(item, builder))
    entry = item.value.value
    kind, label = entry.variant, entry.get_keywords().get("label", "")
    value = getattr(entry, kind)
    if kind == "house":
        return HouseEvent(name, value, label)
    if kind == "undeveloped":
        return UndevelopedEvent(name, None if value.value == _UNKNOWN else read_value(value, builder), label)
    if kind == "probability":
        value = read_value(value, builder)
    else:
        value = read_expression(dict(item.node.get_items())[kind], kind, value, builder)
    keywords = entry.get_keywords()
    return BasicEvent(
        name, value, label, component=keywords.get("component", ""), groups=to_list(keywords.get("groups"))
    )


def read_parameter(item: Located[Any], builder: FaultTreeBuilder) -> Parameter:
    if item.node.is_mapping and (entry := item.value.value).value:
        return Parameter(item.node.key, read_value(entry.value, builder), entry.label)
    return Parameter(item.node.key, read_value(item, builder))


def to_yaml(tree: FaultTree) -> str:
    return dump_yaml(serialize_fault_tree(tree))


def serialize_fault_tree(tree: FaultTree) -> Data:
    parameters = (node for node in iter_expressions(iter_values(tree)) if isinstance(node, Parameter))
    return FaultTreeFile.build_data(
        tree,
        top=tree.top[0] if len(tree.top) == 1 else tree.top,
        gates={gate.name: _serialize_gate(gate) for gate in tree.gates},
        events={event.name: _serialize_event(event) for event in tree.events},
        common_cause_groups={
            group.name: GroupEntry.serialize_group(group) for group in tree.common_cause_groups
        },
        parameters={node.name: serialize_parameter(node) for node in parameters},
    )


def _serialize_gate(gate: Gate) -> Data:
    match gate.kind:
        case "atleast":
            return GateEntry.build_data(gate, atleast=gate.k, of=gate.inputs)
        case "cardinality":
            return GateEntry.build_data(gate, cardinality=[gate.k, gate.at_most], of=gate.inputs)
        case "inhibit":
            return GateEntry.build_data(gate, inhibit=gate.inputs[0], condition=gate.inputs[1])
    inputs = gate.inputs[0] if gate.kind in ("not", "transfer") else gate.inputs
    return GateEntry.build_data(gate, **{gate.kind: inputs})


def _serialize_event(event: Event) -> Any:
    if isinstance(event, HouseEvent):
        return EventEntry.build_data(house=event.state, label=event.label)
    value = _UNKNOWN if event.probability is None else serialize_value(event.probability)
    if isinstance(event, UndevelopedEvent):
        is_ambiguous = value == _UNKNOWN and event.probability is not None
        value = {"undeveloped": {"parameter": value} if is_ambiguous else value}
    elif not isinstance(value, dict) and not (event.label or event.component or event.groups):
        return value
    elif not isinstance(value, dict) or next(iter(value)) not in FORM_KEYS:
        value = {"probability": value}
    return EventEntry.build_data(
        **value, label=event.label, **{key: getattr(event, key, None) for key in ("component", "groups")}
    )


def serialize_parameter(parameter: Parameter) -> Any:
    value = serialize_value(parameter.value)
    return ParameterEntry.build_data(value=value, label=parameter.label) if parameter.label else value

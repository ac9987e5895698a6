"""Fault trees from the Open-PSA Model Exchange Format."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

from gridrel._core.gc import pause_garbage_collection
from gridrel.errors import CodedWarning, format_suggestion
from gridrel.faulttree.elements import BasicEvent, CommonCauseGroup, Gate, HouseEvent, UndevelopedEvent
from gridrel.faulttree.expressions import Value
from gridrel.faulttree.model import FaultTree
from gridrel.io.openpsa import metadata
from gridrel.io.openpsa.document import Element, read_documents
from gridrel.io.openpsa.scopes import EVENT_KINDS, Scope, SymbolTable
from gridrel.io.openpsa.values import ValueReader
from gridrel.io.trees.builder import FaultTreeBuilder, set_error_location

GROUP_MODELS = {
    "beta-factor": "beta_factor",
    "MGL": "mgl",
    "alpha-factor": "alpha_factor",
    "phi-factor": "phi_factor",
}

_REFERENCE_TAGS = ("event", *EVENT_KINDS)
_CONNECTIVE_TAGS = ("and", "or", "not", "xor", "iff", "nand", "nor", "imply", "atleast", "cardinality")
_CONTAINER_TAGS = ("define-fault-tree", "define-component", "model-data")
_DEFINITION_TAGS = tuple(f"define-{kind}" for kind in (*EVENT_KINDS, "parameter"))
_EVENT_TREE_TAGS = (
    *("define-initiating-event", "define-initiating-event-group", "define-event-tree", "define-rule"),
    *("define-consequence", "define-consequence-group"),
)
# XFTA writes the last two.
_CONSTANT_TAGS = ("constant", "true", "false")
_REWRITE_TAGS = ("define-substitution", "define-alignment")
_GLOBAL_SCOPE = Scope()
_MAX_NAMES_TO_COMPARE = 50


class Model:
    """The definitions in Open-PSA files. Event trees stay as elements, whose reader adds their formulas."""

    @pause_garbage_collection()
    def __init__(
        self,
        files: Sequence[Path],
        builder: FaultTreeBuilder | None = None,
        *,
        applies_rewrites: bool = False,
    ) -> None:
        """Read `files`. A caller that passes a shared `builder` builds the tree and applies `rewrites`."""
        self._files, self._builder = files, builder or FaultTreeBuilder()
        self._names = SymbolTable(self._builder.locations)
        self._values = ValueReader(self._names, self._builder)
        self.event_tree_elements: list[Element] = []
        self.rewrites: list[Element] = []
        self._pending: list[tuple[Element, Callable[[], object]]] = []
        self._ranked_tops: list[tuple[float, str]] = []
        self._undefined_events: dict[str, Element] = {}
        for root in read_documents(files):
            self._read_header(root)
            self._declare_content(root, _GLOBAL_SCOPE)
        for element, define in self._pending:
            with self._builder.collect_errors(element.where):
                define()
        self._pending.clear()  # Break the reference cycle that would keep every element alive.
        self._reject_misspelled_events()
        self._builder.top += [name for _, name in sorted(self._ranked_tops)]
        if builder is None:
            self._builder.raise_problems()
            for element in filter(_has_effect, () if applies_rewrites else self.rewrites):
                raise element.build_error(
                    f"<{element.tag}> is supported for fault trees, but not for event trees."
                )

    @property
    def is_empty(self) -> bool:
        return not self._builder.locations["event"]

    @property
    def mission_time_hours(self) -> float | None:
        return self._builder.mission_time_hours

    def build_fault_tree(self) -> FaultTree:
        return self._builder.build_tree(
            Path(self._files[0].name.removesuffix(".gz")).stem, str(self._files[0])
        )

    def read_value(self, element: Element) -> Value:
        return self._values.read_value(element, _GLOBAL_SCOPE)

    def read_frequency(self, element: Element) -> Value:
        """Read a frequency and convert it from its declared unit to per year, which is the default."""
        return self._values.read_frequency(element, _GLOBAL_SCOPE)

    @property
    def warnings(self) -> list[CodedWarning]:
        """The assumptions made so far. The tree from `build_fault_tree` also has them."""
        return list(self._builder.warnings)

    def find_name(self, reference_name: str, element: Element, kind: str) -> str:
        return self._names.find_name(reference_name, element, kind, _GLOBAL_SCOPE)

    def resolve_reference(self, element: Element, scope: Scope = _GLOBAL_SCOPE) -> str:
        """Return the model's name for the gate or event that `element` references."""
        element.check_attributes("name", "type")
        kind = element.attributes.get("type", element.tag).strip()
        if kind not in _REFERENCE_TAGS or element.content:
            raise element.build_error(
                f"<{element.tag}> must be empty, and of the type {' or '.join(EVENT_KINDS)}."
            )
        reference_name = element.get_required("name")
        if name := self._names.look_up_name(reference_name, kind, scope):
            return name
        if kind == "basic-event" and not self._names.is_defined(reference_name):
            # The format allows an event without data. It has cut sets, but no probability.
            self._builder.declare_name("event", reference_name, element.where)
            self._names.add_definition(kind, reference_name, Scope(reference_name), reference_name, element)
            self._undefined_events[reference_name] = element
            return self._builder.add_element(UndevelopedEvent(reference_name))
        return self._names.find_name(reference_name, element, kind, scope)

    def _reject_misspelled_events(self) -> None:
        """Reject an undefined event whose name is close to that of a defined but unused event."""
        if not self._undefined_events:
            return
        elements = self._builder.elements.values()
        used = {name for item in elements if isinstance(item, Gate) for name in item.inputs}
        unused = [item.name for item in elements if isinstance(item, BasicEvent) and item.name not in used]
        for name, element in islice(self._undefined_events.items(), _MAX_NAMES_TO_COMPARE):
            with self._builder.collect_errors(element.where):
                if hint := format_suggestion(name, unused):
                    raise element.build_error(
                        f"the basic event {name!r} is not defined.{hint} If it has no data, give it an "
                        "empty <define-basic-event>."
                    )

    def add_formula(self, element: Element, name: str, scope: Scope = _GLOBAL_SCOPE) -> str:
        """Return the gate or event that represents a formula. A new one gets `name`, made unique."""
        if element.tag in _REFERENCE_TAGS:
            return self.resolve_reference(element, scope)
        name = self._builder.declare_inner_gate(name, element.where)
        if element.tag in _CONSTANT_TAGS:
            return self._builder.add_element(HouseEvent(name, element.get_boolean()))
        return self._define_formula(element, name, scope)

    def _read_header(self, root: Element) -> None:
        """Read the format version, mission time, name and label of one file."""
        version = root.parse_number(root.annotations.get(metadata.VERSION, "1"), metadata.VERSION)
        if version > metadata.CURRENT_VERSION:
            message = (
                f"the file has gridrel's format version {version:g}, and this release reads up to version"
            )
            raise root.build_error(f"{message} {metadata.CURRENT_VERSION}. Upgrade gridrel.")
        if metadata.VERSION in root.annotations:
            self._values.exported_files.add(root.file)
        if metadata.MISSION_TIME in root.annotations:
            hours = root.parse_number(root.annotations[metadata.MISSION_TIME], metadata.MISSION_TIME)
            self._builder.set_mission_time(hours, root.where)
        trees = [child for child in root.content if child.tag == "define-fault-tree"]
        named_element = trees[0] if len(trees) == 1 else root
        name, label = _read_name_and_label(named_element, named_element.attributes.get("name", ""))
        self._builder.name, self._builder.label = (
            self._builder.name or name,
            self._builder.label or label or root.label,
        )

    def _declare_content(self, container: Element, scope: Scope) -> None:
        for element in container.content:
            with self._builder.collect_errors(element.where):
                if element.tag in _CONTAINER_TAGS:
                    element.check_attributes("name", "role")
                    self._declare_content(
                        element, scope if element.tag == "model-data" else scope.enter_element(element)
                    )
                elif element.tag in _DEFINITION_TAGS:
                    self._declare_definition(element, scope)
                elif element.tag == "define-CCF-group":
                    self._declare_group(element, scope)
                elif element.tag in _EVENT_TREE_TAGS:
                    self.event_tree_elements.append(element)
                elif element.tag in _REWRITE_TAGS:
                    self.rewrites.append(element)
                else:
                    is_known = element.tag.startswith("define-extern")
                    raise element.build_unsupported_error(
                        () if is_known else (*_CONTAINER_TAGS, *_DEFINITION_TAGS, "define-CCF-group")
                    )

    def _declare_name(self, kind: str, element: Element, scope: Scope, annotations: dict[str, str]) -> str:
        """Declare a definition and return its name in the model."""
        local_name, inner_scope = element.get_required("name"), scope.enter_element(element)
        name = unquote(annotations.get(metadata.NAME, "")) or (
            inner_scope.path if inner_scope.is_private else local_name
        )
        self._builder.declare_name(kind if kind in ("parameter", "group") else "event", name, element.where)
        self._names.add_definition(kind, local_name, inner_scope, name, element)
        if metadata.TOP in annotations:
            self._ranked_tops.append((element.parse_number(annotations[metadata.TOP], metadata.TOP), name))
        return name

    def _declare_definition(self, element: Element, scope: Scope) -> None:
        kind = element.tag.removeprefix("define-")
        name = self._declare_name(kind, element, scope, element.annotations)
        element.check_attributes("name", "role", *(["unit"] if kind == "parameter" else []))
        label = _read_name_and_label(element, name)[1]
        if kind == "parameter":
            self._builder.parameter_factories[name] = partial(
                self._values.read_parameter, element, name, label, scope
            )
        else:
            self._pending.append((element, partial(self._define_element, kind, element, name, label, scope)))

    def _define_element(self, kind: str, element: Element, name: str, label: str, scope: Scope) -> None:
        annotations = element.annotations
        if kind == "gate":
            self._define_formula(
                element.get_only_child(), name, scope, label, annotations.get(metadata.KIND, "")
            )
        elif kind == "house-event":
            if element.content and element.get_only_child().tag not in _CONSTANT_TAGS:
                raise element.get_only_child().build_unsupported_error(["constant"])
            self._builder.add_element(
                HouseEvent(name, bool(element.content) and element.get_only_child().get_boolean(), label)
            )
        elif not element.content:
            self._builder.add_element(UndevelopedEvent(name, None, label))
        else:
            value = self._values.read_probability(element.get_only_child(), scope)
            if value == 0 and annotations.get(metadata.PROBABILITY) == "unknown":
                self._builder.add_element(UndevelopedEvent(name, None, label))
            elif annotations.get(metadata.FLAVOR) == "undeveloped":
                self._builder.add_element(UndevelopedEvent(name, value, label))
            else:
                self._builder.add_element(metadata.create_basic_event(name, value, label, annotations))

    def _define_formula(
        self, element: Element, name: str, scope: Scope, label: str = "", annotated_kind: str = ""
    ) -> str:
        kind = element.tag
        if kind in (*_REFERENCE_TAGS, *_CONSTANT_TAGS):
            return self._builder.add_element(
                Gate(name, "transfer", [self.add_formula(element, f"{name}[1]", scope)], label=label)
            )
        if kind not in _CONNECTIVE_TAGS:
            raise element.build_unsupported_error((*_CONNECTIVE_TAGS, *_REFERENCE_TAGS, "constant"))
        counts = {"atleast": ("min",), "cardinality": ("min", "max")}.get(kind, ())
        element.check_attributes(*counts)
        k, at_most = (element.get_integer(key) if key in counts else None for key in ("min", "max"))
        inputs = [
            self.add_formula(child, f"{name}[{index}]", scope)
            for index, child in enumerate(element.children, 1)
        ]
        if (kind, annotated_kind, len(inputs)) == ("and", "inhibit", 2):
            kind = "inhibit"
        with set_error_location(element.where):
            return self._builder.add_element(Gate(name, kind, inputs, k, label, at_most=at_most))

    def _declare_group(self, element: Element, scope: Scope) -> None:
        annotations = element.annotations
        name = self._declare_name("group", element, scope, annotations)
        inherited = Scope(scope.path, scope.enter_element(element).is_private)
        members = {}
        for member in (
            item for child in element.content if child.tag == "members" for item in child.children
        ):
            if member.tag != "basic-event":
                raise member.build_unsupported_error(["basic-event"])
            suffix = f"-{member.get_required('name')}"
            member_annotations = {
                key: annotations[key + suffix]
                for key in (metadata.NAME, metadata.LABEL, metadata.TOP, metadata.COMPONENT, metadata.GROUPS)
                if key + suffix in annotations
            }
            members[self._declare_name("basic-event", member, inherited, member_annotations)] = (
                member_annotations
            )
        self._pending.append((element, partial(self._define_group, element, name, members, scope)))

    def _define_group(
        self, element: Element, name: str, members: dict[str, dict[str, str]], scope: Scope
    ) -> None:
        element.check_attributes("name", "role", "model")
        model = GROUP_MODELS.get(element.get_required("model"))
        if model is None:
            raise element.build_error(
                f"the model of group {name!r} must be one of {', '.join(GROUP_MODELS)}."
            )
        totals, factors = [], []
        for child in element.content:
            if child.tag == "distribution":
                totals.append(self._values.read_probability(child.get_only_child(), scope))
            elif child.tag != "members":
                factors += child.children if child.tag == "factors" else [child]
        if len(totals) != 1:
            raise element.build_error(f"group {name!r} needs one <distribution>, but has {len(totals)}.")
        first_level = {"beta_factor": len(members), "mgl": 2}.get(model, 1)
        by_level, level = {}, first_level - 1
        for factor in factors:
            if factor.tag != "factor":
                raise factor.build_unsupported_error(("members", "distribution", "factors", "factor"))
            factor.check_attributes("level")
            level = factor.get_integer("level") if "level" in factor.attributes else level + 1
            by_level[level] = self._values.read_probability(factor.get_only_child(), scope)
        if sorted(by_level) != list(range(first_level, first_level + len(factors))):
            raise element.build_error(
                f"the factors of group {name!r} must have the levels from {first_level} up, each once."
            )
        for member, annotations in members.items():
            label = unquote(annotations.get(metadata.LABEL, ""))
            self._builder.add_element(metadata.create_basic_event(member, totals[0], label, annotations))
        values, label = [by_level[key] for key in sorted(by_level)], _read_name_and_label(element, name)[1]
        self._builder.groups.append(CommonCauseGroup(name, model, list(members), factors=values, label=label))


def _has_effect(rewrite: Element) -> bool:
    """Return whether a substitution or alignment is more than a single empty phase."""
    return (
        len(rewrite.content) != 1
        or rewrite.content[0].tag != "define-phase"
        or bool(rewrite.content[0].content)
    )


def _read_name_and_label(element: Element, name: str) -> tuple[str, str]:
    """Return the original name and label. For an element renamed on export, `<label>` combines both."""
    annotations = element.annotations
    if metadata.NAME in annotations or metadata.LABEL in annotations:
        return unquote(annotations.get(metadata.NAME, "")) or name, unquote(
            annotations.get(metadata.LABEL, "")
        )
    return name, element.label

"""A builder that collects a fault tree's elements from readers, each with its source location."""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import cast

from gridrel.errors import CodedWarning, InputError, LimitError, Problem, locate_problems
from gridrel.faulttree.elements import BasicEvent, CommonCauseGroup, Event, Gate
from gridrel.faulttree.expressions import MAX_DEPTH, Parameter
from gridrel.faulttree.model import FaultTree, build_cycle_problem

_MAX_PROBLEMS = 100


class FaultTreeBuilder:
    """Collects elements and their problems, so that `build_tree` reports all problems together."""

    def __init__(self) -> None:
        self.name, self.label = "", ""
        self.top: list[str] = []
        self.mission_time_hours: float | None = None
        self.elements: dict[str, Gate | Event] = {}
        self.groups: list[CommonCauseGroup] = []
        # Gates and events share a namespace. Parameters and groups each have a separate one.
        self.locations: dict[str, dict[str, str]] = {"event": {}, "parameter": {}, "group": {}}
        self.parameter_factories: dict[str, Callable[[], Parameter]] = {}
        self.warnings: dict[CodedWarning, None] = {}
        self._problems: dict[Problem, None] = {}
        self._parameter_cache: dict[str, Parameter | InputError] = {}
        self._parameter_stack: list[str] = []
        self._depth = 0

    def collect_errors(self, location: str) -> _ErrorLocationContext:
        """Return a context that records and suppresses input errors, with `location` as their default."""
        return _ErrorLocationContext(location, self._record_error)

    def _record_error(self, error: InputError) -> None:
        self._problems.update(dict.fromkeys(error.problems))
        if len(self._problems) >= _MAX_PROBLEMS:
            raise LimitError(*self._problems, f"Reading stopped after {_MAX_PROBLEMS} problems.") from None

    @contextmanager
    def enter_nesting_level(self, location: str) -> Generator[None]:
        """Count one level of expression nesting, including levels reached through parameters."""
        if self._depth > MAX_DEPTH:
            message = f"expressions and parameters are nested over the limit of {MAX_DEPTH} levels."
            raise LimitError(Problem(message, location))
        self._depth += 1
        try:
            with set_error_location(location):
                yield
        finally:
            self._depth -= 1

    def declare_name(self, namespace: str, name: str, location: str) -> None:
        """Reserve `name` in `namespace`, or raise `InputError` if it is already defined."""
        if name in self.locations[namespace]:
            previous = self.locations[namespace][name]
            message = f"{name!r} is defined twice. It is also at {previous}. Rename or remove one."
            raise InputError(Problem(message, location))
        self.locations[namespace][name] = location

    def declare_inner_gate(self, name: str, location: str) -> str:
        """Declare and return an unused name for a gate that is nested in another."""
        while name in self.locations["event"]:
            name += "'"
        self.declare_name("event", name, location)
        return name

    def add_element(self, element: Gate | Event) -> str:
        self.elements[element.name] = element
        return element.name

    def set_mission_time(self, hours: float, location: str) -> None:
        if hours < 0:
            raise InputError(Problem(f"the mission time must be 0 hours or more, not {hours:g}.", location))
        if self.mission_time_hours not in (None, hours):
            message = f"another file gives a mission time of {self.mission_time_hours:g} hours. Keep one."
            raise InputError(Problem(message, location))
        self.mission_time_hours = hours

    def get_parameter(self, name: str) -> Parameter:
        """Return parameter `name`, building it on first use. Raise `InputError` if it is in a cycle."""
        if name in self._parameter_stack:
            problem = build_cycle_problem("parameter", self._parameter_stack, name)
            raise InputError(replace(problem, where=self.locations["parameter"][name]))
        if name not in self._parameter_cache:
            self._parameter_stack.append(name)
            try:
                with set_error_location(self.locations["parameter"][name]):
                    self._parameter_cache[name] = self.parameter_factories[name]()
            except InputError as error:
                self._parameter_cache[name] = error
            self._parameter_stack.pop()
        result = self._parameter_cache[name]
        if isinstance(result, InputError):
            raise type(result)(*result.problems)
        return result

    def raise_problems(self) -> None:
        """Build every parameter, then raise all recorded problems."""
        for name in self.parameter_factories:
            with self.collect_errors(self.locations["parameter"][name]):
                self.get_parameter(name)
        if self._problems:
            raise InputError(*self._problems)

    def build_tree(self, default_name: str, default_location: str) -> FaultTree:
        """Build the `FaultTree`, or raise `InputError` with all problems and their locations."""
        name = self.name or default_name
        ordered = [self.elements[key] for key in self.locations["event"] if key in self.elements]
        gates = [element for element in ordered if isinstance(element, Gate)]
        try:
            self.raise_problems()
        except LimitError:
            raise
        except InputError as error:
            raise InputError(
                *error.problems, *self._find_structure_problems(gates, default_location)
            ) from None
        with locate_problems(self._merge_locations(), default_location):
            return FaultTree(
                name,
                gates,
                [element for element in ordered if not isinstance(element, Gate)],
                top=self.top,
                common_cause_groups=self.groups,
                mission_time_hours=self.mission_time_hours,
                label=self.label,
                places=self._merge_locations(),
                warnings=tuple(self.warnings),
            )

    def _find_structure_problems(self, gates: list[Gate], default_location: str) -> tuple[Problem, ...]:
        """Return the cycles and undefined names among `gates`. Any other element is treated as an event."""
        static_gates = {gate.name: gate for gate in gates if gate.kind != "priority_and"}
        placeholder_events = [
            BasicEvent(name, 0.0)
            for name in self.locations["event"]
            if name not in static_gates and name.strip()
        ]
        try:
            with locate_problems(self._merge_locations(), default_location):
                if static_gates:
                    FaultTree("", list(static_gates.values()), placeholder_events)
        except InputError as error:
            return error.problems
        return ()

    def _merge_locations(self) -> dict[str, str]:
        return self.locations["parameter"] | self.locations["group"] | self.locations["event"]


def set_error_location(location: str) -> AbstractContextManager[None, None]:
    """Return a context that sets `location` on each problem that has none."""
    return cast("AbstractContextManager[None, None]", _ErrorLocationContext(location))


class _ErrorLocationContext:
    """A class, because it wraps every element of a file and `contextmanager` is slow."""

    def __init__(self, location: str, on_error: Callable[[InputError], None] | None = None) -> None:
        self._location, self._on_error = location, on_error

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, InputError):
            return False
        located = type(error)(
            *(replace(problem, where=problem.where or self._location) for problem in error.problems)
        )
        if self._on_error is None or isinstance(error, LimitError):
            raise located from None
        self._on_error(located)
        return True

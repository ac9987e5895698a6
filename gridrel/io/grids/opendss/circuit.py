"""Compile and solve a circuit with OpenDSS, and read its elements."""

import math
import re
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import chdir, contextmanager
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel.errors import InputError, Problem, create_missing_extra_error, locate_problems
from gridrel.io.grids.opendss.batch import NativeApi, ObjectBatch, list_element_batches
from gridrel.io.grids.opendss.elements import Element, read_elements
from gridrel.io.grids.opendss.script import OPTIONS_ID, Assignments, read_assignments
from gridrel.io.grids.opendss.solution import read_base_kv, read_voltages, solve_snapshot
from gridrel.io.grids.opendss.windows_paths import prepare_script

TRANSFORMER_KINDS = ("transformer", "autotrans")
BRANCH_KINDS = ("line", "reactor", "capacitor", *TRANSFORMER_KINDS)

# The class of the shared definition that each of these properties refers to.
_CODE_KINDS = {"linecode": "linecode", "geometry": "linegeometry", "xfmrcode": "xfmrcode"}
_NUMBER = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")
_DISABLED_SETTINGS = ("AllowDOScmd", "AllowEditor", "AllowForms", "AllowChangeDir")


class Circuit:
    """The solved circuit. The first request for a property reads it for all elements of that kind."""

    def __init__(self, engine: Any, script: Path) -> None:
        self.engine, self._api = engine, NativeApi(engine)
        self.batches = list_element_batches(engine)
        self.is_solved = solve_snapshot(engine, self.batches)
        base_kv, buses = read_base_kv(engine), engine.Circuit.AllBusNames()
        self.bus_kv = dict(zip(buses, base_kv, strict=True))
        self._bus_names = frozenset(buses)
        self.solved_kv, self.solved_degree = (
            [dict(zip(buses, values.tolist(), strict=True)) for values in read_voltages(engine)]
            if self.is_solved
            else ({}, {})
        )
        self.elements = {kind: read_elements(batch) for kind, batch in self.batches.items()}
        property_names = {
            kind: names
            for kind in (*BRANCH_KINDS, *_CODE_KINDS.values())
            if (names := ObjectBatch(engine, kind).property_names)
        }
        self._assignments = read_assignments(script, property_names)
        self._texts: dict[tuple[str, str], list[str]] = {}
        self._numbers: dict[tuple[str, str], list[float]] = {}
        self._selections: dict[tuple[str, ...], list[Element]] = {}
        self._values: dict[str, float] = {}

    def list_elements(self, *kinds: str) -> list[Element]:
        """Return the elements of `kinds` whose buses are in the circuit, with disabled ones last."""
        if kinds not in self._selections:
            has_buses = self._bus_names.issuperset
            elements = [
                element
                for kind in kinds
                for element in self.elements.get(kind, ())
                if has_buses(element.buses)
            ]
            disabled = [element for element in elements if not element.is_enabled]
            self._selections[kinds] = [element for element in elements if element.is_enabled] + disabled
        return self._selections[kinds]

    @cached_property
    def series_branches(self) -> list[Element]:
        """The branches between different buses."""
        branches = self.list_elements(*BRANCH_KINDS)
        return [branch for branch in branches if branch.buses.count(branch.buses[0]) < len(branch.buses)]

    def map_distinct[Value](
        self, function: Callable[[Element], Value], branches: Sequence[Element], settings: Sequence[str]
    ) -> list[Value]:
        """Return `function` of each branch, with one call for all lines that have the same data.

        `function` may depend on a line's assignments, unit, line code, first nodes and numeric `settings`.
        """
        keys: list[Any] = list(branches)
        if "line" in self.elements:
            columns = (self.get_column("line", setting) for setting in settings)
            line_keys = list(zip(self._line_groups, *columns, strict=True))
            keys = [line_keys[branch.order - 1] if branch.kind == "line" else branch for branch in branches]
        indices = _find_first_indices(keys)
        values = {index: function(branches[index]) for index in dict.fromkeys(indices)}
        return [values[index] for index in indices]

    def get_assignments(self, element: Element) -> Assignments:
        """Return the properties that the script assigns to a branch."""
        return self._assignments.get(element.id, {})

    def get_code_assignments(self, element: Element) -> Assignments:
        """Return the properties that the script assigns to a branch's line code, geometry or XfmrCode."""
        assignments = self.get_assignments(element)
        for name, kind in _CODE_KINDS.items():
            if name in assignments:
                return self._assignments.get(f"{kind}.{assignments[name].lower()}", {})
        return {}

    def get_explicit_number(self, element: Element, name: str) -> float:
        """Return the value that the script gives `element` or its code, or 0 for the engine's default."""
        expression = self.get_assignments(element).get(name, self.get_code_assignments(element).get(name))
        return 0.0 if expression is None else self.evaluate_number(expression)

    def evaluate_number(self, expression: str) -> float:
        """Evaluate an assigned value, which may be in reverse Polish notation."""
        if expression not in self._values:
            self.engine.Parser.CmdString(f"({expression})")
            self.engine.Parser.NextParam()
            self._values[expression] = float(self.engine.Parser.DblValue())
        return self._values[expression]

    def query_numbers(self, object_id: str, setting: str) -> tuple[float, ...]:
        """Return a property of an object that is not a circuit element."""
        self.engine.Text.Command(f'? "{object_id}.{setting}"')
        return _parse_numbers(self.engine.Text.Result())

    def get_texts(self, kind: str, setting: str) -> list[str]:
        if (texts := self._texts.get((kind, setting))) is None:
            texts = self._texts[kind, setting] = self.batches[kind].read_texts(setting)
        return texts

    def get_text(self, element: Element, setting: str) -> str:
        return self.get_texts(element.kind, setting)[element.order - 1]

    def get_numbers(self, element: Element, setting: str) -> tuple[float, ...]:
        return _parse_numbers(self.get_text(element, setting))

    def get_number(self, element: Element, setting: str) -> float:
        return self.get_column(element.kind, setting)[element.order - 1]

    def get_column(self, kind: str, setting: str) -> list[float]:
        """Return a numeric property, or the first entry of an array, for each element of `kind`."""
        if (numbers := self._numbers.get((kind, setting))) is None:
            numbers = self.batches[kind].read_floats(setting).tolist()
            if not any(numbers):  # The property may be an integer or an array.
                texts = self.get_texts(kind, setting)
                first_numbers = {text: (*_parse_numbers(text), 0.0)[0] for text in set(texts)}
                numbers = [first_numbers[text] for text in texts]
            self._numbers[kind, setting] = numbers
        return numbers

    def take_column(self, elements: Sequence[Element], setting: str) -> FloatArray:
        """Return a numeric property of `elements`, which are of one kind."""
        column = self.get_column(elements[0].kind, setting) if elements else []
        return np.array([column[element.order - 1] for element in elements], float)

    def get_status(self, element: Element) -> str:
        """Return "variable", "fixed" or "exempt", which determines the multipliers that apply."""
        return (
            self.get_text(element, "status").lower() if element.kind in ("load", "generator") else "variable"
        )

    def is_grid_forming(self, unit: Element) -> bool:
        return unit.kind != "generator" and self.get_text(unit, "ControlMode").upper() == "GFM"

    def get_reclose_seconds(self, device: Element) -> tuple[float, ...]:
        """Return the open intervals of a device before it locks out."""
        if device.kind not in ("relay", "recloser"):
            return ()
        return self.get_numbers(device, "RecloseIntervals")[
            : max(int(self.get_number(device, "Shots")) - 1, 0)
        ]

    def get_switched_bus(self, device: Element, branch: Element) -> str:
        """Return the bus at the terminal of `branch` that `device` switches."""
        return branch.buses[min(max(int(self.get_number(device, "SwitchedTerm")), 1), len(branch.buses)) - 1]

    def get_voltage_limits(self) -> dict[str, float]:
        """Return `min_vm_pu` and `max_vm_pu`, each only if the script sets the corresponding option."""
        limits = {}
        for column, option in (("min_vm_pu", "normvminpu"), ("max_vm_pu", "normvmaxpu")):
            if any(name and option.startswith(name) for name in self._assignments.get(OPTIONS_ID, ())):
                self.engine.Text.Command(f"Get {option}")
                limits[column] = float(self.engine.Text.Result())
        return limits

    def read_admittance_matrices(self, elements: Sequence[Element]) -> Any:
        """Return the primitive admittance matrices of `elements`, which must have equal sizes."""
        values = self._api.read_complex_arrays(self._api.lib.Alt_CE_Get_YPrim, self._get_handles(elements))
        return values.reshape(len(elements), math.isqrt(values.shape[1]), -1)

    def read_solved_mva(self, element: Element) -> complex:
        """Return the complex power that `element` consumes."""
        powers = self._api.read_complex_arrays(self._api.lib.Alt_CE_Get_Powers, self._get_handles([element]))
        return complex(powers.sum()) / 1e3

    def read_coordinates(self) -> list[tuple[float, float] | None]:
        """Return the position of each bus."""
        lib = self._api.lib
        functions = lib.Alt_Bus_Get_CoordDefined, lib.Alt_Bus_Get_X, lib.Alt_Bus_Get_Y
        columns = (self._api.read_bus_values(function, len(self.bus_kv)) for function in functions)
        return [(x, y) if is_defined else None for is_defined, x, y in zip(*columns, strict=True)]

    @cached_property
    def _line_groups(self) -> list[int]:
        """For each line, the first line with the same assignments, unit, line code and first nodes."""
        lines = self.elements["line"]
        keys = zip(
            [tuple(self.get_assignments(line).items()) for line in lines],
            [(line.node_suffixes[0], line.phase_count, line.conductor_count) for line in lines],
            self.get_texts("line", "units"),
            self.get_texts("line", "linecode"),
            strict=True,
        )
        return _find_first_indices(keys)

    def _get_handles(self, elements: Sequence[Element]) -> list[Any]:
        return [self.batches[element.kind].handles[element.order - 1] for element in elements]


def _find_first_indices(keys: Iterable[Any]) -> list[int]:
    """Return the index at which each key first occurs."""
    first_indices: dict[Any, int] = {}
    return [first_indices.setdefault(key, index) for index, key in enumerate(keys)]


@lru_cache(1024)
def _parse_numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, _NUMBER.findall(text)))


@contextmanager
def compile_circuit(path: Path) -> Generator[Circuit]:
    """Compile `path` in a separate engine that starts no programs and writes to a temporary directory."""
    if find_spec("opendssdirect") is None:
        with locate_problems({}, str(path)):
            raise create_missing_extra_error("this format", "formats")
    import opendssdirect

    with chdir("."), TemporaryDirectory() as output_directory:
        script = prepare_script(path.resolve(), Path(output_directory, "links"))
        engine = opendssdirect.NewContext()
        # These settings are shared by all engines of the process.
        saved_settings = {name: getattr(engine.Basic, name)() for name in _DISABLED_SETTINGS}
        try:
            for name in _DISABLED_SETTINGS:
                getattr(engine.Basic, name)(False)
            engine.Basic.DataPath(output_directory)
            engine.Text.Command(f'Redirect "{script}"')
            if not engine.Basic.NumCircuits():
                raise InputError(Problem("it defines no circuit. Name the master file.", str(path)))
            yield Circuit(engine, script)
        except engine.DSSException as error:
            cause = " ".join(str(error).replace(str(Path(output_directory, "links")), "").split())[:400]
            raise InputError(Problem(f"OpenDSS cannot read it: {cause}", str(path))) from error
        finally:
            engine.Basic.ClearAll()
            for name, value in saved_settings.items():
                getattr(engine.Basic, name)(value)

"""Read all objects of one OpenDSS class at once, through the batch functions of the engine's C API.

OpenDSSDirect's classes read one property of the active object per call, which takes ten times as long.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from gridrel._core.arrays import FloatArray


class NativeApi:
    """The C functions of an engine. `lib` has them, and those that need `context` take it first."""

    def __init__(self, engine: Any) -> None:
        api = engine._api_util
        self.ffi, self.lib, self.context = api.ffi, api.lib_unpatched, api.ctx
        self.read_floats, self.read_integers = api.get_float64_array, api.get_int32_array

    def read_strings(self, function: Any, argument_rows: Iterable[Sequence[Any]]) -> list[str]:
        """Call `function` with each row of arguments, and concatenate the string arrays that it returns."""
        ffi, strings = self.ffi, list[bytes]()
        result, dimensions = ffi.new("char***"), ffi.new("int32_t[4]")
        for arguments in argument_rows:
            function(result, dimensions, *arguments)
            if count := dimensions[0]:
                strings += [ffi.string(item) if item else b"" for item in ffi.unpack(result[0], count)]
        self.lib.DSS_Dispose_PPAnsiChar(result, dimensions[1])
        return list(map(bytes.decode, strings))

    def read_complex_arrays(self, function: Any, handles: Sequence[Any]) -> Any:
        """Return one row for each of `handles`, for which `function` must give arrays of equal length."""
        result, dimensions = self.ffi.new("double**"), self.ffi.new("int32_t[4]")
        get_buffer, data = self.ffi.buffer, bytearray()
        for handle in handles:
            function(result, dimensions, handle)
            data += get_buffer(result[0], 8 * dimensions[0])
        self.lib.DSS_Dispose_PDouble(result)
        return np.frombuffer(data, complex).reshape(len(handles), -1)

    def read_bus_values(self, function: Any, bus_count: int) -> list[Any]:
        """Return the result of `function` for each bus."""
        handles = self.ffi.unpack(self.lib.Alt_Bus_GetListPtr(self.context), bus_count) if bus_count else []
        return list(map(function, repeat(self.context), handles))


class ObjectBatch:
    """The objects of the class `kind` in order of creation, disabled ones too."""

    def __init__(self, engine: Any, kind: str) -> None:
        self._engine, self.api, self.kind = engine, NativeApi(engine), kind
        index, lib = engine.Circuit.SetActiveClass(kind), self.api.lib
        count = lib.Obj_GetCount(self.api.context, index)
        self._arguments = lib.Obj_GetListPointer(self.api.context, index), count
        self.handles: list[Any] = self.api.ffi.unpack(*self._arguments) if count else []

    @cached_property
    def property_names(self) -> tuple[str, ...]:
        """The property names of the class in lower case, or none if it has no object."""
        self._engine.Circuit.SetActiveClass(self.kind)
        has_objects = self._engine.ActiveClass.First()
        return tuple(map(str.lower, self._engine.Element.AllPropertyNames())) if has_objects else ()

    def read_names(self) -> list[str]:
        names = map(self.api.ffi.string, map(self.api.lib.Obj_GetName, self.handles))
        return list(map(str.lower, map(bytes.decode, names)))

    def read_texts(self, name: str) -> list[str]:
        texts = self.api.read_strings(self.api.lib.Batch_GetAsString, [self._get_arguments(name)])
        return list(map(str.strip, texts))

    def read_floats(self, name: str) -> FloatArray:
        """Return a property whose type is one float. The engine gives 0 for any other type."""
        return np.asarray(self.api.read_floats(self.api.lib.Batch_GetFloat64, *self._get_arguments(name)))

    def read_flags(self, name: str) -> list[bool]:
        values = self.api.read_integers(self.api.lib.Batch_GetInt32, *self._get_arguments(name))
        return list((values != 0).tolist())

    def is_assigned(self, name: str) -> bool:
        """Return whether the script assigns the property `name` to any object."""
        *arguments, index = self._get_arguments(name)
        positions = self.api.read_integers(self.api.lib.Batch_GetPropSeq, *arguments)
        return bool(positions.reshape(len(self.handles), -1)[:, index].any())

    def set_enabled(self, handles: Iterable[Any], is_enabled: bool) -> None:
        """Enable or disable elements without editing them, which would apply a device's state again."""
        for handle in handles:
            self.api.lib.Obj_Activate(handle, False)
            self.api.lib.ctx_CktElement_Set_Enabled(self.api.context, is_enabled)

    def _get_arguments(self, name: str) -> tuple[Any, ...]:
        return *self._arguments, self.property_names.index(name.lower()) + 1


def list_element_batches(engine: Any) -> dict[str, ObjectBatch]:
    """Return the circuit's elements by their class in lower case, in order of first use."""
    batches = []
    for kind in engine.Basic.Classes():
        engine.Circuit.SetActiveClass(kind)
        if engine.ActiveClass.Count() and engine.ActiveClass.ActiveClassParent() != "Generic Object":
            batches.append(ObjectBatch(engine, kind.lower()))
    batches.sort(key=lambda batch: batch.api.lib.Alt_CE_Get_Handle(batch.handles[0]))
    return {batch.kind: batch for batch in batches}

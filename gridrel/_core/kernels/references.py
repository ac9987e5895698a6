"""Named tuples of arrays that kernels receive by reference, and array views that need no slicing code.

Numba passes a tuple by value, as seven words for each array, and generates code to unbox each one. For the
solver's 90 arrays that takes most of the compile time. A `Reference` is one pointer to a table of addresses
and shapes, with the same attributes as its tuple.
"""

import hashlib
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from gridrel._core.arrays import IntArray

_WORD = ir.IntType(64)


class _ReferenceType(types.Type):
    """`fields` has the numba type of each attribute, and the index of its first word in the table."""

    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


class Reference:
    """The table of `value`, whose fields are arrays, floats, integers, named tuples or references.

    An array that is not contiguous is copied, so a kernel must not write to it.
    """

    _numba_type_: Any

    def __init__(self, value: Any) -> None:
        words: list[int] = []
        kinds: list[Any] = []
        self._targets: list[Any] = []
        for item in value:
            if isinstance(item, np.ndarray):
                item = np.ascontiguousarray(item)
                words += item.ctypes.data, *item.shape
                kinds.append((item.dtype, item.ndim))
            elif isinstance(item, tuple | Reference):
                item = item if isinstance(item, Reference) else Reference(item)
                words.append(item.address)
                kinds.append(item._numba_type_)
            elif isinstance(item, float):
                words += struct.unpack("Q", struct.pack("d", item))
                kinds.append(types.float64)
            else:
                words.append(int(item) % 2**64)
                kinds.append(types.int64)
            self._targets.append(item)
        self._table = np.array(words, np.uint64)
        self.address: int = self._table.ctypes.data
        self._numba_type_ = _create_type(value.__class__.__name__, value._fields, tuple(kinds))


def create_reference[Value](value: Value) -> Value:
    """Return the kernel argument that stands for the named tuple `value`."""
    return value if numba.config.DISABLE_JIT else cast(Value, Reference(value))


@cache
def _create_type(name: str, field_names: tuple[str, ...], kinds: tuple[Any, ...]) -> _ReferenceType:
    fields, offset = {}, 0
    for field_name, kind in zip(field_names, kinds, strict=True):
        is_array = isinstance(kind, tuple)
        fields[field_name] = (
            types.Array(numba.from_dtype(kind[0]), kind[1], "C") if is_array else kind,
            offset,
        )
        offset += 1 + kind[1] if is_array else 1
    return _ReferenceType(name, fields)


extending.register_model(_ReferenceType)(extending.models.OpaqueModel)


@extending.unbox(_ReferenceType)
def _unbox_reference(reference_type: Any, value: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(value, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return extending.NativeValue(pointer)


@extending.infer_getattr
class _ReferenceAttributes(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, reference_type: _ReferenceType, name: str) -> Any:
        return reference_type.fields[name][0] if name in reference_type.fields else None


@extending.lower_getattr_generic(_ReferenceType)
def _load_field(context: Any, builder: Any, reference_type: _ReferenceType, pointer: Any, name: str) -> Any:
    field_type, offset = reference_type.fields[name]

    def load_word(index: int, word_type: Any) -> Any:
        address = builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [_WORD(offset + index)])
        word = builder.load(builder.bitcast(address, word_type.as_pointer()))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if not isinstance(field_type, types.Array):
        return load_word(0, context.get_value_type(field_type))
    data = load_word(0, context.get_data_type(field_type.dtype).as_pointer())
    shape = [load_word(1 + axis, _WORD) for axis in range(field_type.ndim)]
    return _create_view(context, builder, field_type, data, shape)


def _create_view(context: Any, builder: Any, array_type: Any, data: Any, shape: list[Any]) -> Any:
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(array_type.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    view = context.make_array(array_type)(context, builder)
    context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return view._getvalue()


def get_stack_items(stack: IntArray) -> IntArray:
    return stack[1 : stack[0] + 1]


def get_csr_row(indptr: IntArray, items: IntArray, row: int) -> IntArray:
    return items[indptr[row] : indptr[row + 1]]


@extending.type_callable(get_stack_items)
def _type_stack_items(context: Any) -> Callable[..., Any]:
    return lambda stack: stack


@extending.type_callable(get_csr_row)
def _type_csr_row(context: Any) -> Callable[..., Any]:
    return lambda indptr, items, row: items


@extending.lower_builtin(get_stack_items, types.Array)
def _lower_stack_items(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return _create_view(
        context, builder, signature.return_type, builder.gep(data, [_WORD(1)]), [builder.load(data)]
    )


@extending.lower_builtin(get_csr_row, types.Array, types.Array, types.Integer)
def _lower_csr_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    indptr, items = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1)
    )
    start, stop = (builder.load(builder.gep(indptr, [builder.add(arguments[2], _WORD(i))])) for i in (0, 1))
    return _create_view(
        context, builder, signature.return_type, builder.gep(items, [start]), [builder.sub(stop, start)]
    )

"""A call from the simulation's kernels to the curtailment solver, by the address of its machine code.

Numba links a copy of a kernel into each of its callers, and optimises it again. Through all the layers of a
year, that would take minutes for the solver. This way it is compiled once, and not at all for one node.
"""

from typing import Any, get_type_hints

import numba
from numba.extending import intrinsic

# A plain `import` keeps the solver out of the cache key of the kernels, which contain none of its code.
import gridrel.grid.curtailment.solve as curtailment_solver
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import call_kernel_address, get_kernel_address, link_by_symbol
from gridrel.grid.curtailment.model import StateModel
from gridrel.grid.curtailment.state import Solutions, States


def get_solver_address(model: StateModel, states: States, solutions: Solutions) -> int:
    """Return the solver's address, which is valid only in this process and for these argument types."""
    return (
        0
        if numba.config.DISABLE_JIT
        else get_kernel_address(curtailment_solver.solve_dc_states, model, states, solutions)
    )


def _find_tuple_type(reference: Any, tuple_class: Any) -> Any:
    """Return the numba type of the `tuple_class` for which `reference` stands."""
    field_types = []
    for name, hint in get_type_hints(tuple_class).items():
        field_type = reference.fields[name][0]
        if hasattr(hint, "_fields"):
            field_type = _find_tuple_type(field_type, hint)
        field_types.append(numba.types.boolean if hint is bool else field_type)
    return numba.types.BaseTuple.from_types(field_types, tuple_class)


def _generate_tuple(context: Any, builder: Any, reference: Any, pointer: Any, tuple_type: Any) -> Any:
    values = []
    for name, field_type in zip(tuple_type.fields, tuple_type, strict=True):
        stored_type = reference.fields[name][0]
        value = context.get_getattr(reference, name)(context, builder, reference, pointer, name)
        if isinstance(field_type, numba.types.BaseNamedTuple):
            values.append(_generate_tuple(context, builder, stored_type, value, field_type))
        else:
            values.append(context.cast(builder, value, stored_type, field_type))
    return context.make_tuple(builder, tuple_type, values)


@intrinsic
def _load_tuple(typing_context: Any, reference: Any, tuple_class: Any) -> Any:
    """Return the named tuple for which `reference` stands, since the solver takes its arguments by value."""
    tuple_type = _find_tuple_type(reference, tuple_class.instance_class)
    return tuple_type(reference, tuple_class), lambda context, builder, signature, arguments: _generate_tuple(
        context, builder, reference, arguments[0], tuple_type
    )


@jit_nonallocating_inner_kernel
def _call_compiled(address: int, model: StateModel, states: States, solutions: Solutions) -> None:
    call_kernel_address(
        address,
        _load_tuple(model, StateModel),
        _load_tuple(states, States),
        _load_tuple(solutions, Solutions),
    )


def _call_interpreted(address: int, model: StateModel, states: States, solutions: Solutions) -> None:
    curtailment_solver.solve_dc_states(model, states, solutions)


call_solver: Any = _call_interpreted if numba.config.DISABLE_JIT else link_by_symbol(_call_compiled)

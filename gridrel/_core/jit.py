"""The decorators for compiled kernels. With `NUMBA_DISABLE_JIT=1` a kernel is plain Python, for debugging."""

from collections.abc import Callable
from typing import Any, cast

import numba

from gridrel._core.kernels.numba_internals import create_dispatcher


def jit_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile on first call, cache the machine code on disk, and run without the interpreter lock."""
    return _create_kernel(function, allocates=True, is_inner=False)


def jit_nonallocating_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel that neither creates nor returns arrays, without reference counting."""
    return _create_kernel(function, allocates=False, is_inner=False)


def jit_inner_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel that only other kernels call. A call from Python raises `TypeError`.

    It omits the wrapper that unboxes Python arguments, which is slow to compile for wide tuples.
    """
    return _create_kernel(function, allocates=True, is_inner=True)


def jit_nonallocating_inner_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel that only other kernels call, without reference counting."""
    return _create_kernel(function, allocates=False, is_inner=True)


def _create_kernel[F: Callable[..., Any]](function: F, *, allocates: bool, is_inner: bool) -> F:
    if numba.config.DISABLE_JIT:
        return function
    return cast(F, create_dispatcher(function, allocates=allocates, is_inner=is_inner))

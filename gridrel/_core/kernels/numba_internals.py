"""All use of numba's private interfaces.

`pyproject.toml` bounds numba's version for this module, and `tests/core/test_kernels.py` tests each use.
Nothing here has a fallback: an incompatible numba must fail, not run slowly or load stale machine code.
"""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import llvmlite.binding
import numba
from numba.core import caching, cgutils, event
from numba.extending import intrinsic

from gridrel._core import progress
from gridrel._core.gc import pause_garbage_collection
from gridrel._core.kernels import background
from gridrel._core.kernels.cache import get_cache_directory, get_module_cache_directory

# A kernel's module and name, and its argument types.
type _Specialization = tuple[str, str, tuple[Any, ...]]

_SCALAR_TYPES = {None: numba.none, bool: numba.boolean, int: numba.int64, float: numba.float64}
_dispatchers: dict[tuple[str, str], Any] = {}
# For each compilation in progress, the kernels that it calls by symbol and that are not compiled yet.
_pending_callees: list[list[_Specialization]] = []


class _CacheLocator(caching.InTreeCacheLocator):
    """Locates machine code by the hash of its source, so that all installations of one version share it."""

    def __init__(self, function: Callable[..., Any], source_path: str) -> None:
        super().__init__(function, source_path)
        self._cache_path = str(get_module_cache_directory(Path(source_path)))

    @classmethod
    def from_function(cls, function: Callable[..., Any], source_path: str) -> _CacheLocator:
        """Create the locator without numba's test for write access, so that a read-only cache is used."""
        return cls(function, source_path)


class _CacheImplementation(caching.CompileResultCacheImpl):
    _locator_classes = (_CacheLocator,)


class _CacheFiles(caching.IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        """Name the file by `key`. Numba numbers it, so that two processes could take the same name."""
        name = f"{Path(self._index_name).stem}.{_hash_text(str(key))}.nbc"
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


def _hash_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _KernelCache(caching.FunctionCache):
    _impl_class = _CacheImplementation

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CacheFiles

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the machine code. An unwritable cache gives a notice, and does not stop the analysis."""
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _report_unwritable_cache()


@cache
def _report_unwritable_cache() -> None:
    progress.emit_notice(
        f"The kernel cache {get_cache_directory()} cannot be written, so every run compiles again. "
        "Set NUMBA_CACHE_DIR to a writable directory."
    )


def create_dispatcher(function: Callable[..., Any], *, allocates: bool, is_inner: bool) -> Any:
    """Create a cached nopython dispatcher for `function`.

    Args:
        function: The Python source of the kernel.
        allocates: Whether it creates or returns arrays. If not, its calls omit reference counting.
        is_inner: Whether only kernels call it. If so, it omits the wrapper that unboxes Python arguments.
    """
    dispatcher = numba.njit(
        nogil=True, error_model="numpy", _nrt=allocates, no_cfunc_wrapper=True, no_cpython_wrapper=is_inner
    )(function)
    dispatcher._cache = _KernelCache(function)
    _dispatchers[function.__module__, function.__name__] = dispatcher
    get_call_template = dispatcher.get_call_template
    # Without this, numba compiles one specialisation for each literal that another kernel passes.
    dispatcher.get_call_template = lambda argument_types, keyword_types: get_call_template(
        tuple(map(numba.types.unliteral, argument_types)), keyword_types
    )
    if is_inner:
        dispatcher.__class__ = _create_uncallable_class(dispatcher.__class__)
    return dispatcher


@cache
def _create_uncallable_class(dispatcher_class: type) -> type:
    """Subclass `dispatcher_class` to reject calls from Python, which would crash without the wrapper."""

    def reject_call(self: Any, *arguments: Any, **keywords: Any) -> None:
        raise TypeError(f"Only kernels can call {self.__name__}. Set NUMBA_DISABLE_JIT=1 to debug it.")

    return type(dispatcher_class.__name__, (dispatcher_class,), {"__call__": reject_call})


def get_kernel_address(dispatcher: Any, *arguments: Any) -> int:
    """Compile a kernel that returns None for the types of `arguments`, and return its address."""
    argument_types = tuple(map(numba.typeof, arguments))
    dispatcher.compile(argument_types)
    compiled = dispatcher.overloads[argument_types]
    if compiled.signature.return_type != numba.types.none:
        raise TypeError(f"{dispatcher.__name__} must return None, not {compiled.signature.return_type}.")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_kernel_address(typing_context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the three-argument kernel at `address`, from `get_kernel_address`, without linking it."""

    def generate_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, types = context.call_conv, signature.args[1:]
        function = builder.inttoptr(
            arguments[0], convention.get_function_type(numba.types.none, types).as_pointer()
        )
        status, _ = convention.call_function(builder, function, numba.types.none, types, arguments[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return numba.types.none(address, first, second, third), generate_call


def link_by_symbol[F: Callable[..., Any]](kernel: F) -> F:
    """Return a stand-in for `kernel` that other kernels call, with positional arguments, without a copy.

    Numba otherwise links a copy into each caller and optimises it again there, at every level of calls. A
    call by symbol is never inlined. Its caller must itself be called by symbol or from Python, because
    numba's cache drops the symbols that a linked copy needs.

    If `kernel` is annotated to return a scalar or None, its caller is typed without it. A second process then
    compiles that caller's callees from the first, and this one from the last, until they meet in the cache.
    """
    if numba.config.DISABLE_JIT:
        return kernel
    declared_type = _SCALAR_TYPES.get(cast(Any, kernel).py_func.__annotations__["return"])

    def resolve_call(typing_context: Any, *arguments: Any) -> Any:
        types = tuple(map(numba.types.unliteral, arguments))
        callee = kernel.__module__, kernel.__name__, types
        if declared_type and callee not in _pending_callees[-1]:
            _pending_callees[-1].append(callee)
            background.submit_task(partial(_bind_symbol, *callee))
        result_type = declared_type or _bind_symbol(*callee)[1]

        def generate_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            while _pending_callees[-1]:
                _bind_symbol(*_pending_callees[-1].pop())
            symbol, return_type = _bind_symbol(*callee)
            # Numba runs this before it loads the caller from its cache.
            context.active_code_library._reload_init.add(partial(_bind_symbol, *callee))
            convention = context.call_conv
            function_type = convention.get_function_type(return_type, types)
            function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
            unpacked = cgutils.unpack_tuple(builder, values[0], len(types))
            status, result = convention.call_function(builder, function, return_type, types, unpacked)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return context.cast(builder, result, return_type, result_type)

        return result_type(numba.types.StarArgTuple.from_types(types)), generate_call

    return cast(F, intrinsic(resolve_call))


def _bind_symbol(module: str, name: str, types: tuple[Any, ...]) -> tuple[str, Any]:
    """Compile or load the kernel `name` for `types`, and return its symbol and its return type."""
    import_module(module)
    (dispatcher := _dispatchers[module, name]).compile(types)
    compiled, symbol = dispatcher.overloads[types], f"{module}.{name}.{_hash_text(str(types))}"
    llvmlite.binding.add_symbol(
        symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    )
    return symbol, compiled.signature.return_type


class _CompilationListener(event.Listener):
    """Tracks the compilations in progress, and gives one notice when the first kernel starts to compile."""

    is_announced = False
    # Garbage collection would take a twelfth of the compilation time.
    _gc_pause = ExitStack()

    def on_start(self, compilation: Any) -> None:
        if not _pending_callees:
            self._gc_pause.enter_context(pause_garbage_collection())
        _pending_callees.append([])
        if not self.is_announced and compilation.data["dispatcher"].py_func.__module__.startswith("gridrel."):
            self.is_announced = True
            progress.emit_notice("Compiling gridrel's numerical kernels. They are cached for later runs.")

    def on_end(self, compilation: Any) -> None:
        _pending_callees.pop()
        if not _pending_callees:
            self._gc_pause.close()


event.register("numba:compile", _CompilationListener())

"""Compile the numerical kernels ahead of their first use, by running a small case of each kind."""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import gridrel
from gridrel import faulttree
from gridrel._core import progress
from gridrel._core.kernels.cache import get_cache_directory
from gridrel._core.text import format_name_list
from gridrel.errors import InputError


def _compile_study() -> None:
    for check in ("base", "path"):
        gridrel.run_study("five-bus", check=check, workers=1).complete()
    gridrel.run_study("rbts-bus2", workers=1)


def _compile_contingency() -> None:
    # This grid sheds load for its network, which brings in the optimal power flow.
    for flow in ("dc", "ac"):
        gridrel.run_study("five-bus", check="contingency", flow=flow, effort=1e-3, max_order=1, workers=1)
        gridrel.run_security_analysis("five-bus", flow=flow)


def _compile_interruptions() -> None:
    gridrel.run_interruption_study("rbts-bus2", workers=1).complete()
    gridrel.plan_investments("rural-feeders", workers=1)


def _compile_simulation() -> None:
    for case in ("rbts", "rbts-bus2"):
        gridrel.run_simulation(case, years=20, workers=1).complete()


def _compile_trees() -> None:
    tree = gridrel.io.read_fault_tree("main-backup-relay")
    faulttree.analyze_fault_tree(
        tree, samples=100, path_sets=True, prime_implicants=True, formulas=True
    ).complete()
    faulttree.analyze_fault_tree(tree, samples=0, max_order=2, cutoff=1e-9)
    fault = faulttree.BasicEvent("fault", faulttree.initiator(1))
    faulttree.analyze_fault_tree(faulttree.FaultTree("demand", [], [fault]))
    # A wide vote passes the limit on nodes, and so takes the kernels for large trees.
    events = [faulttree.BasicEvent(f"e{index}", 0.001) for index in range(80)]
    vote = faulttree.Gate("top", "atleast", [event.name for event in events], 40)
    faulttree.analyze_fault_tree(faulttree.FaultTree("vote", [vote], events), samples=0, node_limit=1000)


PARTS: dict[str, Callable[[], None]] = {
    "study": _compile_study,
    "contingency": _compile_contingency,
    "interruptions": _compile_interruptions,
    "simulate": _compile_simulation,
    "trees": _compile_trees,
}


class _SilentListener:
    def task(self, label: str, total: float | None) -> AbstractContextManager[progress.Advance]:
        return nullcontext(lambda steps: None)

    def notice(self, message: str) -> None:
        """Discard the message, which is about a sample case."""


def compile_kernels(parts: Iterable[str] = ()) -> Path:
    """Compile the numerical kernels now, so that no later run waits for them.

    The machine code suits this kind of processor and this version of gridrel. Elsewhere it is compiled again.

    Args:
        parts: Any of "study", "contingency", "interruptions", "simulate" and "trees". By default all.

    Returns:
        The directory that holds the kernels. The environment variable `NUMBA_CACHE_DIR` chooses another.

    Raises:
        InputError: For an unknown part, or if no directory can be written.

    Example:
        >>> compile_kernels(["study"]).is_dir()
        True
    """
    selected_parts = [parts] if isinstance(parts, str) else list(dict.fromkeys(parts)) or list(PARTS)
    if unknown := [repr(part) for part in selected_parts if part not in PARTS]:
        raise InputError(
            f"There is no part {format_name_list(unknown)} to compile. Choose from {', '.join(PARTS)}."
        )
    cache_directory = _create_cache_directory()
    for part in selected_parts:
        progress.emit_notice(f"Compiling for {part}.")
        with progress.listening(_SilentListener()):
            PARTS[part]()
    return cache_directory


def _create_cache_directory() -> Path:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing is compiled. Unset it.")
    directory = get_cache_directory()
    with suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
    if not os.access(directory, os.W_OK):
        raise InputError(f"The kernel cache {directory} cannot be written. Set NUMBA_CACHE_DIR to another.")
    return directory

"""The kernel cache, and each use of numba's private interfaces."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gridrel
from gridrel._core.kernels.numba_internals import call_kernel_address, create_dispatcher, get_kernel_address
from tests.tolerance import approx

CALLER = """from gridrel._core.jit import jit_kernel
from gridrel.callee import factor

@jit_kernel
def scaled(x):
    return factor() * x
"""
CALLEE = """from gridrel._core.jit import jit_inner_kernel

@jit_inner_kernel
def factor():
    return {}
"""


def run_python(directory, code, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    variables |= {"PYTHONPATH": str(directory), "PYTHONDONTWRITEBYTECODE": "1"}
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=directory,
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    return run.stdout.strip(), run.stderr


@pytest.mark.slow
def test_cache_is_reused_until_dependency_changes(tmp_path):
    source, package = Path(gridrel.__file__).parent, tmp_path / "gridrel"
    shutil.copytree(source / "_core", package / "_core", ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in (("__init__", ""), ("caller", CALLER), ("callee", CALLEE.format(2))):
        (package / f"{name}.py").write_text(text)
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    call = "from gridrel.caller import scaled; print(scaled(10), len(scaled.stats.cache_hits))"
    assert run_python(tmp_path, call, **cache)[0] == "20 0"
    assert run_python(tmp_path, call, **cache)[0] == "20 1"
    assert any((tmp_path / "cache" / "gridrel").rglob("*.nbc"))
    (package / "callee.py").write_text(CALLEE.format(3))
    assert run_python(tmp_path, call, **cache)[0] == "30 0"
    stdout, stderr = run_python(tmp_path, call, NUMBA_CACHE_DIR="/proc/unwritable")
    assert stdout == "30 0" and "cannot be written" in stderr


@pytest.mark.slow
def test_symbol_is_bound_when_caller_loads_from_cache(tmp_path):
    (tmp_path / "kernels.py").write_text("""
from gridrel._core.jit import jit_inner_kernel, jit_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol

@link_by_symbol
@jit_inner_kernel
def divide(value, divisor) -> tuple[int, int]:
    return value // divisor, value % divisor

@jit_kernel
def divide_by_three(value):
    return divide(value, 3)
""")
    call = "from kernels import divide_by_three as f; print(*f(14), len(f.stats.cache_hits))"
    outputs = [run_python(tmp_path, call, NUMBA_CACHE_DIR=str(tmp_path / "cache"))[0] for _ in range(2)]
    assert outputs == ["4 2 0", "4 2 1"]


def create_uncached_dispatcher(function, **options):
    dispatcher = create_dispatcher(function, **{"allocates": True, "is_inner": False} | options)
    dispatcher._cache.disable()
    return dispatcher


def test_inner_kernel_compiles_once_for_literals_and_rejects_python_call():
    inner = create_uncached_dispatcher(lambda value: 2 * value, is_inner=True)
    assert create_uncached_dispatcher(lambda: inner(1) + inner(2))() == 6
    assert len(inner.signatures) == 1
    with pytest.raises(TypeError, match="Only kernels can call"):
        inner(1)


def test_nonallocating_kernel_cannot_allocate():
    with pytest.raises(Exception, match="NRT"):
        create_uncached_dispatcher(lambda size: np.empty(size).size, allocates=False)(3)


def test_calls_kernel_by_address():
    def add(first, second, output):
        output[0] = first + second

    output, callee = np.zeros(1), create_uncached_dispatcher(add)
    caller = create_uncached_dispatcher(
        lambda address, output: call_kernel_address(address, 1.5, 2.0, output)
    )
    caller(get_kernel_address(callee, 1.5, 2.0, output), output)
    assert output[0] == 3.5


@pytest.mark.slow
def test_results_match_without_jit():
    code = """import gridrel
from gridrel import faulttree, io
for options in ({"check": "path"}, {"check": "contingency", "effort": 1e-3, "max_order": 1}):
    print(gridrel.run_study("load-2-chain", **options).unreliability)
print(faulttree.analyze_fault_tree(io.read_fault_tree("main-backup-relay"), samples=0).top.probability)
"""
    root, compiled = Path(gridrel.__file__).parent.parent, []
    exec(code, {"print": compiled.append})
    stdout, stderr = run_python(root, code, NUMBA_DISABLE_JIT="1")
    assert [float(token) for token in stdout.split()] == approx(compiled, rel=1e-9), stderr


@pytest.mark.slow
@pytest.mark.skipif(os.process_cpu_count() < 2, reason="needs a second core")
def test_background_process_compiles_callee_into_cache(tmp_path):
    (tmp_path / "kernels.py").write_text("""
from gridrel._core.jit import jit_inner_kernel, jit_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol

@jit_inner_kernel
def is_even(value) -> bool:
    return value % 2 == 0

linked = link_by_symbol(is_even)

@jit_kernel
def count_even(size):
    return sum([linked(value) for value in range(size)])
""")
    code = """import sys, time, pathlib, numba, kernels
from functools import partial
from gridrel._core.kernels import background, numba_internals
background.submit_task(partial(exec, "import sys; sys.path.append('.')"))
background.submit_task(partial(numba_internals._bind_symbol, "kernels", "is_even", (numba.int64,)))
while not any(pathlib.Path("cache").rglob("*is_even*.nbi")) and background._process.poll() is None:
    time.sleep(0.1)
print(kernels.count_even(5), len(kernels.is_even.stats.cache_hits))
"""
    assert run_python(tmp_path, code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))[0] == "3 1"

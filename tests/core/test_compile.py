"""After `gridrel compile`, no analysis compiles another kernel."""

import subprocess
import sys

import pytest

# In a new process, a kernel gains a signature when it is first used, whether compiled or loaded.
PROBE_SCRIPT = """import sys
from numba.core.dispatcher import Dispatcher
import gridrel
from gridrel import faulttree, io, protection, sequences

def get_signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("gridrel.")]
    values = [value for module in modules for value in vars(module).values()]
    kernels = [value for value in values if isinstance(value, Dispatcher)]
    return {(kernel.py_func, signature) for kernel in kernels for signature in kernel.signatures}

assert any(gridrel.compile_kernels().rglob("*.nbc"))
before = get_signatures()
for check in ("none", "base", "path"):
    gridrel.run_study("rbts", check=check, protection="line-protection").complete()
for options in ({"flow": "dc"}, {"load_profile": [0.6, 1.0]}, {"controls": ["voltage"], "q_limits": True}):
    gridrel.run_study("rbts", check="contingency", effort=1e-3, max_order=1, **options)
gridrel.run_interruption_study("substations", order=2).complete()
gridrel.run_study("breaker-and-a-half").complete()
gridrel.run_interruption_study("rbts")
gridrel.run_interruption_study("four-load-feeder", devices=1)
gridrel.run_security_analysis("rbts", q_limits=True)
gridrel.solve_state("rbts", ["line:0"])
gridrel.run_simulation("rural-feeders", years=5).complete()
gridrel.run_simulation("ieee-rts", years=5).complete()
gridrel.run_simulation("ieee-rts", years=5, flow="none")
faulttree.analyze_fault_tree(io.read_fault_tree("redundant-protection"), max_order=2, cutoff=1e-9)
sequences.analyze_event_tree(io.read_event_tree("trip-circuit"))
protection.analyze_scheme(io.read_scheme("two-out-of-three"))
print(len(before) > 20, sorted(function.__name__ for function, _ in get_signatures() - before))
"""


@pytest.mark.slow
def test_compile_covers_all_kernels():
    run = subprocess.run([sys.executable, "-c", PROBE_SCRIPT], capture_output=True, text=True)
    assert run.stdout.strip() == "True []", run.stderr


@pytest.mark.slow
def test_reports_cache_directory_and_rejects_unknown_part(cli):
    run = cli("compile", "study")
    assert run.status == 0 and "written: " in run.stderr
    run = cli("compile", "study", "contingencies")
    assert run.status == 2 and "'contingencies'" in run.stderr and "simulate" in run.stderr

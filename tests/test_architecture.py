"""The direction of imports, what a quick command may load, and the public API."""

import ast
import doctest
import importlib
import inspect
import pydoc
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

from gridrel.analyses import ANALYSES

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "gridrel"
# By package: each part may import those in the groups before its own, and nothing else in that package.
LAYERS = {
    "": [
        "_version errors",
        "_core",
        "faulttree",
        "sequences",
        "protection",
        "grid",
        "io",
        "api",
        "analyses",
        "report",
        "workbench",
        "cli",
        "__main__",
    ],
    "grid": [
        "options network",
        "outages powerflow",
        "candidate",
        "case",
        "demand curtailment",
        "response",
        "outage_state",
        "study interruptions simulation inspection security",
        "planned_outage",
        "planning calibration",
    ],
    "grid.study.methods": ["shared_events", "base", "paths contingency"],
    "workbench": ["store", "jobs", "web"],
    "report": [
        "names digits staging",
        "cells",
        "spreadsheets drawing",
        "views",
        "html terminal diagrams",
        "output_directory notebook",
    ],
}
# Outside `cli`, a function may import only these optional extras.
OPTIONAL_MODULES = {"distributed", "opendssdirect", "pypowsybl"}
PUBLIC = [
    "gridrel",
    *(f"gridrel.{name}" for name in ("faulttree", "sequences", "protection", "io", "report", "workbench")),
]
MAX_MODULES_PER_DIRECTORY = 17


def get_module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@cache
def find_imports():
    """Return pairs of module and imported module, including deferred and type-only imports."""
    modules, pairs = {get_module_name(path): path for path in PACKAGE.rglob("*.py")}, set()
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                pairs |= {(module, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                pairs |= {(module, name if name in modules else node.module) for name in names}
    return sorted(pairs)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_follow_layers(package):
    prefix = f"gridrel.{package}." if package else "gridrel."
    rank = {part: index for index, group in enumerate(LAYERS[package]) for part in group.split()}
    inside = [pair for pair in find_imports() if all(module.startswith(prefix) for module in pair)]
    parts = [(pair, *(module.removeprefix(prefix).split(".")[0] for module in pair)) for pair in inside]
    assert parts
    assert [pair for pair, user, used in parts if user != used and rank[used] >= rank[user]] == []


def test_imports_are_acyclic():
    graph = nx.DiGraph([pair for pair in find_imports() if pair[1].startswith("gridrel")])
    assert [
        sorted(component) for component in nx.strongly_connected_components(graph) if len(component) > 1
    ] == []


def iter_deferred_imports(path):
    for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        # dask pickles `_create_version_getter`'s closure by value, for workers that may lack gridrel.
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef) and not function.name.endswith(
            ("_version_getter", "get_version")
        ):
            for node in ast.walk(function):
                if isinstance(node, ast.Import):
                    yield from (alias.name for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    yield node.module


def is_within(module, packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def test_deferred_imports_are_confined():
    violations = [
        (module, used)
        for path in PACKAGE.rglob("*.py")
        if not is_within(module := get_module_name(path), ["gridrel.cli"])
        for used in iter_deferred_imports(path)
        if not is_within(used, OPTIONAL_MODULES)
    ]
    assert violations == []


def test_workbench_server_skips_solver_imports():
    script = "import sys, gridrel.workbench.web.server; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "pandapower"} & set(loaded.split())


def test_directory_size_is_bounded():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert {directory: size for directory, size in sizes.items() if size > MAX_MODULES_PER_DIRECTORY} == {}


def test_pandapower_imports_are_confined():
    users = {module for module, used in find_imports() if used.split(".")[0] == "pandapower"}
    assert (
        users
        and [module for module in users if not module.startswith(("gridrel.grid.", "gridrel.io.grids"))] == []
    )


@pytest.mark.parametrize(
    ("arguments", "forbidden"),
    [
        (["--help"], {"numpy", "pandas.core", "numba", "pandapower"}),
        (["event-tree", "trip-circuit"], {"numba", "pandapower"}),
        (["fault-tree", "main-backup-relay"], {"pandas.core", "pandapower"}),
        (["fault-tree", "--help"], {"numba", "pandapower"}),
    ],
)
def test_quick_commands_skip_heavy_imports(arguments, forbidden):
    command = [sys.executable, "-X", "importtime", "-m", "gridrel", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded and not loaded & forbidden


def get_public_objects(package):
    module = importlib.import_module(package)
    named = {name: getattr(module, name) for name in module.__all__}
    return {
        name: member
        for name, member in named.items()
        if inspect.isfunction(member) or inspect.isclass(member)
    }


@pytest.mark.parametrize("package", PUBLIC)
def test_dir_and_help_show_every_public_name(package):
    module = importlib.import_module(package)
    text = pydoc.render_doc(module, renderer=pydoc.plaintext)
    assert set(module.__all__) <= set(dir(module))
    assert [name for name in get_public_objects(package) if f"{name}(" not in text] == []


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_are_documented(package):
    lacking = []
    for name, member in get_public_objects(package).items():
        text = member.__doc__ or ""
        if not text or text.startswith(f"{name}("):  # What a dataclass writes for itself.
            lacking.append((name, "docstring"))
        elif inspect.isfunction(member):
            signature = inspect.signature(member)
            documented = ", ".join(re.findall(r"^ +\**([\w, ]+): ", text.partition("Args:")[2], re.M)).split(
                ", "
            )
            lacking += [
                (name, parameter) for parameter in signature.parameters if parameter not in documented
            ]
            if signature.return_annotation is not None and "Returns:" not in text:
                lacking.append((name, "Returns"))
            if name.startswith(("run_", "analyze_", "compare_", "create_", "inspect_")) and ">>>" not in text:
                lacking.append((name, "Example"))
    assert lacking == []


@pytest.mark.slow
@pytest.mark.parametrize("package", PUBLIC)
def test_docstring_examples(package, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, member in get_public_objects(package).items():
        (directory := tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.chdir(directory)
        for test in doctest.DocTestFinder().find(member, name):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_registry_matches_signature(analysis):
    parameters = inspect.signature(analysis.get_function()).parameters
    for option in inspect.signature(analysis.options).parameters.values():
        assert parameters[option.name].default == option.default, option.name
    for table in analysis.tables:
        assert table.keyword in parameters and (table.columns or not table.columns_name)

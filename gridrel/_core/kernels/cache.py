"""The directory and the cache key of compiled kernels.

Numba invalidates a cached kernel when its own file changes, but not when a kernel or constant that it imports
does. Each module therefore has a subdirectory named by the hash of all the source that it imports.
"""

import hashlib
import os
import re
from functools import cache
from pathlib import Path

import platformdirs

_PACKAGE = Path(__file__).parents[2]
# `ast` would be exact, but parsing the imported modules costs more than loading their kernels.
_IMPORT = re.compile(r"^from gridrel\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# These are imported nearly everywhere, and never reach machine code.
_NEVER_COMPILED = {
    "errors",
    "_core.kernels.background",
    "_core.options",
    "_core.progress",
    "_core.result",
    "_core.text",
    "_core.workers",
}


def get_cache_directory() -> Path:
    """Return the root of the kernel cache: `NUMBA_CACHE_DIR` if set, else the user's cache directory."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("gridrel", appauthor=False))


@cache
def get_module_cache_directory(source_path: Path) -> Path:
    """Return the cache subdirectory for the kernels defined in `source_path`."""
    dependencies = sorted(_collect_dependencies(source_path, set()))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in dependencies)).hexdigest()
    return get_cache_directory() / f"{source_path.parent.name}.{source_path.stem}-{digest[:16]}"


def _collect_dependencies(source_path: Path, visited: set[Path]) -> set[Path]:
    """Add `source_path` and its transitive imports within the package to `visited`, and return that set."""
    if source_path not in visited:
        visited.add(source_path)
        for imported_path in _find_direct_imports(source_path):
            _collect_dependencies(imported_path, visited)
    return visited


@cache
def _find_direct_imports(source_path: Path) -> list[Path]:
    modules = {
        module
        for origin, names in _IMPORT.findall(source_path.read_text(encoding="utf-8"))
        for module in (origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names) if name.islower()))
    }
    paths = (_PACKAGE / f"{module.replace('.', '/')}.py" for module in modules - _NEVER_COMPILED)
    return [path for path in paths if path.is_file()]

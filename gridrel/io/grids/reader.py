"""Resolve the GRID argument to a file, a case or a pandapower network, and dispatch to its reader."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from pandapower.auxiliary import pandapowerNet

from gridrel._core import progress
from gridrel._core.gc import pause_garbage_collection
from gridrel.errors import InputError, Problem, format_suggestion
from gridrel.grid.network.topology import Net
from gridrel.grid.network.variant import apply_variant
from gridrel.grid.outages.create import replace_tables
from gridrel.io.cases import MANIFEST, find_case, read_bundled_cases
from gridrel.io.grid_data.failures import read_ccf, read_failures
from gridrel.io.grids import cgmes, matpower, opendss, pandapower_files, powsybl, ucte
from gridrel.io.grids.checks import check_net
from gridrel.io.grids.converter_warnings import capture_converter_warnings
from gridrel.io.grids.networks import build_network, list_network_builders
from gridrel.io.read_context import ReadContext, open_read_context
from gridrel.io.text import MEGABYTE, FilePath, read_bytes

MAX_GRID_BYTES = 500 * MEGABYTE

_FORMATS: dict[str, tuple[str, Callable[[Path, bytes], Net]]] = {
    ".json": ("pandapower JSON", pandapower_files.read_json),
    ".xlsx": ("a pandapower workbook", pandapower_files.read_excel),
    **dict.fromkeys((".sqlite", ".db"), ("a pandapower database", pandapower_files.read_sqlite)),
    ".m": ("a MATPOWER case", matpower.read_m),
    ".mat": ("a MATPOWER case", matpower.read_mat),
    **dict.fromkeys((".uct", ".ucte"), ("UCTE-DEF", ucte.read_ucte)),
    ".zip": ("a CGMES model", cgmes.read_cgmes),
    **dict.fromkeys((".xiidm", ".iidm"), ("a PowSyBl network", powsybl.read_xiidm)),
    **dict.fromkeys((".raw", ".rawx"), ("a PSS/E case", powsybl.read_psse)),
    ".dss": ("an OpenDSS circuit", opendss.read_opendss),
}
_PICKLE_MESSAGE = (
    "pickles are refused, because loading one can run any code. If you trust it, convert it with "
    "pandapower.to_json(pandapower.from_pickle(file), 'grid.json')."
)
_UNSUPPORTED_SUFFIXES = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE_MESSAGE),
    ".xls": "this Excel format is not read. Save the workbook as .xlsx.",
    ".pfd": "only PowerFactory reads this. Export it there with pandapower's converter, or as CGMES.",
    ".xml": "XML is read only as a CGMES model. Put all its profiles into one .zip file.",
}
_PICKLE_SIGNATURES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


class StudyCase(NamedTuple):
    """A grid and, if it comes from a case, the paths of the case's tables."""

    net: Net
    failures: Path | None = None
    ccf: Path | None = None
    profile: Path | None = None


def read_grid(source: FilePath | Net, *, encoding: str | None = None) -> Net:
    """Read a grid as a pandapower net.

    File content that the net cannot represent is recorded on the net, and every study reports it as a
    warning. A case's failure data and common-cause groups are stored on the net too.

    Args:
        source: A grid file, a case directory, a bundled case or a name in `pandapower.networks`. A net is
            checked and returned as it is.
        encoding: The code page of a file that is not in Unicode, such as "cp1251". Without it, a notice says
            which one was assumed.

    Returns:
        The net, with the indices that pandapower's own converter would give its elements.

    Raises:
        InputError: If the file cannot be read, or its format needs the extra "formats".

    Example:
        >>> len(read_grid("rbts").bus)
        6
    """
    with open_read_context(encoding) if encoding else nullcontext(ReadContext()) as job:
        net, failures, ccf, _ = read_study_case(source)
        if failures or ccf:
            replace_tables(
                net, read_failures(failures, net) if failures else None, read_ccf(ccf) if ccf else None
            )
    for warning in job.warnings or ():
        progress.emit_notice(warning)
    return net


def read_study_case(source: FilePath | Net) -> StudyCase:
    """Read a grid like `read_grid`, but return a case's tables as paths, which callers may override."""
    if isinstance(source, pandapowerNet):
        check_net(source, "net")
        return StudyCase(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A grid is a pandapower net, a file or a name, not {type(source).__name__}.")
    if case := find_case(source, "study"):
        grid = case.directory / case.grid if Path(case.grid).suffix else case.grid
        net = apply_variant(_read_net(grid), case.variant, str(case.directory / MANIFEST))
        return StudyCase(net, case.failures, case.ccf, case.profile)
    return StudyCase(_read_net(source))


def _read_net(source: FilePath) -> Net:
    name, path = os.fspath(source), Path(source)
    if os.path.isfile(path) or path.suffix.lower() in _FORMATS | _UNSUPPORTED_SUFFIXES:
        return _read_file(path)
    builders = list_network_builders()
    if builder := builders.get(name.removeprefix("pandapower.networks.")):
        with capture_converter_warnings(name):
            return build_network(builder)
    if os.path.isdir(path):
        raise InputError(Problem(f"this directory has no {MANIFEST}. Name a grid file in it.", name))
    cases = [case.name for case in read_bundled_cases() if case.kind == "study"]
    hint = format_suggestion(name[:100], [*builders, *cases]) or " 'gridrel cases' lists the cases."
    raise InputError(
        Problem(f"there is no such file, bundled case or grid in pandapower.networks.{hint}", name)
    )


def _read_file(path: Path) -> Net:
    data = read_bytes(path, max_bytes=MAX_GRID_BYTES)
    suffix = path.suffix.lower()
    if (
        rejection_reason := _PICKLE_MESSAGE
        if data.startswith(_PICKLE_SIGNATURES)
        else _UNSUPPORTED_SUFFIXES.get(suffix)
    ):
        raise InputError(Problem(rejection_reason, str(path)))
    if suffix not in _FORMATS:
        raise InputError(
            Problem(f"the name of a grid file must end in one of {' '.join(_FORMATS)}.", str(path))
        )
    description, reader = _FORMATS[suffix]
    try:
        with capture_converter_warnings(str(path)), pause_garbage_collection():
            net = reader(path, data)
    except InputError:
        raise
    except Exception as error:  # A converter can raise any exception type on a corrupt file.
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise InputError(Problem(f"it cannot be read as {description} ({cause}).", str(path))) from error
    check_net(net, str(path))
    return net

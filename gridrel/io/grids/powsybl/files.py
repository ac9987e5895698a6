"""Load PSS/E and XIIDM files with pypowsybl."""

import logging
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gridrel._core.text import format_name_list
from gridrel.errors import InputError, Problem, create_missing_extra_error, locate_problems
from gridrel.grid.network.topology import Net
from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.building.reconcile import reconcile_import
from gridrel.io.grids.powsybl.network import NetworkImporter
from gridrel.io.grids.powsybl.psse import PsseCase
from gridrel.io.grids.powsybl.psse_file import read_raw, read_rawx
from gridrel.io.text import decode_text


def read_xiidm(path: Path, data: bytes) -> Net:
    _require_pypowsybl(path)
    hint = "Save it with PowSyBl as XIIDM."
    importer = NetworkImporter(_load_network(path, data, hint), NetBuilder(path.stem))
    return reconcile_import(importer.builder.build_net(), importer.summarize_content())


def read_psse(path: Path, data: bytes) -> Net:
    _require_pypowsybl(path)
    text = decode_text(data, str(path))
    file = read_rawx(text, str(path)) if path.suffix.lower() == ".rawx" else read_raw(text, str(path))
    network = _load_network(
        path, file.text_for_powsybl.encode(), "Export it from PSS/E again, as RAW or RAWX."
    )
    case = PsseCase(file.records)
    case.set_power_factors(network)
    case.disconnect_load_bus_machines(network)
    importer = NetworkImporter(
        network,
        NetBuilder(path.stem, frequency_hz=file.frequency_hz),
        ratings_at_nominal_kv=True,
        switches=case.get_switching_device_types(),
        breaker_branches=case.find_breaker_branches(),
        mva_rated_kinds=case.get_mva_rated_kinds(),
    )
    case.complete_import(importer.builder)
    content = importer.summarize_content()._replace(
        demand_mw=case.calculate_demand_mw(), capacity_mw=case.calculate_capacity_mw()
    )
    return reconcile_import(importer.builder.build_net(), content)


def _require_pypowsybl(path: Path) -> None:
    if find_spec("pypowsybl") is None:
        with locate_problems({}, str(path)):
            raise create_missing_extra_error("this format", "formats")


def _load_network(path: Path, data: bytes, hint: str) -> Any:
    """Load `data` as a PowSyBl network. Raise InputError with the logged validation errors on failure."""
    import pypowsybl

    log, logger = BufferingHandler(capacity=10_000), logging.getLogger("powsybl")
    level = logger.level
    logger.addHandler(log)
    logger.setLevel(level or logging.WARNING)  # Without a level of its own, pypowsybl logs nothing.
    try:
        # PowSyBl would also consider the files beside `path` that have the same stem.
        with TemporaryDirectory() as directory:
            (copy := Path(directory, f"grid{path.suffix.lower()}")).write_bytes(data)
            return pypowsybl.network.load(copy)
    except pypowsybl.PyPowsyblError as error:
        # PSS/E validation errors appear only in the log, between these two marker lines.
        lines = "\n".join(record.getMessage() for record in log.buffer)
        validation_errors = (
            lines.partition("Validation errors ...")[2].partition("PSS/E Validation")[0].strip()
        )
        cause = (
            format_name_list(validation_errors.split("\n"))
            if validation_errors
            else str(error).strip().split("\n")[0][:300].rstrip(".")
        )
        correction = "Correct the records with these bus numbers." if validation_errors else hint
        raise InputError(Problem(f"PowSyBl cannot read it ({cause}). {correction}", str(path))) from error
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)

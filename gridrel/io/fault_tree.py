"""Reading and writing of fault tree files."""

import os
from pathlib import Path

from gridrel._core.files import replace_file
from gridrel.errors import InputError, Problem
from gridrel.faulttree.model import FaultTree
from gridrel.io import trees
from gridrel.io.cases import resolve_model_files
from gridrel.io.openpsa.reader import Model
from gridrel.io.openpsa.rewriting import build_rewritten_tree
from gridrel.io.openpsa.writer import to_xml
from gridrel.io.text import FilePath
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.trees.formats import Format, detect_format
from gridrel.io.trees.galileo import read_galileo
from gridrel.io.yaml import fault_tree as fault_tree_yaml
from gridrel.io.yaml.document import read_yaml


def read_fault_tree(*sources: FilePath) -> FaultTree:
    """Read one fault tree from one file or several, which may be in different formats.

    Args:
        *sources: Files in YAML, Open-PSA XML (also `.xml.gz`) or Galileo (`.dft`), tables of gates and events
            in CSV or Excel, a case directory, or the name of a bundled case.

    Returns:
        A `FaultTree`, for `gridrel.faulttree.analyze_fault_tree`.

    Example:
        >>> len(read_fault_tree("engine-generators").events)
        4
    """
    if not sources:
        raise InputError("Name the file of a fault tree, or a bundled case.")
    paths = [path for source in sources for path in resolve_model_files(source, "fault-tree")]
    files = list({os.path.realpath(path): path for path in paths}.values())
    by_format: dict[Format, list[Path]] = {file_format: [] for file_format in Format}
    for path in files:
        by_format[detect_format(path)].append(path)
    builder = FaultTreeBuilder()
    items = [
        item
        for path in by_format[Format.YAML]
        for item in fault_tree_yaml.declare_names(read_yaml(path), builder)
    ]
    for path in by_format[Format.GALILEO]:
        read_galileo(path, builder)
    rows = [row for path in by_format[Format.TABLE] for row in trees.table.declare_names(path, builder)]
    model = Model(by_format[Format.OPEN_PSA], builder)
    fault_tree_yaml.define_elements(items, builder)
    if rows:
        trees.table.define_elements(rows, builder)
    if model.event_tree_elements and model.is_empty:
        raise InputError(
            Problem("there is an event tree but no fault tree. Try 'gridrel event-tree'.", str(files[0]))
        )
    return build_rewritten_tree(model, builder, Path(files[0].name.removesuffix(".gz")).stem, str(files[0]))


def write_fault_tree(tree: FaultTree, path: FilePath) -> None:
    """Write a fault tree as YAML or as Open-PSA XML.

    Args:
        tree: The model.
        path: Its suffix selects the format: `.yaml` or `.xml`. An existing file is overwritten.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     write_fault_tree(read_fault_tree("engine-generators"), f"{directory}/tree.xml")
        ...     len(read_fault_tree(f"{directory}/tree.xml").events)
        4
    """
    target = Path(path)
    if target.suffix.lower() in Format.OPEN_PSA.value:
        replace_file(target, to_xml(tree).encode())
    elif target.suffix.lower() in Format.YAML.value:
        replace_file(target, fault_tree_yaml.to_yaml(tree).encode())
    else:
        raise InputError(Problem("end the name with .yaml, or with .xml for Open-PSA.", str(target)))

"""Resolution of references between models, to files or through a caller's resolver."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from gridrel import io
from gridrel.errors import format_suggestion
from gridrel.faulttree.model import FaultTree
from gridrel.io.cases import MANIFEST, find_bundled_directories
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml import fault_tree as fault_tree_yaml
from gridrel.io.yaml.document import Node, build_node_tree, parse_yaml, read_yaml
from gridrel.io.yaml.fault_tree import FaultTreeFile
from gridrel.io.yaml.value_types import ByShape, Deferred, ListOf, Located, Text

# Maps a model kind and name to plain data or YAML text, or to None if there is no such model.
# For the kind "grid" it gives the arguments of `read_grid_case`.
Resolver = Callable[[str, str], Mapping[str, Any] | str | None]
LinkedFaultTree = Annotated[Located[Text] | ListOf[Located[Text]] | Deferred[FaultTreeFile], ByShape("list")]


class FileResolver:
    """Resolves references as paths relative to the directory of the referencing file."""

    def __init__(self) -> None:
        self._fault_trees: dict[tuple[str, ...], FaultTree] = {}

    def get_identity(self, reference: Node) -> str:
        """Return a key that is equal for all references to one model."""
        return os.path.realpath(self._resolve_path(reference))

    def load_document(self, kind: str, reference: Node) -> tuple[Node, str]:
        """Return the referenced model's root node and default name."""
        path = self._resolve_path(reference)
        return read_yaml(path), path.stem

    def load_fault_tree(self, node: Node, name: str) -> FaultTree:
        """Return the tree that `node` contains or references. `name` is the default name."""
        if node.is_mapping:
            return fault_tree_yaml.parse_fault_tree(node, name=name)
        references = [node] if node.is_scalar else node.get_sequence()
        if not references:
            raise node.build_error("'fault_tree' is empty. Write the tree here, or name its files.")
        if (key := tuple(map(self.get_identity, references))) not in self._fault_trees:
            self._fault_trees[key] = self._read_fault_tree(references)
        return self._fault_trees[key]

    def load_grid(self, reference: Node) -> Mapping[str, Any]:
        """Return the arguments of `read_grid_case` for a grid file, a case directory or a bundled case."""
        path = Path(reference.file).parent / reference.get_text().replace("\\", "/")
        if os.path.isfile(path) or os.path.isfile(path / MANIFEST):
            return {"grid": path}
        return self._load_bundled_grid(reference, f"there is no grid file or case {os.fspath(path)!r}.")

    def _load_bundled_grid(self, reference: Node, message: str) -> Mapping[str, Any]:
        directories = find_bundled_directories()
        if (name := reference.get_text()) not in directories:
            raise reference.build_error(message + format_suggestion(name, directories))
        return {"grid": directories[name]}

    def _read_fault_tree(self, references: Sequence[Node]) -> FaultTree:
        return io.read_fault_tree(*map(self._resolve_path, references))

    def _resolve_path(self, reference: Node) -> Path:
        path = Path(reference.file).parent / reference.get_text().replace("\\", "/")
        if not os.path.isfile(path):
            message = f"there is no file {os.fspath(path)!r}. Give its path from this file's directory."
            raise reference.build_error(message)
        return path


class CallbackResolver(FileResolver):
    """Resolves references through a callback, without file access."""

    def __init__(self, resolve: Resolver | None) -> None:
        super().__init__()
        self._resolve = resolve

    def get_identity(self, reference: Node) -> str:
        return reference.get_text()

    def load_document(self, kind: str, reference: Node) -> tuple[Node, str]:
        name = reference.get_text()
        content = self._resolve(kind, name) if self._resolve else None
        if content is None:
            raise reference.build_error(
                f"there is no model {name!r} of the kind {kind}. Add it, or name another."
            )
        return parse_yaml(content, name) if isinstance(content, str) else build_node_tree(content, name), name

    def load_grid(self, reference: Node) -> Mapping[str, Any]:
        sources = self._resolve("grid", reference.get_text()) if self._resolve else None
        if isinstance(sources, Mapping):
            return sources
        return self._load_bundled_grid(reference, f"there is no grid study {reference.get_text()!r}.")

    def _read_fault_tree(self, references: Sequence[Node]) -> FaultTree:
        builder = FaultTreeBuilder()
        distinct = {reference.get_text(): reference for reference in references}
        roots = [self.load_document("fault-tree", reference)[0] for reference in distinct.values()]
        fault_tree_yaml.define_elements(
            [item for root in roots for item in fault_tree_yaml.declare_names(root, builder)], builder
        )
        return builder.build_tree(references[0].get_text(), roots[0].where)

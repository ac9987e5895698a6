"""The base class of all analysis results, and results that are read back from JSON."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any, ClassVar

from gridrel._core.gc import pause_garbage_collection
from gridrel._core.lazy import pd
from gridrel._version import __version__
from gridrel.errors import CodedWarning

# The newest version of each format of result JSON.
FORMAT_VERSIONS = {
    "gridrel-study": 1,
    "gridrel-comparison": 1,
    "gridrel-state": 1,
    "gridrel-security": 1,
    "gridrel-inspection": 1,
    "gridrel-interruptions": 1,
    "gridrel-interruption-comparison": 1,
    "gridrel-calibration": 1,
    "gridrel-plan": 1,
    "gridrel-fault-tree": 1,
    "gridrel-event-tree": 1,
    "gridrel-esd": 1,
    "gridrel-protection": 1,
    "gridrel-simulation": 1,
    "gridrel-simulation-comparison": 1,
}
# These hold users' text, in which "inf" is no number.
_TEXT_KEYS = ("name", "label", "event", "device", "outcome", "end_state")
_HEADER = ("format", "format_version", "gridrel", "warnings", "warning_details")


class Displayable:
    """Shows itself in a notebook. The package sets the renderer, so that models need not know of reports."""

    notebook_renderer: ClassVar[str]

    def _repr_html_(self) -> str:
        return str(resolve_name(self.notebook_renderer)(self))


class Result(Displayable, ABC):
    """The outcome of an analysis: a versioned JSON document, named tables and warnings."""

    format_name: str
    format_version: int = 1
    warnings: Sequence[str]
    # For a grid with elements out for planned work: the comparison with the intact grid.
    planned_outage: Any = None

    def complete(self) -> None:
        """Do any further solving that a full report shows. Most results have none."""

    def prepend_warnings(self, warnings: Sequence[str]) -> None:
        """Add the warnings of the readers to a result that was just created, which may be frozen."""
        if warnings:
            object.__setattr__(self, "warnings", tuple(dict.fromkeys([*warnings, *self.warnings])))

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `--out` writes, by file stem. No value is in an index."""

    @abstractmethod
    def _build_content(self) -> Mapping[str, Any]:
        """Return the JSON document without its header and warnings."""

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints. Infinity is the string "inf"; a blank is None."""
        header = {"format": self.format_name, "format_version": self.format_version, "gridrel": __version__}
        details = [
            {
                "code": getattr(warning, "code", "other"),
                "message": warning,
                "elements": getattr(warning, "elements", ()),
            }
            for warning in self.warnings
        ]
        content = {**header, **self._build_content()}
        if self.planned_outage is not None:
            content["planned_outage"] = self.planned_outage._build_content()
        return dict(_to_json_value(content | {"warnings": self.warnings, "warning_details": details}))

    def to_json(self) -> str:
        """Return the text that `--json` prints. `gridrel.io.read_result` reads it back."""
        with pause_garbage_collection():
            return json.dumps(self.to_dict(), allow_nan=False, indent=1)


class StoredResult(Result):
    """A result that `gridrel.io.read_result` read back from its JSON.

    Each key of the document is an attribute: a DataFrame where it holds a list of records, such as `loads`,
    and otherwise the plain value, such as the dict `system`. `to_dict` gives the document as it was stored.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = document
        self.format_name, self.format_version = document["format"], document["format_version"]
        self.warnings = read_stored_warnings(document)
        self.planned_outage = document.get("planned_outage")

    def __repr__(self) -> str:
        return f"<StoredResult: {self.format_name}, version {self.format_version}>"

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._build_content():
            raise AttributeError(f"This result has no {key!r}.")
        value = self._document[key]
        return _to_dataframe(value) if _is_records(value) else _restore_infinities(value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._build_content()]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each list of records as a table, and the other values as the table "summary", by path."""
        tables: dict[str, Any] = {}
        summary = list(_iter_scalars(self._build_content(), "", tables))
        return {
            "summary": _to_dataframe(summary),
            **{name: _to_dataframe(rows) for name, rows in tables.items()},
        }

    def _build_content(self) -> Mapping[str, Any]:
        return {key: value for key, value in self._document.items() if key not in _HEADER}

    def to_dict(self) -> dict[str, Any]:
        return dict(_to_json_value(self._document))


def read_stored_warnings(document: Mapping[str, Any]) -> tuple[CodedWarning, ...]:
    """Return the warnings of a result document. Release 0.1 stored only their messages."""
    details = document.get("warning_details") or [
        {"message": message} for message in document.get("warnings", ())
    ]
    return tuple(
        CodedWarning(detail.get("code", "other"), detail["message"], detail.get("elements", ()))
        for detail in details
    )


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict) or _is_records(value)


def _iter_scalars(value: Any, path: str, tables: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the values that are in no table, and add the tables to `tables`."""
    if not _is_nested(value):
        yield {"key": path, "value": value}
    elif isinstance(value, list) and not any(_is_nested(cell) for row in value for cell in row.values()):
        tables[path] = value
    else:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _iter_scalars(item, f"{path}.{key}" if path else str(key), tables)


def _to_dataframe(records: list[dict[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(records)
    for name in frame.columns[frame.dtypes == "object"]:
        if name not in _TEXT_KEYS and all(_is_number_or_blank(value) for value in frame[name]):
            frame[name] = frame[name].astype(float)
    return frame


def _is_number_or_blank(value: Any) -> bool:
    return value is None or value in ("inf", "-inf") or type(value) in (int, float)


def _restore_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: item if key in _TEXT_KEYS else _restore_infinities(item) for key, item in value.items()}
    return float(value) if value in ("inf", "-inf") else value


def _to_json_value(value: Any) -> Any:
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return None if math.isnan(value) else str(float(value))
    if isinstance(value, str):
        return str(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, list | tuple):
        return _to_json_list(value)
    if isinstance(value, dict | Mapping):  # The test for `dict` is much faster.
        return {str(key): _to_json_value(item) for key, item in value.items()}
    if hasattr(value, "columns"):
        keys = list(map(str, value.columns))
        columns = (column.to_numpy(object, na_value=None).tolist() for _, column in value.items())
        return [dict(zip(keys, row, strict=True)) for row in zip(*map(_to_json_list, columns), strict=True)]
    if hasattr(value, "tolist"):
        return _to_json_value(value.tolist())
    return _to_json_list(value)


def _to_json_list(items: Iterable[Any]) -> list[Any]:
    return [
        item if type(item) is str or (type(item) is float and math.isfinite(item)) else _to_json_value(item)
        for item in items
    ]

"""The context in which a job's files are read: the user's options and the readers' warnings."""

import codecs
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from gridrel._core import progress
from gridrel._core.options import format_option
from gridrel.errors import CodedWarning, InputError, Problem, format_suggestion, raise_problems

# "name=GEN UID,repair_hours=MTTR", several such texts, or {"repair_hours": ["MTTR", "Duration"]}.
type ColumnMap = str | Iterable[str] | Mapping[str, str | Iterable[str]]


@dataclass
class ReadContext:
    """The state of one job's readers. `columns` pairs a column name with a user's heading, one to many."""

    encoding: str | None = None
    columns: tuple[tuple[str, str], ...] = ()
    # The names and classes in the grid. A cell such as "NA" that is one of them is not blank.
    grid_labels: set[str] = field(default_factory=set)
    used_columns: set[tuple[str, str]] = field(default_factory=set)
    offered_columns: set[str] = field(default_factory=set)
    # None outside a job, where there is no result to attach them to.
    warnings: list[str] | None = None

    def add_warning(self, code: str, message: str) -> None:
        warnings = _collected_warnings.get() if self.warnings is None else self.warnings
        if warnings is None:
            progress.emit_notice(message)
        elif message not in warnings:
            warnings.append(CodedWarning(code, message))

    def check_column_mapping(self) -> Iterator[Problem]:
        """Yield a problem for each entry of the option `columns` that no table used."""
        for column, heading in self.columns:
            if (column, heading) in self.used_columns:
                continue
            cause = (
                f"no table that can have {column} has the heading {heading!r}. Correct it or leave it out."
            )
            if self.offered_columns and column not in self.offered_columns:
                nearest = format_suggestion(column, self.offered_columns) or " Our name for it comes first."
                cause = f"no table has a column {column!r}.{nearest}"
            yield Problem(f"{format_option('columns')} has {column}={heading}, but {cause}")


_read_context: ContextVar[ReadContext | None] = ContextVar("reading", default=None)
_collected_warnings: ContextVar[list[Any] | None] = ContextVar("collected_warnings", default=None)


def get_read_context() -> ReadContext:
    return _read_context.get() or ReadContext()


@contextmanager
def open_read_context(
    encoding: str | None = None, columns: ColumnMap | None = None
) -> Generator[ReadContext]:
    """Apply `encoding` and the heading mapping `columns` to every file read inside the `with` block."""
    if encoding is not None:
        _check_encoding(encoding)
    context = ReadContext(encoding=encoding, columns=_parse_column_map(columns or ()), warnings=[])
    token = _read_context.set(context)
    try:
        yield context
    finally:
        _read_context.reset(token)
        if (collected := _collected_warnings.get()) is not None:
            collected += [warning for warning in context.warnings or () if warning not in collected]


@contextmanager
def collect_warnings() -> Generator[list[CodedWarning]]:
    """Collect the warnings of readers in the block. Outside a read context they would be notices."""
    warnings: list[CodedWarning] = []
    token = _collected_warnings.set(warnings)
    try:
        yield warnings
    finally:
        _collected_warnings.reset(token)


def _check_encoding(name: str) -> None:
    try:
        "a".encode(codecs.lookup(name).name)
    except LookupError, TypeError, ValueError:
        raise InputError(
            f"{format_option('encoding')} is {name!r}, which is no known code page. "
            "Give a name such as cp1251, gbk, cp932 or cp949."
        ) from None


def _parse_column_map(columns: ColumnMap) -> tuple[tuple[str, str], ...]:
    """Convert any form of `ColumnMap` to (column, heading) pairs."""
    if isinstance(columns, Mapping):
        return tuple(
            (column, str(heading))
            for column, user_heading in columns.items()
            for heading in (user_heading if isinstance(user_heading, list | tuple | set) else [user_heading])
        )
    pairs: list[list[str]] = []
    for text in [columns] if isinstance(columns, str) else columns:
        start = len(pairs)
        for item in filter(str.strip, str(text).split(",")):
            if "=" not in item and len(pairs) > start:
                pairs[-1][1] += f",{item}"  # A heading may hold a comma.
            else:
                column, _, user_heading = item.partition("=")
                pairs.append([column, user_heading])
    raise_problems(
        f"{format_option('columns')} has {column.strip() or user_heading!r} without a column=heading pair. "
        "Write the column name and then the table's heading, as in repair_hours=MTTR."
        for column, user_heading in pairs
        if not (column.strip() and user_heading.strip())
    )
    return tuple((column.strip(), user_heading.strip()) for column, user_heading in pairs)

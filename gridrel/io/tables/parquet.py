"""Parquet files."""

from collections.abc import Generator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from gridrel.errors import InputError, Problem


def is_parquet(data: bytes) -> bool:
    # The byte after the signature is that of a page header or of the metadata, and never text.
    return data.startswith(b"PAR1\x15")


@contextmanager
def open_file(stream: BinaryIO, file: str) -> Generator[Any]:
    """Yield the reader of `stream`. Raise `InputError` if it is damaged."""
    try:
        yield ParquetFile(stream, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        message = f"it cannot be read as Parquet ({str(error).strip()[:200]}). Write it again."
        raise InputError(Problem(message, file)) from None


def read_frame(reader: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Return the columns `names` with any stored index. An index without labels counts from 1."""
    columns = None if names is None else list(map(str, names))
    frame: pd.DataFrame = reader.read(columns, use_threads=False, use_pandas_metadata=True).to_pandas()
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        frame.index = pd.RangeIndex(1, reader.metadata.num_rows + 1)
    return frame

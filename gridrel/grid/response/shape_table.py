"""A matrix of time series that shares its memory with the series of the case."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray

_BLOCK_VALUES = 1_000_000


class ShapeTable:
    """Values by shape and step. Each access returns double precision, whatever `rows` are stored in."""

    def __init__(self, rows: Sequence[FloatArray]) -> None:
        self._rows, self.shape = rows, (len(rows), max(map(len, rows), default=1))

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: int | tuple[int, IntArray]) -> FloatArray:
        row, steps = key if isinstance(key, tuple) else (key, slice(None))
        return np.asarray(self._rows[row][steps], float)

    def take_values(self, rows: Sequence[int] | IntArray, steps: IntArray) -> FloatArray:
        """Return a copy of the values by row and step. `steps` are ascending and unique."""
        values = np.empty((len(rows), len(steps)))
        for index, row in enumerate(rows):
            values[index] = self._rows[row] if len(steps) == self.shape[1] else self._rows[row].take(steps)
        return values

    def iterate_blocks(self, steps: IntArray) -> Iterator[tuple[slice, FloatArray]]:
        """Yield consecutive rows with their values at `steps`, in blocks of bounded size."""
        row_count = max(_BLOCK_VALUES // len(steps), 1)
        for start in range(0, len(self), row_count):
            progress.stop_if_cancelled()
            rows = slice(start, start + row_count)
            yield rows, self.take_values(range(len(self))[rows], steps)

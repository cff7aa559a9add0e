"""A table's numbers in a temporary file, so that memory does not grow with its rows."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from procedures.formats.scope_files.recording import MAX_SAMPLES, FormatError

_STRETCH = 2**15
# SCPI writes 9.9e37 for an overflow and 9.91e37 for a missing sample.
_OVERFLOW = 9.9e37


@dataclass(frozen=True)
class Contents:
    """What one column holds, over all rows. NaN and overflow marks count only as `missing`."""

    missing: int
    low: float
    high: float
    is_whole: bool
    has_two_levels: bool  # or fewer


class Store:
    """The numbers of a table, with each row's line number as a last column.

    They lie in a file without a name, which only its owner can read and which the system removes.
    """

    def __init__(self, columns: int) -> None:
        self._width = columns + 1
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._negated: list[int] = []
        self.count = 0

    def append(self, block: np.ndarray) -> None:
        data = memoryview(block.tobytes())
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise FormatError(
                f"its numbers do not fit in {tempfile.gettempdir()} ({error.strerror}); set TMPDIR "
                "to a folder with more room"
            ) from error
        self.count += len(block)
        if self.count > MAX_SAMPLES:
            raise FormatError(f"it holds over {MAX_SAMPLES} rows; split it")

    def negate(self, column: int) -> None:
        """Let an axis that falls be checked like one that rises."""
        self._negated.append(column)

    def block(self, start: int, stop: int) -> np.ndarray:
        """Return rows, shape (stop - start, columns + 1)."""
        with self._lock:
            self._file.seek(8 * self._width * start)
            size = max(min(stop, self.count) - start, 0) * self._width
            rows = np.fromfile(self._file, float, size).reshape(-1, self._width)
        rows[:, self._negated] *= -1
        return rows

    def blocks(self, start: int, stop: int, overlap: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        for at in range(start, stop - overlap, _STRETCH):
            yield at, self.block(at, min(at + _STRETCH + overlap, stop))

    def contents(self) -> list[Contents]:
        width = self._width - 1
        missing, is_whole = [0] * width, [True] * width
        low, high = [np.inf] * width, [-np.inf] * width
        levels: list[set[float]] = [set() for _ in range(width)]
        for _, block in self.blocks(0, self.count):
            for c in range(width):
                values = block[np.abs(block[:, c]) < _OVERFLOW, c]
                missing[c] += len(block) - values.size
                low[c], high[c] = values.min(initial=low[c]), values.max(initial=high[c])
                is_whole[c] = is_whole[c] and bool((values == np.rint(values)).all())
                if len(levels[c]) < 3:
                    levels[c].update(np.unique(values)[:3].tolist())
        return [
            Contents(missing[c], low[c], high[c], is_whole[c], len(levels[c]) < 3)
            for c in range(width)
        ]


@dataclass(frozen=True)
class ColumnSamples:
    rows: Store
    column: int
    start: int
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(self.count)
        values = np.empty(max(stop - start, 0))
        for at, block in self.rows.blocks(self.start + start, self.start + stop):
            values[at - self.start - start :][: len(block)] = block[:, self.column]
        values[np.abs(values) >= _OVERFLOW] = np.nan
        return values

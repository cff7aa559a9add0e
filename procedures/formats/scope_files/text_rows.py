"""Parsing a table's rows, piece by piece, into a temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from procedures.formats.scope_files.recording import MAX_SAMPLES, FormatError
from procedures.formats.scope_files.text_header import ASIDE_ROWS
from procedures.formats.scope_files.text_layout import Layout
from procedures.formats.scope_files.text_lines import SPACES, is_comment, is_number, pieces, split

_STRETCH = 2**15
_MAX_EDGE_ROWS = 64


class Rows:
    """The numbers of a table, with each row's line number as a last column.

    They lie in a file without a name, which only its owner can read and which the system removes.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self._layout, self._width = layout, len(layout.columns) + 1
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._decimal = layout.decimal
        self._fault: str | None = None  # harmless at the end, fatal if rows follow
        self._blank: int | None = None
        self._spoilt = 0
        self.count = 0
        self.incomplete = 0  # rows left out at the edges
        self.gap: int | None = None  # first line between two rows that may stand for a lost one
        for number, lines in pieces(path):
            skip = max(layout.start + 1 - number, 0)
            # Settings and incomplete rows come first, and would slow the whole piece down.
            edge = skip + ASIDE_ROWS * (not self.count)
            for begin, end in ((skip, edge), (edge, len(lines))):
                if part := lines[begin:end]:
                    quick = self._at_once(number + begin, part)
                    self._store(self._one_by_one(number + begin, part) if quick is None else quick)
        if not self.count:
            raise FormatError("it holds no whole row of numbers; is it the right file")

    def _store(self, block: np.ndarray) -> None:
        data = memoryview(block.tobytes())
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise FormatError(
                f"its numbers do not fit in {tempfile.gettempdir()} ({error.strerror}); set TMPDIR "
                "to a folder with more room"
            ) from error
        if self.count > MAX_SAMPLES:
            raise FormatError(f"it holds over {MAX_SAMPLES} rows; split it")

    def _at_once(self, number: int, lines: list[str]) -> np.ndarray | None:
        """Parse lines that are all whole rows; anything else is left to `_one_by_one`."""
        layout = self._layout
        width = len(split(lines[0], layout.separator))
        if self._fault or self._blank or width <= layout.columns[-1]:
            return None
        if self._decimal != ".":
            text = "\n".join(lines)
            if ("." in text and not layout.words) or (not self._decimal and "," in text):
                return None
            lines = text.replace(",", ".").split("\n") if layout.separator != "," else lines
        fields = [(str(c), "f8" if c in layout.columns else "U1") for c in range(width)]
        delimiter = None if layout.separator == SPACES else layout.separator
        try:
            table = np.loadtxt(lines, fields, None, delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        others = set(range(width)) - set(layout.columns) - layout.words
        if len(table) != len(lines) or any((table[str(c)] != "").any() for c in others):
            return None
        self.count += len(lines)
        numbers = np.arange(number, number + len(lines))
        return np.column_stack([*(table[str(c)] for c in layout.columns), numbers])

    def _one_by_one(self, first: int, lines: list[str]) -> np.ndarray:
        layout, rows = self._layout, []
        for number, line in enumerate(lines, first):
            cells = split(line, layout.separator)
            if not any(cells) or is_comment(line):
                is_spacing = not line.strip() and len(layout.columns) > 1
                if self.count and not is_spacing:
                    self._blank = self._blank or number
                continue
            picked = layout.picked(cells)
            if not all(map(is_number, picked)):
                self._leave_out(number, line, picked)
                continue
            if self._fault:
                raise FormatError(self._fault)
            near_top = number <= layout.start + ASIDE_ROWS
            if any(not (near_top and layout.is_aside(cells, c)) for c in layout.strays(cells)):
                raise FormatError(
                    f"line {number} ({line[:60]!r}) has more fields than the other rows; if commas "
                    "also mark decimals, save it with decimal points or with semicolons"
                )
            self._check_mark(number, "".join(picked))
            rows.append([*(float(cell.replace(",", ".")) for cell in picked), number])
            self.count, self.gap, self._blank = self.count + 1, self.gap or self._blank, None
        return np.array(rows, float)

    def _check_mark(self, number: int, digits: str) -> None:
        for mark in ".,":
            if mark in digits:
                self._decimal = self._decimal or mark
                if mark != self._decimal:
                    raise FormatError(
                        f"line {number} mixes decimal points and commas with the other rows; use "
                        "one decimal mark and no thousands marks"
                    )

    def _leave_out(self, number: int, line: str, picked: list[str]) -> None:
        word = next((cell for cell in picked if cell and not is_number(cell)), None)
        cause = f"holds {word[:30]!r}, which is not a number" if word else "lacks a field"
        fault = f"line {number} ({line[:60]!r}) {cause}; mend it, or save the file again"
        self.incomplete += is_number(picked[0])
        # Any number of edge rows may hold a time alone, but only a few may hold more.
        self._spoilt += bool(word) or any(picked[1:])
        if self.count:
            self._fault = self._fault or fault
        if self._spoilt > _MAX_EDGE_ROWS or (word and not self.count):
            raise FormatError(self._fault or fault)

    def block(self, start: int, stop: int) -> np.ndarray:
        """Return rows, shape (stop - start, columns + 1)."""
        with self._lock:
            self._file.seek(8 * self._width * start)
            size = max(min(stop, self.count) - start, 0) * self._width
            return np.fromfile(self._file, float, size).reshape(-1, self._width)

    def blocks(self, start: int, stop: int, overlap: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        for at in range(start, stop - overlap, _STRETCH):
            yield at, self.block(at, min(at + _STRETCH + overlap, stop))


@dataclass(frozen=True)
class ColumnSamples:
    rows: Rows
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
        # SCPI writes 9.9e37 for an overflow and 9.91e37 for a missing sample.
        values[np.abs(values) >= 9.9e37] = np.nan
        return values

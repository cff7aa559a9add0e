"""Parsing a table's rows, piece by piece, into a temporary file."""

from pathlib import Path

import numpy as np

from procedures.formats.scope_files.recording import FormatError
from procedures.formats.scope_files.text_blocks import trace_pieces
from procedures.formats.scope_files.text_header import ASIDE_ROWS
from procedures.formats.scope_files.text_labels import is_axis
from procedures.formats.scope_files.text_layout import Layout
from procedures.formats.scope_files.text_lines import SPACES, is_comment, is_number, split
from procedures.formats.scope_files.text_store import ColumnSamples, Store

__all__ = ["ColumnSamples", "Rows"]

_MAX_EDGE_ROWS = 64


class Rows(Store):
    """The whole rows of a table, with notes on the lines that were left out."""

    def __init__(self, path: Path, layout: Layout) -> None:
        super().__init__(len(layout.columns))
        self._layout = layout
        self._decimal = layout.decimal
        self._fault: str | None = None  # harmless at the end, fatal if rows follow
        self._blank: int | None = None
        self._spoilt = 0
        self._has_begun = False
        self._heading: int | None = None  # of a second table
        self._left_out: dict[str, tuple[int, int]] = {}  # first line and count, by edge
        self.notes: list[str] = []
        self.incomplete = 0  # rows left out at the edges
        self.gap: int | None = None  # first line between two rows that may stand for a lost one
        for number, lines in trace_pieces(path, self.notes):
            skip = max(layout.start + 1 - number, 0)
            # Settings and incomplete rows come first, and would slow the whole piece down.
            edge = skip + ASIDE_ROWS * (not self.count)
            for begin, end in ((skip, edge), (edge, len(lines))):
                if part := lines[begin:end]:
                    quick = self._at_once(number + begin, part)
                    self.append(self._one_by_one(number + begin, part) if quick is None else quick)
        if not self.count:
            raise FormatError("it holds no whole row of numbers; is it the right file")
        self.notes += [
            f"Lines that are no whole rows of numbers were left out {edge} the table: {count}, "
            f"from line {first} on."
            for edge, (first, count) in self._left_out.items()
        ]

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
        self._has_begun = True
        numbers = np.arange(number, number + len(lines))
        return np.column_stack([*(table[str(c)] for c in layout.columns), numbers])

    def _one_by_one(self, first: int, lines: list[str]) -> np.ndarray:
        layout, rows = self._layout, []
        for number, line in enumerate(lines, first):
            cells = split(line, layout.separator)
            if not any(cells) or is_comment(line):
                is_spacing = not line.strip() and len(layout.columns) > 1
                if self._has_begun and not is_spacing:
                    self._blank = self._blank or number
                continue
            picked = layout.picked(cells)
            if self._heading and is_number(picked[0]):
                raise FormatError(
                    f"a second table begins in line {self._heading}; save each trace alone"
                )
            if not all(map(is_number, picked)):
                self._leave_out(number, line, picked)
                continue
            if self._fault:
                raise FormatError(self._fault)
            near_top = number <= layout.start + ASIDE_ROWS
            if any(not (near_top and layout.is_aside(cells, c)) for c in layout.strays(cells)):
                raise FormatError(
                    f"line {number} ({line[:60]!r}) has more fields than the other rows; "
                    + (layout.advice_on_commas(line) or "mend it, or save the file again")
                )
            self._check_mark(number, "".join(picked))
            rows.append([*(float(cell.replace(",", ".")) for cell in picked), number])
            self._has_begun, self.gap, self._blank = True, self.gap or self._blank, None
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
        edge = "below" if self._has_begun else "above"
        first, count = self._left_out.get(edge, (number, 0))
        self._left_out[edge] = first, count + 1
        if self._has_begun:
            self._fault = self._fault or fault
            if not self._heading and is_axis(picked[0]):
                self._heading = number
        if self._spoilt > _MAX_EDGE_ROWS or (word and not self._has_begun):
            raise FormatError(self._fault or fault)

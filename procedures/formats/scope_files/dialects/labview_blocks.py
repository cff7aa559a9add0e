"""The lines of a LabVIEW measurement file, sorted into headers and rows of numbers."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from procedures.formats.scope_files.recording import MAX_CHANNELS, MAX_SEGMENTS, FormatError
from procedures.formats.scope_files.text_lines import is_comment, is_number, pieces, split
from procedures.formats.scope_files.text_store import Store

_ROW = re.compile(r'[\s,;|"]*(?:[+-]?[.,]?\d|[+-]?(?:nan|inf)\b)', re.IGNORECASE)
_SEPARATOR = re.compile(r'[ "]*(?:separator|channels|x_value)[ "]*([\t,;|])', re.IGNORECASE)
_SAME_IN_ALL = ("x_value", "y_unit_label", "x_dimension", "x_unit_label", "delta_x")
_KEPT = (*_SAME_IN_ALL, "samples", "x0")
_PASSED_OVER = re.compile(r"channels|date|time|notes|\*\*\*.*|test_\w+|uut_\w+")


@dataclass
class Block:
    """The rows under one header."""

    line: int
    start: int
    samples: list[str]
    x0: list[str]
    stop: int


class Table:
    """`header` holds the cells of each setting, key included, so that they align with the rows."""

    def __init__(self, path: Path) -> None:
        self.header: dict[str, list[str]] = {}
        self.blocks: list[Block] = []
        self.notes: list[str] = []
        self.names: list[str] = []
        self.rows = Store(0)
        self.empty: dict[int, tuple[int, int]] = {}  # by column: first line and count
        self._pending: dict[str, list[str]] = {}
        self._separator = self._mark = ""
        self._comments = 0
        self._in_rows = self._in_special = False
        self._stray: str | None = None  # harmless at the end, fatal if rows follow
        self._blank: int | None = None
        self.gap: int | None = None  # a line between two rows that may stand for a lost one
        for number, piece in pieces(path, self.notes):
            for is_row, group in itertools.groupby(piece, lambda line: bool(_ROW.match(line))):
                lines = list(group)
                if is_row and self._in_rows and not self._in_special:
                    self._add_rows(number, lines)
                else:
                    for offset, line in enumerate(lines):
                        self._add_words(number + offset, line)
                number += len(lines)
        if not self.rows.count:
            raise FormatError("it has no rows of numbers below a line X_Value; save it again")
        if self._pending:
            raise FormatError("it ends within the header of a block; save or copy it again")
        if self._stray:
            self.notes.append(f"Below the last row, {self._stray} and was left out.")
        if self._comments:
            self.notes.append(f"The comments in {self._comments} of its rows were left out.")

    def _add_words(self, number: int, line: str) -> None:
        if not self._separator and (match := _SEPARATOR.match(line)):
            self._separator = match[1]
        cells = split(line, self._separator or "\t")
        key = cells[0].lower()
        if key in ("***start_special***", "***end_special***"):
            self._in_special = "start" in key
        elif self._in_special:
            return
        elif not any(cells) or is_comment(line):
            self._blank = self._blank or number
        elif key in _KEPT or key == "channels":
            self._pending[key], self._in_rows = cells, False
            if key == "x_value":
                self._begin_block(number)
        elif self._in_rows and not _PASSED_OVER.fullmatch(key):
            self._stray = self._stray or f"line {number} ({line[:60]!r}) is not a row of numbers"
        elif (self.blocks or "delta_x" in self._pending) and _ROW.match(line):
            raise FormatError(f"line {number} holds numbers, but no line X_Value names them")

    def _begin_block(self, number: int) -> None:
        own, self._pending = self._pending, {}
        if self._stray:
            raise FormatError(f"{self._stray}; mend it, or save the file again")
        if not self.blocks:
            self.header, names = own, list(own["x_value"])
            while not names[-1]:
                names.pop()
            self.names = names[:-1] if names[-1].lower() == "comment" else names
            if len(self.names) > 2 * MAX_CHANNELS:
                raise FormatError(f"it has {len(self.names)} columns; save one sample per row")
            self.rows = Store(len(self.names))
        for key in _SAME_IN_ALL:
            if key in own and [*filter(None, own[key])] != [
                *filter(None, self.header.get(key, []))
            ]:
                raise FormatError(
                    f"the block from line {number} on differs from the first in {own[key][0]}; "
                    "save each measurement in a file of its own"
                )
        if len(self.blocks) >= MAX_SEGMENTS:
            raise FormatError(f"it has over {MAX_SEGMENTS} headers; save it with one header only")
        at = self.rows.count
        self.blocks.append(Block(number, at, own.get("samples", []), own.get("x0", []), at))
        self._in_rows, self._blank = True, None

    def _add_rows(self, number: int, lines: list[str]) -> None:
        if self._stray:
            raise FormatError(f"{self._stray}; mend it, or save the file again")
        if self._blank and self.rows.count > self.blocks[-1].start and len(self.names) == 2:
            self.gap = self.gap or self._blank
        self._blank = None
        values = self._at_once(number, lines)
        if values is None:
            values = np.array([self._row(n, line) for n, line in enumerate(lines, number)])
        self.rows.append(np.column_stack([values, np.arange(number, number + len(lines))]))
        self.blocks[-1].stop = self.rows.count

    def _is_one_mark(self, digits: str) -> bool:
        marks = {mark for mark in ".," if mark in digits} | set(self._mark)
        if len(marks) == 1:
            (self._mark,) = marks
        return len(marks) < 2

    def _at_once(self, number: int, lines: list[str]) -> np.ndarray | None:
        """Parse rows that are whole and have no comment; anything else is left to `_row`."""
        separator = self._separator or "\t"
        is_timeless = all(line[0] == separator for line in lines)
        text = "\n".join(line[is_timeless:] for line in lines).replace(separator, "\t")
        try:
            values = np.loadtxt(text.replace(",", ".").split("\n"), float, None, "\t", ndmin=2)
        except ValueError:
            return None
        if values.shape != (len(lines), len(self.names) - is_timeless):
            return None
        if not self._is_one_mark(text):
            return None
        if is_timeless:
            self._count_empty(0, number, len(lines))
            return np.column_stack([np.full(len(lines), np.nan), values])
        return values

    def _count_empty(self, column: int, number: int, count: int) -> None:
        first, before = self.empty.get(column, (number, 0))
        self.empty[column] = first, before + count

    def _row(self, number: int, line: str) -> list[float]:
        width, cells = len(self.names), split(line, self._separator or "\t")
        cells, comment = (cells + [""] * width)[:width], [*filter(None, cells[width:])]
        where = f"line {number} ({line[:60]!r})"
        # LabVIEW comments on a block's first row. Elsewhere a number is a sample out of place.
        if comment and is_number(comment[0]) and number > self.blocks[-1].line + 1:
            raise FormatError(f"{where} has more fields than there are names; mend it")
        self._comments += bool(comment)
        for c, cell in enumerate(cells):
            if not cell:
                self._count_empty(c, number, 1)
            elif not is_number(cell):
                raise FormatError(f"{where} holds {cell[:30]!r}, which is not a number; mend it")
        if not self._is_one_mark("".join(cells)):
            raise FormatError(f"{where} mixes decimal points and commas with the other rows")
        return [float(cell.replace(",", ".") or "nan") for cell in cells]

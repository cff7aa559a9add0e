"""Finding the table in a text: its separator, decimal mark, columns and first row."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from procedures.formats.scope_files.recording import MAX_CHANNELS, FormatError
from procedures.formats.scope_files.text_blocks import trace_pieces
from procedures.formats.scope_files.text_lines import SPACES, is_comment, is_number, split

MAX_PREAMBLE = 2**20
_SAMPLE_ROWS = 200
_MAX_ROWS_ABOVE = 16
_WHOLE = re.compile(r"[+-]?\d+")
_HALVES = re.compile(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", re.IGNORECASE)
# No program writes these as numbers of their own: they are halves of one with a decimal comma.
_HALF = re.compile(r"-0|0\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Layout:
    separator: str
    decimal: str
    columns: tuple[int, ...]  # those that hold the numbers
    words: frozenset[int]  # columns of text, which are passed over
    start: int  # index of the first row of numbers
    lines: list[str]  # the beginning of the file
    notes: tuple[str, ...] = ()

    def first_words(self) -> dict[int, str]:
        """Return each column of text with its cell in the first row."""
        cells = split(self.lines[self.start], self.separator)
        return {c: "".join(cells[c : c + 1]) for c in sorted(self.words)}

    def is_steady(self, column: int) -> bool:
        """Tell whether one of `columns` begins by keeping to one direction, as an axis does."""
        lines = self.lines[self.start : self.start + _SAMPLE_ROWS]
        cells = (self.picked(split(line, self.separator))[column] for line in lines)
        return is_steady([float(cell.replace(",", ".")) for cell in cells if is_number(cell)])

    def advice_on_commas(self, line: str) -> str | None:
        """Return the cure for surplus fields in a row, if decimal commas can be their cause."""
        if self.separator != "," or "." in line or '"' in line:
            return None
        return "if commas also mark decimals, save it with decimal points or with semicolons"

    def is_aside(self, cells: list[str], column: int) -> bool:
        """Tell whether a cell can be a setting beside the table, and not a shifted sample."""
        before = max((c for c in self.columns if c < column), default=None)
        if before is None:
            return self.columns[0] > 1
        return not is_number(cells[before + 1])

    def strays(self, cells: list[str]) -> list[int]:
        """Return the filled cells outside the table's columns."""
        return [
            c for c, x in enumerate(cells) if x and c not in self.columns and c not in self.words
        ]

    def picked(self, cells: list[str]) -> list[str]:
        return [cells[c] if c < len(cells) else "" for c in self.columns]


def is_steady(values: list[float]) -> bool:
    """A few steps may go back, as they do between segments or half way through an FFT."""
    rises = [b > a for a, b in itertools.pairwise(values) if a != b]
    return bool(rises) and not 0.1 < sum(rises) / len(rises) < 0.9


def _beginning(path: Path) -> list[str]:
    lines, size = list[str](), 0
    for _, piece in trace_pieces(path, []):
        lines += piece
        size += sum(map(len, piece)) + len(piece)
        filled = [line for line in piece[-_SAMPLE_ROWS:] if line.strip()]
        begun = filled and all(re.match(r'[\s,;"]*[+-]?[\d.]', line) for line in filled)
        if size > MAX_PREAMBLE or (begun and len(filled) > 16):
            break
    return lines


def _is_pure(row: list[str]) -> bool:
    return any(row) and all(is_number(cell) for cell in row if cell)


def _separator(sample: list[str]) -> str:
    """The first separator that splits the numbers wins; only then can a comma mark decimals."""
    tables = {s: [split(line, s) for line in sample] for s in (";", "\t", "|", ",", SPACES)}
    best: dict[str, int] = {}
    for separator, rows in tables.items():
        best[separator] = sum(len(row) > 1 and _is_pure(row) for row in rows)
    lone = sum(is_number(line.strip(' "')) for line in sample)
    if max(best.values()) < max(lone / 2, 1):
        if lone:
            return ";"
        best = {
            s: sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
            for s, rows in tables.items()
        }
    return next((s for s, n in best.items() if 2 * n > max(best.values())), ";")


def _columns(rows: list[list[str]]) -> tuple[tuple[int, ...], frozenset[int]]:
    """Return the columns of numbers and those of text, as most rows have them."""
    pure = [row for row in rows if _is_pure(row)]
    rows = pure if len(pure) > 1 or len(rows) < 8 else rows
    shapes = Counter(tuple(c for c, x in enumerate(row) if is_number(x)) for row in rows)
    shapes.pop((), None)
    if not shapes:
        raise FormatError(
            f"no rows of numbers begin in its first {MAX_PREAMBLE // 2**20} MiB, and it is in no "
            "binary format that labapp knows; is it the right file"
        )
    # Rows that hold only a time may outnumber the full ones.
    columns = max(shapes, key=lambda s: (len(s) > 1 and shapes[s] > 1, shapes[s], len(s)))
    if len(columns) > 2 * MAX_CHANNELS:
        raise FormatError(f"it has {len(columns)} columns; save one sample per row")
    texts = Counter(c for row in rows for c, x in enumerate(row) if x and c not in columns)
    words = (c for c, n in texts.items() if n > 0.9 * len(rows) and not any(c in s for s in shapes))
    return columns, frozenset(words)


def _start(layout: Layout) -> int:
    """Return the index of the first row of numbers, whole or not."""
    start = None
    for index, line in enumerate(layout.lines):
        cells = split(line, layout.separator)
        picked = layout.picked(cells)
        if not any(picked) or is_comment(line):
            continue
        fits = all(layout.is_aside(cells, c) for c in layout.strays(cells))
        if _is_pure(cells) or (fits and all(map(is_number, picked))):
            start = index if start is None else start
            if all(picked):
                return start
        elif start is not None or not fits:
            start = None
        elif _is_spoilt(picked):
            raise FormatError(f"line {index + 1} ({line[:40]!r}) is not a row of numbers; mend it")
    raise FormatError("it holds no whole row of numbers; is it the right file")


def _is_spoilt(picked: list[str]) -> bool:
    """A first row with a slip in it must not pass for a header."""
    numbers = [is_number(cell) and not _WHOLE.fullmatch(cell) for cell in picked]
    return all(picked) and any(numbers) and bool(re.match(r"[+-]?\.?\d", picked[0]))


def _is_numbered_header(rows: list[list[str]]) -> bool:
    """pandas names its columns 0, 1, ... unless told otherwise."""
    if len(rows) < 4 or len(rows[0]) < 2 or rows[0] != [str(c) for c in range(len(rows[0]))]:
        return False
    below = [cell for row in rows[1:] for cell in row]
    if not all(map(is_number, below)) or any(map(_WHOLE.fullmatch, below)):
        return False
    first, second = (float(row[0].replace(",", ".")) for row in rows[1:3])
    return not abs(second - 2 * first) < 0.1 * abs(first)


def _has_half(row: list[str]) -> bool:
    """Zeros before the row's first number only pad it, as in an index."""
    return row[:1] == ["-0"] or any(map(_HALF.fullmatch, row[1:]))


def _is_one_column(lines: list[str], start: int) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    rows = [line.strip() for line in lines[start : start + _SAMPLE_ROWS] if line.strip()]
    if not all(map(_HALVES.fullmatch, rows)):
        return False
    above = [line for line in lines[:start] if line.strip()]
    if above and len(names := split(above[-1], ",")) == 2 and names[1]:
        return False
    halves = [row.split(",") for row in rows]
    if any(map(_has_half, halves)):
        return True
    steps = {float(b[0]) - float(a[0]) for a, b in itertools.pairwise(halves)}
    if len(steps) == 1 and min(steps) > 0:
        return False
    raise FormatError(
        f"in line {start + 1} ({rows[0][:40]!r}) the comma may mark decimals or part two columns; "
        "use decimal points, or name both columns in a header"
    )


def _decimal(rows: list[list[str]], separator: str, start: int) -> str:
    cells = [cell for row in rows for cell in row if is_number(cell)]
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if separator == "," and not points and not commas and any(map(_has_half, rows)):
        raise FormatError(
            f"from line {start + 1} on, commas both part the columns and mark decimals; save it "
            "with decimal points or with semicolons"
        )
    whole = len(cells) - len(commas)
    if commas and all(map(_THOUSANDS.fullmatch, commas)) and (whole or len(commas) > 16):
        raise FormatError(
            f"from line {start + 1} on, the comma in {commas[0]!r} may mark decimals or thousands; "
            "use decimal points and no thousands marks"
        )
    return "," if len(commas) > len(points) else "." if points or separator == "," else ""


def _hides_a_row(line: str, row: str, separator: str) -> bool:
    """Tell whether a line begins or ends like `row`, as it does if a line break was lost."""
    cells, own = split(line, separator), split(row, separator)
    if len(own) < 2 or len(cells) <= len(own) or "." not in row or not _is_pure(own):
        return False

    def shape(text: str) -> str:
        return re.sub(r"\d", "0", re.sub(r"(?<![\d.])[+-]?\d+", "0", text.strip()))

    return shape(cells[0]) == shape(own[0]) != "0" or shape(line).endswith(shape(row))


def _on_rows_above(lines: list[str], row: str, separator: str) -> tuple[str, ...]:
    """Numbers above the table's first row must not vanish as if they were its header."""
    found = [n for n, line in enumerate(lines, 1) if _is_pure(split(line, separator))]
    if lines and len(lines) not in found and _hides_a_row(lines[-1], row, separator):
        found.append(len(lines))
    if len(found) > _MAX_ROWS_ABOVE:
        raise FormatError(
            f"it holds one table from line {found[0]} on and another from line {len(lines) + 1} "
            "on; save each alone"
        )
    where = f"line{'s' * (len(found) > 1)} {', '.join(map(str, found))}"
    return (f"The numbers in {where} were taken as part of the header.",) if found else ()


def find_layout(path: Path) -> Layout:
    lines = _beginning(path)
    filled = [line for line in lines if line.strip(' \t,;"') and not is_comment(line)]
    # From the later half, where a preamble is least likely.
    later = filled[len(filled) // 2 :] if len(filled) > _SAMPLE_ROWS else filled
    sample = later[:: len(later) // _SAMPLE_ROWS + 1]
    return _layout(lines, sample, _separator(sample))


def _layout(lines: list[str], sample: list[str], separator: str) -> Layout:
    columns, words = _columns([split(line, separator) for line in sample])
    draft = Layout(separator, "", columns, words, 0, lines)
    start = _start(draft)
    if separator == "," and columns == (0, 1) and _is_one_column(lines, start):
        return _layout(lines, sample, ";")
    below = (line for line in lines[start : start + _SAMPLE_ROWS] if line.strip())
    rows = [draft.picked(split(line, separator)) for line in below]
    start += _is_numbered_header(rows)
    decimal = _decimal(rows, separator, start)
    notes = _on_rows_above(lines[:start], lines[start], separator)
    return Layout(separator, decimal, columns, words, start, lines, notes)

"""Small tables of numbers, read as people and spreadsheets save them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from procedures.errors import InputError
from procedures.formats.files import read_text

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " "})
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Spreadsheets' errors and accountants' negatives stand for numbers, but cannot be read as such.
_SPOILT = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+)|\(\d[\d.,]*\)|\d[\d.,]*-")
_UNIT = re.compile(r"[(\[]?([^_()\[\]]{1,8})[)\]]?")


@dataclass(frozen=True)
class Table:
    header: list[str]  # empty if there is none
    values: np.ndarray  # complex, shape (rows, columns)


def _number(cell: str) -> complex | None:
    if _SPOILT.fullmatch(cell):
        return None
    text = re.sub(r"i(?=\)?$)", "j", re.sub(r"\s*([+-])\s*", r"\1", cell.lower()).replace(",", "."))
    try:
        return None if "_" in text or not re.search(r"\d|nan|inf", text) else complex(text)
    except ValueError:
        return None


def _is_numeric(cell: str) -> bool:
    return _number(cell) is not None or bool(_SPOILT.fullmatch(cell))


def _is_remark(row: list[str]) -> bool:
    return row[0].startswith(("#", "```")) and not (_SPOILT.fullmatch(row[0]) and _is_data(row))


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    split = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines)
    return [[cell.strip() for cell in row] for row in split]


def _is_data(row: list[str]) -> bool:
    numbers = [_is_numeric(cell) for cell in row if cell]
    return any(numbers) and 2 * sum(numbers) >= len(numbers) and (all(numbers) or len(numbers) > 2)


def read_table(path: Path, max_bytes: int = 2**22) -> Table:
    """Read the numbers below any titles. Blank rows, comments and columns of text are skipped."""
    text = read_text(path, max_bytes).translate(_TYPOGRAPHY)
    lines = [line.strip(" ") for line in text.split("\n")]
    try:
        candidates = [_rows(lines, separator) for separator in ";\t|, "]
    except csv.Error as error:
        raise InputError(f"{path} is not a table of text ({error}); save it as CSV.") from error
    # The first separator that splits the numbers wins; only then can a comma mark decimals.
    counts = [sum(len(row) > 1 and _is_data(row) for row in rows) for rows in candidates]
    rows = candidates[next((i for i, n in enumerate(counts) if 2 * n > max(counts)), 0)]
    numbered = [(n, row) for n, row in enumerate(rows, 1) if any(row) and not _is_remark(row)]
    width = max((len(row) for _, row in numbered if _is_data(row)), default=0)
    first = next((n for n, row in numbered if _is_data(row) and 2 * len(row) > width), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers; is it the right file?")
    # A first row with a slip in it must not pass for a header.
    for line, row in [(n, row) for n, row in numbered if n < first][-1:]:
        if len(row) == width and any(map(_is_numeric, row)):
            first = line
    body = [(n, row + [""] * (width - len(row))) for n, row in numbered if n >= first]
    columns = [c for c in range(width) if any(_is_numeric(row[c]) for _, row in body)]
    values = []
    for line, row in body:
        numbers = [_number(row[column]) for column in columns]
        if None in numbers:
            cell = row[columns[numbers.index(None)]][:30]
            raise InputError(f"{path}, line {line}: {cell!r} is not a number; mend or remove it.")
        values.append(numbers)
    _check_commas(path, [row[column] for _, row in body for column in columns])
    return Table(_header(rows[: first - 1], columns), np.array(values, complex))


def _header(above: list[list[str]], columns: list[int]) -> list[str]:
    """Return the names of the columns. A row of units below them is joined on, in brackets."""
    upper, lower = (
        [row[c].lstrip("# ") if c < len(row) else "" for c in columns]
        for row in [[], [], *filter(any, above)][-2:]
    )
    units = [unit[1] for unit in map(_UNIT.fullmatch, lower) if unit]
    if all(upper) and len(units) == len(columns):
        return [f"{name} ({unit})" for name, unit in zip(upper, units, strict=True)]
    return lower if all(lower[1:]) and any(lower) else []


def _check_commas(path: Path, cells: list[str]) -> None:
    commas = [cell for cell in cells if "," in cell]
    if commas and (any("." in cell for cell in cells) or all(map(_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"{path}: in {commas[0]!r} the comma may mark decimals or thousands; use decimal "
            "points and no thousands marks."
        )

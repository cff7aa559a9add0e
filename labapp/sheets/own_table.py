"""The CSV file of a user's own procedure."""

import csv
import io
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from labapp.charts.rows import procedure
from labapp.sheets.model import Figure, Sheet
from procedures.analysis.history import Table, View
from procedures.errors import InputError
from procedures.formats.files import read_text

_MAX_BYTES = 2**26
_MOST_CHARTS, _PLOTTED_ROWS, _LISTED_ROWS = 6, 10_000, 200


def _value(cell: str) -> object:
    try:
        return float(cell)
    except ValueError:
        return cell


def table_sheet(path: Path) -> Sheet:
    lines = io.StringIO(read_text(path, _MAX_BYTES))
    comments = []
    while (line := lines.readline()).startswith("#"):
        comments.append(line[1:].rstrip("\n"))
    if not (comments and comments[0].startswith("Procedure:") and line.strip()):
        raise InputError(
            f"{path} is not the table of `labapp procedure`, which begins with #Procedure. For a "
            "sweep or a monitor, give its folder."
        )
    try:
        columns, cells = next(csv.reader([line])), [row for row in csv.reader(lines) if row]
    except csv.Error as error:
        raise InputError(f"{path} is damaged: {error}. Copy it again.") from None
    whole = [row for row in cells if len(row) == len(columns)]
    warnings = []
    if len(whole) < len(cells):
        warnings.append(
            f"Rows without {len(columns)} cells are left out: {len(cells) - len(whole)}."
        )
    if len(whole) > _PLOTTED_ROWS:
        warnings.append(f"The plots show the last {_PLOTTED_ROWS} of {len(whole)} rows.")
    rows = (dict(zip(columns, map(_value, row), strict=True)) for row in whole[-_PLOTTED_ROWS:])
    table = Table(tuple(columns), tuple(rows))
    plotted = [c for c in columns[1:] or columns if not c.partition(" (")[0].endswith("stderr")]
    charts = {column: procedure(View(table=table, column=column)) for column in plotted}
    drawn = [(n, c) for n, c in charts.items() if any(np.isfinite(s.y).any() for s in c.series)]
    if len(drawn) > _MOST_CHARTS:
        warnings.append(f"Only the first {_MOST_CHARTS} columns of numbers are plotted.")
    parameters = [text.strip().partition(": ") for text in comments if text.startswith("\t")]
    listed = "Rows" if len(whole) <= _LISTED_ROWS else f"The first {_LISTED_ROWS} rows"
    return Sheet(
        comments[0].removeprefix("Procedure:").strip(" <>").rpartition(".")[2],
        datetime.fromtimestamp(path.stat().st_mtime, UTC),
        [Figure("Rows", str(len(whole)))],
        [(name, value) for name, _, value in parameters],
        warnings,
        dict(drawn[:_MOST_CHARTS]),
        {listed: [columns, *whole[:_LISTED_ROWS]]},
    )

"""The rows of a user's own procedure."""

import math

import numpy as np

from labapp.charts.model import Chart, Series, measured
from procedures.analysis.history import Table, View


def _numbers(table: Table, column: str) -> np.ndarray:
    values = (row.get(column) for row in table.rows)
    return np.array(
        [v if isinstance(v, int | float | np.number) else math.nan for v in values], float
    )


def procedure(view: View) -> Chart:
    """Plot a column against the first. One named like it, with " stderr", gives the error bars."""
    table = view.table
    if table is None or not table.rows:
        return Chart("A procedure of your own plots its rows here")
    across, *others = table.columns
    up = view.column if view.column in table.columns else (others or [across])[0]
    x, y = _numbers(table, across), _numbers(table, up)
    if up == across or not np.isfinite(x).any():
        across, x = "Row", np.arange(1.0, x.size + 1)
    name = up.partition(" (")[0]
    errors = [
        c for c in table.columns if c.partition(" (")[0] in (f"{name} stderr", f"{name}_stderr")
    ]
    series = Series(name, x, y, style="points")
    if errors:
        series = measured(name, x, y, _numbers(table, errors[0]), style="points")
    return Chart(f"{name} against {across.partition(' (')[0]}", across, up, (series,))

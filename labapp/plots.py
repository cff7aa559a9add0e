"""A result's plots as matplotlib figures."""

from pathlib import Path

from matplotlib.figure import Figure

from labapp.charts.catalog import CHARTS
from labapp.charts.picture import figure_of
from procedures.analysis.history import View
from procedures.analysis.result import Result
from procedures.bench.loading import Overrides
from procedures.capture.reader import open_capture
from procedures.errors import InputError
from procedures.offline.viewing import view_of


def figures(source: Result | str | Path, settings: Overrides = ()) -> dict[str, Figure]:
    """Return a result's plots across the band by name; for a capture, all those of its report."""
    if isinstance(source, Result):
        if settings:
            raise InputError("A result is already analysed; give its capture with the settings.")
        view = View(result=source)
    else:
        with open_capture(source) as capture:
            view = view_of(capture, settings)
    charts = {name: build(view) for name, build in CHARTS.items()}
    return {name: figure_of(chart) for name, chart in charts.items() if not chart.is_empty}

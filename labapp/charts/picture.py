"""A chart as a PNG or SVG picture. It needs neither Qt nor a display."""

import io
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labapp.charts.model import Chart, Series
from labapp.console import printable

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.2},
    "guide": {"linewidth": 1.0, "linestyle": "--"},
    "points": {"linestyle": "", "marker": "o", "markersize": 4},
    "crosses": {"linestyle": "", "marker": "x", "markersize": 5},
}


def picture(chart: Chart, form: str) -> bytes:
    """Return the contents of a file; `form` is "png" or "svg"."""
    with warnings.catch_warnings(action="ignore"):  # a missing glyph is no fault
        return encoded(figure_of(chart), form)


def figure_of(chart: Chart) -> Figure:
    # Dollar signs in a user's name are no formula.
    with mpl.rc_context({"text.parse_math": False}):
        figure = Figure((6.4, 4.0), layout="constrained")
        axes = figure.add_subplot(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
        if image := chart.image:
            low, high = image.levels
            shown = axes.imshow(
                image.values.T,
                origin="lower",
                extent=image.extent,
                aspect="equal" if chart.square else "auto",
                interpolation="nearest",
                cmap="Blues" if image.is_density else "viridis",
                vmin=low,
                vmax=high,
            )
            figure.colorbar(shown, label=image.name)
        for series in chart.series:
            _draw(axes, series)
        if chart.ticks:
            axes.set_xticks(range(len(chart.ticks)), [printable(name) for name in chart.ticks])
            axes.set_xlim(-0.5, len(chart.ticks) - 0.5)
        axes.ticklabel_format(axis="y", useOffset=False)
        if chart.y_ticks:
            axes.set_yticks(range(len(chart.y_ticks)), chart.y_ticks)
            axes.set_ylim(-0.5, len(chart.y_ticks) - 0.5)
        if axes.get_legend_handles_labels()[0]:
            # Within the axes it would hide points, and its own marks would pass for some.
            figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
        return figure


def encoded(figure: Figure, form: str) -> bytes:
    output = io.BytesIO()
    metadata = {"Creator": None, "Date": None} if form == "svg" else {}
    with mpl.rc_context({"svg.fonttype": "none", "text.parse_math": False}):
        figure.savefig(output, format=form, dpi=200, metadata=metadata)
    return output.getvalue()


def _draw(axes: Axes, series: Series) -> None:
    x, colour = series.x, series.colour
    axes.plot(x, series.y, color=colour, label=printable(series.name), **_STYLES[series.style])
    if series.low is not None and series.high is not None:
        if series.style == "line":
            axes.fill_between(x, series.low, series.high, color=colour, alpha=0.25, linewidth=0)
        else:
            axes.vlines(x, series.low, series.high, color=colour, linewidth=1)

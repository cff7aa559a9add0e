"""Drawing a chart with pyqtgraph. Items are made once and then only given new data."""

from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtGui, QtWidgets

# isort: split
# pyqtgraph takes whichever Qt binding is already imported.
import pyqtgraph as pg

from labapp.charts.model import Chart, Series
from procedures.errors import InputError
from procedures.formats.files import create

_INK = "#222222"
_BAND_STROKES = 900


_MARKS = {"line": "━", "guide": "┅", "points": "●", "crosses": "✕"}


class Plot(QtWidgets.QWidget):
    """The legend stands in the heading, where it covers no data."""

    clicked = QtCore.pyqtSignal(float)

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.chart = name, Chart("")
        font = self.font()
        font.setPixelSize(13)  # a desktop's larger font would leave a small plot no room
        self.setFont(font)
        self._shape: object = None
        self._drawn: list[tuple[Any, Any]] = []
        self._heading = QtWidgets.QLabel()
        self._heading.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self._heading.setWordWrap(True)
        self._heading.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        self._heading.setStyleSheet(
            f"background: white; color: {_INK}; padding: 2px; font-size: 13px"
        )
        self.canvas = pg.PlotWidget(background="w", enableMenu=False)
        self._axes = self.canvas.getPlotItem()
        self._axes.layout.setContentsMargins(2, 6, 10, 2)
        self._image = pg.ImageItem(axisOrder="col-major")
        self._scale: Any = None
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self._heading)
        layout.addWidget(self.canvas, 1)
        for side in ("left", "bottom"):
            axis = self._axes.getAxis(side)
            axis.setPen(_INK)
            axis.setTextPen(_INK)
            axis.setStyle(maxTickLevel=1, tickFont=font)
            axis.enableAutoSIPrefix(False)
        self.canvas.scene().sigMouseClicked.connect(self._clicked)
        self.canvas.setContextMenuPolicy(QtCore.Qt.ContextMenuPolicy.NoContextMenu)
        self.setContextMenuPolicy(QtCore.Qt.ContextMenuPolicy.ActionsContextMenu)
        self._offer("Show all", self._axes.enableAutoRange)
        for form in ("png", "svg", "csv"):
            self._offer(f"Export as {form.upper()}...", partial(self._ask_and_export, form))

    def _offer(self, text: str, act: Any) -> None:
        action = QtWidgets.QAction(text, self)
        action.triggered.connect(lambda: act())
        self.addAction(action)

    def _clicked(self, event: Any) -> None:
        if event.button() == QtCore.Qt.MouseButton.LeftButton:
            self.clicked.emit(self._axes.getViewBox().mapSceneToView(event.scenePos()).x())

    def _ask_and_export(self, form: str) -> None:
        chart, dialog = self.chart, QtWidgets.QFileDialog
        name, _ = dialog.getSaveFileName(
            self, "Export", f"{self.name}.{form}", f"*.{form}", options=dialog.DontConfirmOverwrite
        )
        if name:
            export(chart, Path(name), form)

    def draw(self, chart: Chart) -> None:
        self.chart = chart
        self._heading.setText(
            " &nbsp; ".join([f"<b>{escape(chart.title)}</b>", *map(_key, chart.series)])
        )
        shape = (
            [(s.name, s.style, s.colour) for s in chart.series],
            chart.x_label,
            chart.y_label,
            chart.ticks,
            chart.y_ticks,
        )
        if shape != self._shape:
            self._shape = shape
            self._lay_out(chart)
        if image := chart.image:
            left, right, bottom, top = image.extent
            self._image.setImage(image.values, autoLevels=False)
            self._image.setRect(left, bottom, right - left, top - bottom)
            self._scale.setLevels(image.levels)
        for series, (item, errors) in zip(chart.series, self._drawn, strict=True):
            _update(series, item, errors)

    def _lay_out(self, chart: Chart) -> None:
        axes = self._axes
        axes.clear()
        self._drawn = [self._add(series, 2 if chart.image else 1) for series in chart.series]
        for side, label in (("bottom", chart.x_label), ("left", chart.y_label)):
            axes.setLabel(side, escape(label), color=_INK, **{"font-size": "13px"})
            axes.showAxis(side, not chart.is_empty)
        for side, ticks in (("bottom", chart.ticks), ("left", chart.y_ticks)):
            axes.getAxis(side).setTicks([list(enumerate(ticks))] if ticks else None)
        axes.setAspectLocked(chart.square)
        axes.enableAutoRange()
        if chart.ticks:
            axes.setXRange(-0.5, len(chart.ticks) - 0.5)
        if chart.y_ticks:
            axes.setYRange(-0.5, len(chart.y_ticks) - 0.5)
        if image := chart.image:
            axes.addItem(self._image)
            self._image.setZValue(-10)
            if self._scale is None:
                colours = pg.ColorMap([0, 1], ["w", "#08306b"]) if image.is_density else "viridis"
                self._scale = pg.ColorBarItem(
                    colorMap=colours, interactive=False, width=12, label=image.name
                )
                self._scale.setImageItem(self._image, insert_in=axes)
                for side in ("left", "right"):
                    self._scale.getAxis(side).setTextPen(_INK)
        if self._scale is not None:
            self._scale.setVisible(chart.image is not None)

    def _add(self, series: Series, width: int) -> tuple[Any, Any]:
        colour, errors = QtGui.QColor(series.colour), None
        if series.style in ("line", "guide"):
            dashed = {"style": QtCore.Qt.PenStyle.DashLine} if series.style == "guide" else {}
            item = pg.PlotCurveItem(pen=pg.mkPen(colour, width=width, **dashed))
        else:
            symbol = "o" if series.style == "points" else "x"
            item = pg.ScatterPlotItem(symbol=symbol, size=7, pen=colour, brush=colour)
        if series.low is not None:
            faint = QtGui.QColor(colour)
            faint.setAlpha(70 if series.style == "line" else 255)
            # Strokes make the band: a filled polygon of a thousand corners paints far slower.
            errors = pg.PlotCurveItem(pen=pg.mkPen(faint))
            self._axes.addItem(errors)
        self._axes.addItem(item)
        return item, errors


def _key(series: Series) -> str:
    mark = f'<span style="color: {series.colour}">{_MARKS[series.style]}</span>'
    return f"{mark} {escape(series.name)}".replace("> ", ">&nbsp;") * bool(series.name)


def _update(series: Series, item: Any, errors: Any) -> None:
    x, y = series.x.astype(float), series.y.astype(float)
    if isinstance(item, pg.PlotCurveItem):
        item.setData(x, y, connect="finite")
    else:
        item.setData(x, y)
    if series.low is None or series.high is None:
        return
    low, high = series.low, series.high
    if series.style == "line":
        fine = np.linspace(x[0], x[-1], _BAND_STROKES)
        x, low, high = fine, np.interp(fine, x, low), np.interp(fine, x, high)
    known = np.isfinite(low + high)
    errors.setData(x[known].repeat(2), np.c_[low, high][known].ravel(), connect="pairs")


def export(chart: Chart, path: Path, form: str) -> None:
    from labapp.charts.picture import picture

    if chart.is_empty:
        raise InputError("This plot is empty; there is nothing to export.")
    with create(path) as file:
        file.write(chart.csv() if form == "csv" else picture(chart, form))

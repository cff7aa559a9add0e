"""Drawing a chart with pyqtgraph. Items are made once and then only given new data."""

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
from procedures.files import create

_INK = "#222222"
_BAND_STROKES = 900


class Plot(pg.PlotWidget):
    clicked = QtCore.pyqtSignal(float)

    def __init__(self, name: str) -> None:
        super().__init__(background="w", enableMenu=False)
        self.name, self.chart = name, Chart("")
        self._shape: object = None
        self._drawn: list[tuple[Any, Any]] = []
        self._image = pg.ImageItem(axisOrder="col-major")
        self._scale: Any = None
        self._key = self.addLegend(
            offset=(-4, 2), labelTextColor=_INK, brush=(255, 255, 255, 190), verSpacing=-7
        )
        for side in ("left", "bottom"):
            axis = self.getAxis(side)
            axis.setPen(_INK)
            axis.setTextPen(_INK)
            axis.enableAutoSIPrefix(False)
        self.scene().sigMouseClicked.connect(self._clicked)
        self.setContextMenuPolicy(QtCore.Qt.ContextMenuPolicy.ActionsContextMenu)
        self._offer("Show all", self.enableAutoRange)
        for form in ("png", "svg", "csv"):
            self._offer(
                f"Export as {form.upper()}...", lambda form=form: self._ask_and_export(form)
            )

    def _offer(self, text: str, act: Any) -> None:
        action = QtWidgets.QAction(text, self)
        action.triggered.connect(lambda: act())
        self.addAction(action)

    def _clicked(self, event: Any) -> None:
        if event.button() == QtCore.Qt.MouseButton.LeftButton:
            self.clicked.emit(self.getViewBox().mapSceneToView(event.scenePos()).x())

    def _ask_and_export(self, form: str) -> None:
        chart, dialog = self.chart, QtWidgets.QFileDialog
        name, _ = dialog.getSaveFileName(
            self, "Export", f"{self.name}.{form}", f"*.{form}", options=dialog.DontConfirmOverwrite
        )
        if name:
            export(chart, Path(name), form)

    def draw(self, chart: Chart) -> None:
        if chart.title != self.chart.title:
            self.setTitle(escape(chart.title), color=_INK, size="10pt")
        self.chart = chart
        shape = [(s.name, s.style, s.colour) for s in chart.series], chart.x_label, chart.ticks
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
        self.clear()
        self._key.clear()
        self._drawn = [self._add(series) for series in chart.series]
        self._key.setVisible(any(series.name for series in chart.series))
        for side, label in (("bottom", chart.x_label), ("left", chart.y_label)):
            self.setLabel(side, escape(label), color=_INK)
            self.showAxis(side, not chart.is_empty)
        self.getAxis("bottom").setTicks([list(enumerate(chart.ticks))] if chart.ticks else None)
        self.setAspectLocked(chart.square)
        self.enableAutoRange()
        if chart.ticks:
            self.setXRange(-0.5, len(chart.ticks) - 0.5)
        if chart.image:
            self.addItem(self._image)
            self._image.setZValue(-10)
            if self._scale is None:
                self._scale = pg.ColorBarItem(
                    colorMap="viridis", interactive=False, width=12, label=chart.image.name
                )
                self._scale.setImageItem(self._image, insert_in=self.getPlotItem())
                for side in ("left", "right"):
                    self._scale.getAxis(side).setTextPen(_INK)
        if self._scale is not None:
            self._scale.setVisible(chart.image is not None)

    def _add(self, series: Series) -> tuple[Any, Any]:
        colour, errors = QtGui.QColor(series.colour), None
        if series.style in ("line", "guide"):
            dashed = {"style": QtCore.Qt.PenStyle.DashLine} if series.style == "guide" else {}
            item = pg.PlotCurveItem(pen=pg.mkPen(colour, **dashed))
        else:
            symbol = "o" if series.style == "points" else "x"
            item = pg.ScatterPlotItem(symbol=symbol, size=7, pen=colour, brush=colour)
        if series.low is not None:
            faint = QtGui.QColor(colour)
            faint.setAlpha(70 if series.style == "line" else 255)
            # Strokes make the band: a filled polygon of a thousand corners paints far slower.
            errors = pg.PlotCurveItem(pen=pg.mkPen(faint))
            self.addItem(errors)
        self.addItem(item)
        if series.name:
            self._key.addItem(item, escape(series.name))
        return item, errors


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

"""The paper's Figure 3: pilot error probabilities, with measured points on the curves."""

import functools
import sys

import numpy as np
from PyQt5 import QtCore, QtGui, QtSvg, QtWidgets

# isort: split
# pyqtgraph takes whichever Qt binding is already imported.
import pyqtgraph as pg

from calibration.theory.verification import Curve, Figure3
from procedures.errors import RunError

_SIZE = QtCore.QSize(1200, 600)
_PNG_SCALE = 2
_LOWEST_DECADE = -5
_FADING_COLOURS = "#0072b2", "#009e73", "#e69f00", "#cc79a7"  # told apart by the colour-blind too
_SPREADING_COLOURS = "#000000", "#777777"


@functools.cache
def start_qt() -> QtCore.QCoreApplication:
    """Return the application, which needs no display and must outlive every widget."""
    # Elsewhere the native platform needs no display server, and only it finds the fonts.
    platform = ["-platform", "offscreen"] if sys.platform == "linux" else []
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication(["labapp", *platform])
    if not QtGui.QFontDatabase().families():
        raise RunError("Qt finds no font to label the figure with; install one, such as DejaVu.")
    return application


def draw(figure: Figure3, svg: bool) -> bytes:
    """Return the picture as the contents of an SVG or a PNG file."""
    start_qt()
    page = pg.GraphicsLayoutWidget()
    page.setAttribute(QtCore.Qt.WidgetAttribute.WA_DontShowOnScreen)
    page.setBackground("w")
    page.resize(_SIZE)
    for title, curves in (
        ("Each gain has variance 1, as (57) assumes", figure.unit_gains),
        ("Each gain has variance 1/l, as (77) assumes", figure.unit_total),
    ):
        plot = _add_panel(page, title)
        for curve, colour in zip(curves, _FADING_COLOURS, strict=True):
            _add_curve(plot, curve, pg.mkPen(colour, width=1.5))
        for curve, colour in zip(figure.spreading, _SPREADING_COLOURS, strict=True):
            _add_curve(plot, curve, pg.mkPen(colour, width=1.5, dash=[5, 3]))
    caption = (
        "Lines: theory. Points: measured, ±1 standard error. "
        "The dashed lines have a total gain of 1 in both panels."
    )
    page.addLabel(caption, row=1, col=0, colspan=2, color="k")
    try:
        page.show()
        for _ in range(3):  # the axes learn their width by being painted, and then move the plots
            page.grab()
            QtWidgets.QApplication.processEvents()
        return _encode(page, svg)
    finally:
        page.close()


def _add_panel(page: pg.GraphicsLayoutWidget, title: str) -> pg.PlotItem:
    plot = page.addPlot()
    plot.setTitle(title, color="k")
    plot.hideButtons()
    for side, label in (("bottom", "SNR = |p|² / N₀ (dB)"), ("left", "Error probability")):
        axis = plot.getAxis(side)
        axis.setPen("k")
        axis.setTextPen("k")
        axis.setLabel(label)
    decades = [(n, f"1e{n}" if n else "1") for n in range(_LOWEST_DECADE, 1)]
    plot.getAxis("left").setTicks([decades])
    plot.getAxis("bottom").setTickSpacing(levels=[(5, 0)])
    plot.showGrid(x=True, y=True, alpha=0.15)
    plot.setRange(xRange=(-11.2, 16.2), yRange=(_LOWEST_DECADE - 0.1, 0.1), padding=0)
    plot.addLegend(offset=(15, -15), labelTextColor="k", brush="w")
    return plot


def _add_curve(plot: pg.PlotItem, curve: Curve, pen: QtGui.QPen) -> None:
    # Qt's SVG writer does not clip, so the line has to end at the lower edge by itself.
    decade = np.log10(curve.predicted)
    inside = decade > _LOWEST_DECADE
    end = np.interp(-_LOWEST_DECADE, -decade, curve.snr_db)
    line = np.append(curve.snr_db[inside], end)
    plot.plot(
        line, np.interp(line, curve.snr_db, decade), pen=pen, name=curve.label, antialias=True
    )

    points = {x: point for x, point in curve.points.items() if point.value > 10**_LOWEST_DECADE}
    snr_db = np.array(list(points))
    value = np.array([point.value for point in points.values()])
    stderr = np.array([point.stderr for point in points.values()])
    top, bottom = np.log10(1 + stderr / value), -np.log10(1 - stderr / value)
    colour, height = pen.color(), np.log10(value)
    plot.addItem(pg.ErrorBarItem(x=snr_db, y=height, top=top, bottom=bottom, pen=colour))
    plot.addItem(
        pg.ScatterPlotItem(snr_db, height, size=7, pen=colour, brush=colour, useCache=False)
    )


def _encode(page: pg.GraphicsLayoutWidget, svg: bool) -> bytes:
    buffer = QtCore.QBuffer()
    buffer.open(QtCore.QIODevice.OpenModeFlag.WriteOnly)
    if svg:
        drawing = QtSvg.QSvgGenerator()
        drawing.setOutputDevice(buffer)
        drawing.setSize(_SIZE)
        drawing.setViewBox(QtCore.QRect(QtCore.QPoint(), _SIZE))
        drawing.setResolution(page.logicalDpiX())
        drawing.setTitle("Pilot error probability against SNR")
        _paint(page, drawing)
    else:
        image = QtGui.QImage(_SIZE * _PNG_SCALE, QtGui.QImage.Format.Format_RGB32)
        image.setDevicePixelRatio(_PNG_SCALE)
        _paint(page, image)
        if not image.save(buffer, "PNG"):
            raise RunError("Qt cannot write PNG here; ask for an .svg file.")
    return buffer.data().data()


def _paint(page: pg.GraphicsLayoutWidget, device: QtGui.QPaintDevice) -> None:
    area = QtCore.QRectF(0, 0, _SIZE.width(), _SIZE.height())
    painter = QtGui.QPainter(device)
    try:
        painter.setRenderHint(QtGui.QPainter.RenderHint.Antialiasing)
        painter.fillRect(area, QtGui.QColor("white"))
        page.scene().render(painter, area, page.sceneRect())
    finally:
        painter.end()

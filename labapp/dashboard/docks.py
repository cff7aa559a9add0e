"""The plots and tables, in docks that can be rearranged."""

import functools

import numpy as np
from PyQt5 import QtCore, QtWidgets

from labapp.charts.band import FREQUENCY
from labapp.charts.catalog import CHARTS, GROUPS
from labapp.dashboard.plot import Plot
from labapp.dashboard.widgets import Table
from labapp.wording import user_rows
from procedures.analysis.history import View


class Docks(QtWidgets.QMainWindow):
    picked = QtCore.pyqtSignal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setWindowFlags(QtCore.Qt.WindowType.Widget)
        self.setDockNestingEnabled(True)
        self.setStyleSheet("QTabBar, QDockWidget { font-size: 12px }")  # so that all names fit
        self.plots = {name: Plot(name) for name in CHARTS}
        self.users = Table()
        self.docks: dict[str, QtWidgets.QDockWidget] = {}
        self._view = View()
        self._drawn: dict[str, View] = dict.fromkeys([*CHARTS, "Users"], self._view)
        for name, widget in (self.plots | {"Users": self.users}).items():
            dock = self.docks[name] = QtWidgets.QDockWidget(name)
            dock.setObjectName(name)
            dock.setWidget(widget)
            widget.setMinimumSize(200, 120)
        for plot in self.plots.values():
            plot.clicked.connect(functools.partial(self._pick, plot))
        self.arrange()

    def arrange(self) -> None:
        """Put the docks in two rows of two groups."""
        groups = [[self.docks[name] for name in group] for group in GROUPS]
        groups[-1].append(self.docks["Users"])
        for dock in self.docks.values():
            dock.setFloating(False)
            self.removeDockWidget(dock)
        first = [group[0] for group in groups]
        across, down = QtCore.Qt.Orientation.Horizontal, QtCore.Qt.Orientation.Vertical
        self.addDockWidget(QtCore.Qt.DockWidgetArea.LeftDockWidgetArea, first[0])
        for earlier, later, direction in ((0, 2, down), (0, 1, across), (2, 3, across)):
            first[earlier].show()
            self.splitDockWidget(first[earlier], first[later], direction)
        for head, *others in groups:
            head.show()
            for dock in others:
                self.tabifyDockWidget(head, dock)
                dock.show()
            head.raise_()
        for direction in (across, down):
            self.resizeDocks(first, [1000] * len(first), direction)

    def _pick(self, plot: Plot, x: float) -> None:
        if plot.chart.x_label == FREQUENCY and self._view.result:
            distance = np.abs(self._view.result.column("frequency_hz") - x * 1e6)
            self.picked.emit(int(distance.argmin()))

    def stale(self, view: View) -> list[str]:
        """Return the docks in sight that show another view, the longest waiting first."""
        due = (name for name, drawn in self._drawn.items() if drawn is not view)
        return [name for name in due if not self.docks[name].visibleRegion().isEmpty()]

    def draw_next(self, view: View) -> bool:
        """Draw one dock, so that clicks get through in between. Return whether there was one."""
        self._view, due = view, self.stale(view)
        for name in due[:1]:
            del self._drawn[name]
            self._drawn[name] = view
            if name in self.plots:
                self.plots[name].draw(CHARTS[name](view))
            else:
                # Two values to a cell, so that the table fits a small dock.
                table = user_rows(view.result) if view.result else [("",) * 6]
                header, *rows = [(f"{a}\n{b}", c, f"{d}\n{e}", f) for a, b, c, d, e, f in table]
                self.users.fill(rows, header)
        return bool(due)

"""A sheet's plots in a grid."""

from collections import deque

from PyQt5 import QtWidgets

from labapp.dashboard.plot import Plot
from labapp.dashboard.widgets import Facts
from labapp.sheets.model import Sheet

_COLUMNS = {1: 1, 2: 2, 3: 2, 4: 2, 5: 3, 6: 3}  # by the number of plots
_WIDE = "Spectrum"


class SheetPage(QtWidgets.QWidget):
    """A sheet without plots shows its rows here."""

    def __init__(self) -> None:
        super().__init__()
        self.plots: dict[str, Plot] = {}
        self._facts = Facts()
        self._sheet = Sheet("")
        self._due: deque[str] = deque()
        self._grid = QtWidgets.QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(3)
        self._grid.addWidget(self._facts, 0, 0)

    def draw_next(self, sheet: Sheet) -> bool:
        """Draw one plot, so that clicks get through in between. Return whether there was one."""
        if sheet is not self._sheet:
            if list(sheet.charts) != list(self.plots):
                self._lay_out(list(sheet.charts))
            self._sheet = sheet
            self._due.extend([name for name in sheet.charts if name not in self._due])
            self._facts.fill([] if sheet.charts else sheet.rows)
        if not self._due:
            return False
        name = self._due.popleft()
        self.plots[name].draw(sheet.charts[name])
        return True

    def _lay_out(self, names: list[str]) -> None:
        for plot in self.plots.values():
            self._grid.removeWidget(plot)
            plot.hide()
            plot.deleteLater()
        self.plots = {name: Plot(name) for name in names}
        self._due.clear()
        self._facts.setVisible(not names)
        cells = len(names) + (_WIDE in names)
        columns, cell = _COLUMNS.get(cells, 3), 0
        for name, plot in self.plots.items():
            plot.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
            self._grid.addWidget(plot, *divmod(cell, columns), 1, 1 + (name == _WIDE))
            cell += 1 + (name == _WIDE)
        for place in range(3):
            self._grid.setColumnStretch(place, place < columns if names else not place)
            self._grid.setRowStretch(place, place * columns < max(cells, 1))

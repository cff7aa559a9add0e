"""Small widgets. Qt would take text that looks like HTML for HTML, so these never let it."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from PyQt5 import QtCore, QtGui, QtWidgets

Rows = Sequence[Sequence[str]]


class Label(QtWidgets.QLabel):
    def __init__(self, text: str = "", style: str = "", wrap: bool = False) -> None:
        super().__init__()
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.setText(text)
        self.setStyleSheet(style)
        self.setWordWrap(wrap)

    def never_widen(self) -> "Label":
        self.setSizePolicy(
            QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Preferred
        )
        return self


class ElidedLabel(Label):
    """A line that is too long ends in dots, and its tooltip has the whole of it."""

    def visible_text(self) -> str:
        right = QtCore.Qt.TextElideMode.ElideRight
        return self.fontMetrics().elidedText(self.text(), right, self.width())

    def paintEvent(self, event: QtGui.QPaintEvent | None) -> None:
        text = self.visible_text()
        self.setToolTip(tooltip(self.text()) if text != self.text() else "")
        with QtGui.QPainter(self) as painter:
            painter.drawText(self.rect(), int(self.alignment()), text)


def tooltip(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def button(text: str, pressed: Callable[[], Any]) -> QtWidgets.QPushButton:
    widget = QtWidgets.QPushButton(text)
    widget.clicked.connect(lambda: pressed())
    return widget


def row(*widgets: QtWidgets.QWidget) -> QtWidgets.QHBoxLayout:
    layout = QtWidgets.QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout


class Facts(QtWidgets.QTextBrowser):
    """Named texts, each under its name, so that they fit a narrow column."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: Rows = []

    def fill(self, rows: Rows) -> None:
        if rows == self.rows:
            return
        self.rows, bar = rows, self.verticalScrollBar()
        assert bar is not None
        place = bar.value()
        self.setHtml(
            "".join(
                f'<p style="margin: 3px 0">{f"<b>{escape(name)}</b><br>" * bool(name)}{escape(text)}</p>'
                for name, text in rows
            )
        )
        bar.setValue(place)


class Table(QtWidgets.QTableWidget):
    """Rows of text that cannot be edited. The last column takes the room that is left."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: Rows = []
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self.setVerticalScrollMode(self.ScrollMode.ScrollPerPixel)
        self.setHorizontalScrollMode(self.ScrollMode.ScrollPerPixel)
        self.setTextElideMode(QtCore.Qt.TextElideMode.ElideNone)
        across, down = self.horizontalHeader(), self.verticalHeader()
        assert across is not None
        assert down is not None
        down.hide()
        across.setStretchLastSection(True)
        across.setMaximumSectionSize(2000)
        across.sectionResized.connect(lambda *_: self.resizeRowsToContents())
        self._header = across

    def fill(self, rows: Rows, header: Sequence[str] = ()) -> None:
        if rows == self.rows:
            return
        self.rows, columns = rows, len(rows[0]) if rows else 0
        self._header.setVisible(bool(header))
        self.setRowCount(len(rows))
        self.setColumnCount(columns)
        self.setHorizontalHeaderLabels(header)
        for y, cells in enumerate(rows):
            for x, text in enumerate(cells):
                self.setItem(y, x, QtWidgets.QTableWidgetItem(text))
        for x in range(columns - 1):
            self.resizeColumnToContents(x)
        self.resizeRowsToContents()

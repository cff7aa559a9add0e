"""Alarms, errors and questions, in a strip whose height never changes."""

from PyQt5 import QtCore, QtGui, QtWidgets

from labapp.dashboard.widgets import Label

AMBER, RED, YELLOW, GREEN = "#ffe2b8", "#b83c00", "#f0e442", "#00704f"
STRIP_HEIGHT = 48
_FONT_PX = 16, 15, 14, 13


class Banner(QtWidgets.QScrollArea):
    """It is hidden while it has no text. A long text gets smaller type, and then a scroll bar."""

    def __init__(self, ground: str) -> None:
        super().__init__()
        self._label, self._ground = Label(wrap=True), ground
        self._label.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWidget(self._label)
        self.setWidgetResizable(True)
        self.setFrameShape(self.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(QtCore.Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        self._colour = ground
        self._painted: object = None
        self.hide()

    def text(self) -> str:
        return self._label.text()

    def put(self, text: str, ground: str | None = None) -> None:
        self._colour = ground or self._ground
        self._label.setText(text)
        self._paint()
        self.setVisible(bool(text))

    def resizeEvent(self, event: QtGui.QResizeEvent | None) -> None:
        self._paint()
        super().resizeEvent(event)

    def _paint(self) -> None:
        if (state := (self._colour, self.text(), self.width())) == self._painted:
            return
        self._painted, ink = state, "white" if self._colour in (RED, GREEN) else "black"
        style = f"background: {self._colour}; color: {ink}; padding: 0 6px"
        for size in _FONT_PX:
            self._label.setStyleSheet(f"{style}; font-size: {size}px")
            if self._label.heightForWidth(self.width()) <= STRIP_HEIGHT:
                break


def strip(*widgets: tuple[QtWidgets.QWidget, int]) -> QtWidgets.QWidget:
    """Buttons belong at its right end, where nothing that appears beside them can move them."""
    holder = QtWidgets.QWidget()
    holder.setFixedHeight(STRIP_HEIGHT)
    layout = QtWidgets.QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget, stretch in widgets:
        layout.addWidget(widget, stretch)
    return holder

"""Alarms, errors and questions, in a strip whose height never changes."""

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label

AMBER, RED, YELLOW, GREEN = "#ffe2b8", "#b83c00", "#f0e442", "#00704f"
STRIP_HEIGHT = 48


class Banner(QtWidgets.QScrollArea):
    """It is hidden while it has no text. What does not fit can be scrolled to."""

    def __init__(self, ground: str) -> None:
        super().__init__()
        self._label, self._ground = Label(wrap=True), ground
        self._label.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWidget(self._label)
        self.setWidgetResizable(True)
        self.setFrameShape(self.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(QtCore.Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        self._painted = ""
        self.hide()

    def text(self) -> str:
        return self._label.text()

    def put(self, text: str, ground: str | None = None) -> None:
        if (ground := ground or self._ground) != self._painted:
            self._painted, ink = ground, "white" if ground in (RED, GREEN) else "black"
            style = f"background: {ground}; color: {ink}; font-size: 16px; padding: 2px 6px"
            self._label.setStyleSheet(style)
        self._label.setText(text)
        self.setVisible(bool(text))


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

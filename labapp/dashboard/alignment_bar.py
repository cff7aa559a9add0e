"""An alignment's checklist and buttons."""

from collections.abc import Callable
from functools import partial

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label, button, tooltip
from procedures.alignment import FORGET, POLARISATION, TUNE, Alignment

_LAMPS = {True: ("✓", "#00704f"), False: ("✗", "#b83c00"), None: ("?", "#555555")}
_ACTIONS = {TUNE: "Tune the LO", POLARISATION: "Optimise polarisation", FORGET: "Reset best"}
_CHECKS = 6


class AlignmentBar(QtWidgets.QWidget):
    def __init__(self, save: Callable[[], object]) -> None:
        super().__init__()
        self._alignment: Alignment | None = None
        self._checks: object = None
        self.lamps = [Label().never_widen() for _ in range(_CHECKS)]
        self.buttons = {
            action: button(text, partial(self._ask, action)) for action, text in _ACTIONS.items()
        }
        self.save = button("Save", save)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        for lamp in self.lamps:
            lamp.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
            layout.addWidget(lamp, 1)
        for each in (*self.buttons.values(), self.save):
            layout.addWidget(each)
        self.hide()

    def _ask(self, action: str) -> None:
        if self._alignment:
            self._alignment.request(action)

    def refresh(self, alignment: Alignment | None, is_running: bool) -> None:
        self._alignment = alignment
        self.setVisible(alignment is not None)
        if alignment is None:
            return
        for action, each in self.buttons.items():
            why_not = alignment.why_not(action)
            each.setEnabled(is_running and alignment.stage == "Aligning" and not why_not)
            each.setToolTip(tooltip(why_not))
        checks = alignment.view.checks
        self.save.setEnabled(bool(checks))
        states = [(check.name, check.ok, is_running) for check in checks]
        for place, lamp in enumerate(self.lamps):
            lamp.setToolTip(tooltip(checks[place].message) if checks else "")
            if states != self._checks:
                name, ok, _ = states[place] if states else ("", None, False)
                lamp.setText(f"{_LAMPS[ok][0]} {name}")
                ground = _LAMPS[ok if is_running else None][1]
                lamp.setStyleSheet(f"background: {ground}; color: white; font-size: 14px")
        self._checks = states

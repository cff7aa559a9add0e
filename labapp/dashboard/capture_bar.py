"""The controls of a stored run: its frames, and its analysis."""

import shlex

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label, button, tooltip
from procedures.errors import InputError
from procedures.offline.reprocessing import ANALYSIS_SETTINGS, listed
from procedures.offline.viewing import Viewer


class CaptureBar(QtWidgets.QWidget):
    reanalysed = QtCore.pyqtSignal(list)
    closed = QtCore.pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.viewer: Viewer | None = None
        self.slider = QtWidgets.QSlider(QtCore.Qt.Orientation.Horizontal)
        self.slider.setPageStep(1)
        self.slider.valueChanged.connect(self._slid)
        self.position = Label()
        self.position.setMinimumWidth(230)
        self.settings = QtWidgets.QLineEdit()
        self.settings.setPlaceholderText("security.beta=0.9 ...")
        self.settings.setToolTip(tooltip(f"These can change: {listed(ANALYSIS_SETTINGS)}."))
        self.settings.returnPressed.connect(self._reanalyse)
        self.reanalyse = button("Reanalyse", self._reanalyse)
        self.close_ = button("Close", self.closed.emit)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget, stretch in (
            (self.slider, 2),
            (self.position, 0),
            (self.settings, 2),
            (self.reanalyse, 0),
            (self.close_, 0),
        ):
            layout.addWidget(widget, stretch)
        self.hide()

    def use(self, viewer: Viewer | None) -> None:
        if self.viewer:
            self.viewer.stop()
        self.viewer = None
        self.slider.setMaximum(0)
        self.viewer = viewer
        self.setVisible(viewer is not None)

    def _reanalyse(self) -> None:
        try:
            self.reanalysed.emit(shlex.split(self.settings.text()))
        except ValueError as error:
            raise InputError(f"{error} in the settings; mend it.") from None

    def _slid(self, index: int) -> None:
        if self.viewer:
            is_last = index == self.slider.maximum()
            self.viewer.show_record(None if is_last else self.viewer.view.rows[index].record)

    def refresh(self) -> None:
        if not self.viewer:
            return
        view, slider = self.viewer.view, self.slider
        if len(view.rows) - 1 > slider.maximum():
            following = slider.value() == slider.maximum()
            slider.setMaximum(len(view.rows) - 1)
            if following:
                slider.setValue(slider.maximum())
        text = "No frame"
        if view.frame:
            kind = view.frame.kind + ", rejected" * bool(view.frame.rejection)
            text = f"Frame {slider.value() + 1} of {len(view.rows)}: {kind}"
            self.position.setToolTip(tooltip(view.frame.rejection))
        done = self.viewer.fraction
        self.position.setText(text if done == 1 else f"Analysing, {done:.0%}")

"""What a manual role asks of the operator."""

from PyQt5 import QtWidgets

from labapp.dashboard.notices import YELLOW, Banner
from labapp.dashboard.runner import Runner
from labapp.dashboard.widgets import button


class Prompt(QtWidgets.QWidget):
    def __init__(self, runner: Runner) -> None:
        super().__init__()
        self._runner = runner
        self.question = Banner(YELLOW)
        self.answer = QtWidgets.QLineEdit()
        self.answer.setFixedWidth(130)
        self.answer.returnPressed.connect(self._confirm)
        self.done = button("Done", self._confirm)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget, stretch in ((self.question, 1), (self.answer, 0), (self.done, 0)):
            layout.addWidget(widget, stretch)
        self.hide()

    def _confirm(self) -> None:
        procedure = self._runner.procedure
        # Only the instruction that is on show can be confirmed.
        if (
            procedure
            and procedure.desk.question
            and procedure.desk.question == self.question.text()
        ):
            procedure.desk.answer(self.answer.text())
            self.answer.clear()
            self.question.put("")

    def refresh(self) -> None:
        question = self._runner.procedure.desk.question if self._runner.procedure else ""
        self.setVisible(bool(question))
        if question != self.question.text():
            self.question.put(question)
            self.answer.setFocus()

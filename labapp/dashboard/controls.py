"""Queueing procedures, and steering the one that runs."""

from collections.abc import Callable
from pathlib import Path

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.form import Form
from labapp.dashboard.parameter_form import ParameterForm
from labapp.dashboard.runner import PROCEDURES, SWEEP, Offer, Runner, job_for, own_offer, sweep_jobs
from labapp.dashboard.widgets import Label, button, row
from procedures.alignment import Alignment
from procedures.bench.loading import all_keys
from procedures.bench.template import toml_value
from procedures.custom import Procedure
from procedures.errors import InputError
from procedures.monitoring import Monitor
from procedures.parameters import declared


class SimulatedLink(QtWidgets.QGroupBox):
    """Its changes reach the running procedure, and those queued later."""

    def __init__(self, form: Form, runner: Runner) -> None:
        super().__init__("Simulated link")
        self._form, self._runner = form, runner
        self.loss = self._spin("loss_db", " dB", 100, 0.5, 1)
        self.noise = self._spin("excess_noise", " SNU", 1000, 0.01, 3)
        self.turn = self._spin("polarisation_rad", " rad", 3.14, 0.1, 2)
        self.attack = QtWidgets.QCheckBox("Intercept-resend attack")
        self.attack.toggled.connect(
            lambda on: self._change("attack", "intercept-resend" if on else "none")
        )
        layout = QtWidgets.QFormLayout(self)
        layout.addRow("Loss", self.loss)
        layout.addRow("Excess noise", self.noise)
        layout.addRow("Polarisation", self.turn)
        layout.addRow(self.attack)
        form.changed.connect(self._follow)
        self._follow()

    def _spin(
        self, key: str, unit: str, most: float, step: float, digits: int
    ) -> QtWidgets.QDoubleSpinBox:
        spin = QtWidgets.QDoubleSpinBox()
        spin.setDecimals(digits)
        spin.setRange(0, most)
        spin.setSingleStep(step)
        spin.setSuffix(unit)
        spin.setKeyboardTracking(False)
        spin.valueChanged.connect(lambda value: self._change(key, value))
        return spin

    def _change(self, key: str, value: object) -> None:
        if key == "polarisation_rad":
            value = value, self._form.last_good.simulation.polarisation_rad[1]
        if self._runner.is_busy and self._runner.procedure:
            self._runner.procedure.change_link(**{key: value})
        self._form.put(f"simulation.{key}", value if isinstance(value, str) else toml_value(value))

    def _follow(self) -> None:
        bench = self._form.last_good
        self.setHidden(not bench.is_simulated)
        blockers = [QtCore.QSignalBlocker(each) for each in self.findChildren(QtWidgets.QWidget)]
        self.loss.setValue(bench.simulation.loss_db)
        self.noise.setValue(bench.simulation.excess_noise)
        self.turn.setValue(bench.simulation.polarisation_rad[0])
        self.attack.setChecked(bench.simulation.attack != "none")
        for blocker in blockers:
            blocker.unblock()


class Controls(QtWidgets.QWidget):
    queued = QtCore.pyqtSignal()

    def __init__(self, form: Form, runner: Runner, complain: Callable[[Exception], None]) -> None:
        super().__init__()
        self.folder = Path()
        self._form, self._runner, self._complain = form, runner, complain
        self.procedures = QtWidgets.QComboBox()
        self.parameters: dict[str, ParameterForm] = {}
        self._offers: dict[str, Offer] = {}
        self._forms = QtWidgets.QVBoxLayout()
        for name, offer in PROCEDURES.items():
            self._offer(name, offer)
        self.procedures.insertItem(2, SWEEP)
        self.sweep_key = QtWidgets.QComboBox()
        self.sweep_key.addItems(all_keys())
        self.sweep_key.setCurrentText("transmitter.modulation_variance")
        self.sweep_key.setMinimumContentsLength(20)
        self.sweep_key.setSizeAdjustPolicy(
            QtWidgets.QComboBox.AdjustToMinimumContentsLengthWithIcon
        )
        self.sweep_values = QtWidgets.QLineEdit()
        self.sweep_values.setPlaceholderText("2 4 8, or START:STOP:COUNT")
        self.queue = button("Queue", self._queue)
        self.pause = button("Pause", self._pause)
        self.abort = button("Abort", runner.abort)
        self.stage = Label(wrap=True).never_widen()
        # A stage that takes another line must not move the buttons below it.
        self.stage.setFixedHeight(3 * self.stage.fontMetrics().lineSpacing())
        self.progress = QtWidgets.QProgressBar()
        self.waiting = QtWidgets.QListWidget()
        self.waiting.setMinimumHeight(30)
        self.waiting.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        self.remove = button("Remove", self._remove)
        self.link = SimulatedLink(form, runner)
        self._listed: list[object] = []

        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(row(self.procedures, self.queue))
        layout.addLayout(self._forms)
        for widget in (self.sweep_key, self.sweep_values, self.stage, self.progress):
            layout.addWidget(widget)
        layout.addLayout(row(self.pause, self.abort))
        layout.addLayout(row(Label("Waiting"), self.remove))
        layout.addWidget(self.waiting, 1)
        layout.addWidget(self.link)

    def _offer(self, name: str, offer: Offer) -> None:
        if name in self._offers:
            self.parameters[name].deleteLater()
        else:
            self.procedures.addItem(name)
        self._offers[name], self.parameters[name] = offer, ParameterForm(declared(offer.kind))
        self.parameters[name].hide()
        self._forms.addWidget(self.parameters[name])

    def add_own(self, name: str, kind: type[Procedure]) -> str:
        """Offer a user's procedure, in place of an earlier one of its name; return its title."""
        title = name + " (own)" * (name in (*PROCEDURES, SWEEP))
        self._offer(title, own_offer(kind))
        return title

    def _queue(self) -> None:
        name, runner = self.procedures.currentText(), self._runner
        try:
            bench = self._form.bench()
            if name == SWEEP:
                words = self.sweep_values.text().split()
                jobs = sweep_jobs(bench, self.sweep_key.currentText(), words, self.folder)
            else:
                jobs = [
                    job_for(
                        name, bench, self.folder, self._offers[name], self.parameters[name].values()
                    )
                ]
        except InputError as error:
            self._complain(error)
            return
        runner.held &= bool(runner.waiting)
        runner.waiting.extend(jobs)
        if isinstance(runner.procedure, Alignment) and not runner.procedure.seconds:
            runner.procedure.abort()  # it would never end, and has done its job
        self.queued.emit()

    def _pause(self) -> None:
        runner = self._runner
        if runner.is_busy and runner.procedure:
            runner.procedure.paused ^= True
        else:
            runner.held = False

    def _remove(self) -> None:
        """Take the selected job out of the queue, or all if none is selected."""
        chosen = [self._listed[index.row()] for index in self.waiting.selectedIndexes()]
        for job in list(self._runner.waiting):
            if job in chosen or not chosen:
                self._runner.waiting.remove(job)

    def refresh(self) -> None:
        runner, procedure = self._runner, self._runner.procedure
        for widget in (self.sweep_key, self.sweep_values):
            widget.setVisible(self.procedures.currentText() == SWEEP)
        for name, form in self.parameters.items():
            form.setVisible(name == self.procedures.currentText() and bool(form.fields))
        paused = bool(runner.is_busy and procedure and procedure.paused)
        held = runner.held and bool(runner.waiting) and not runner.is_busy
        self.pause.setText("Resume" if paused or held else "Pause")
        self.pause.setEnabled(runner.is_busy or held)
        self.abort.setEnabled(runner.is_busy)
        self.remove.setEnabled(bool(runner.waiting))
        if self._listed != list(runner.waiting):
            self._listed = list(runner.waiting)
            self.waiting.clear()
            self.waiting.addItems(job.title for job in runner.waiting)
        if procedure is None or runner.job is None:
            self.stage.setText("Nothing has run yet.")
            return
        state = "Paused, with the light on" if procedure.is_resting else procedure.stage
        if not runner.is_busy:
            safety = (
                "NOT SAFE"
                if runner.unsafe
                else "the bench is safe"
                if procedure.rig
                else "no output was touched"
            )
            state = f"{procedure.outcome}; {safety}"
        self.stage.setText(f"{runner.job.title}: {state}")
        finished = not runner.is_busy and procedure.outcome == "finished"
        self.progress.setValue(round(100 * max(procedure.fraction, finished)))
        left_s = None if paused else runner.seconds_left
        endless = runner.is_busy and (
            (isinstance(procedure, Monitor) and not procedure.frame_limit)
            or (isinstance(procedure, Alignment) and not procedure.seconds)
        )
        share = "%p%" if left_s is None else f"%p%, {left_s:.0f} s left"
        self.progress.setFormat("until stopped" if endless else share)

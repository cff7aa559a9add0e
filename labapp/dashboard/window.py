"""The main window: it joins the parts, and polls what the threads have made."""

import dataclasses
import shlex
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from PyQt5 import QtCore, QtGui, QtWidgets

from instruments.errors import InstrumentError
from labapp import optics_wording, own_procedures
from labapp.dashboard.browser import Browser
from labapp.dashboard.capture_bar import CaptureBar
from labapp.dashboard.controls import Controls
from labapp.dashboard.docks import Docks
from labapp.dashboard.form import Form
from labapp.dashboard.headline import Banner, Headline
from labapp.dashboard.prompt import Prompt
from labapp.dashboard.runner import Runner
from labapp.dashboard.widgets import Label, Table, button
from labapp.wording import finding_rows, instrument_rows, notice_rows, result_rows
from procedures.analysis.history import View
from procedures.bench.loading import load_bench
from procedures.bench.model import Bench
from procedures.bench.template import bench_toml
from procedures.bias import BiasRun
from procedures.checking import CheckRun
from procedures.detector import DetectorRun
from procedures.errors import InputError, RunError
from procedures.formats.files import create
from procedures.offline.viewing import Viewer

_POLL_MS = 20
_WITHOUT_PLOTS = BiasRun, CheckRun, DetectorRun
_SAFE_STYLE = "background: #b83c00; color: white; font-size: 17px; font-weight: bold; padding: 7px"


class Window(QtWidgets.QMainWindow):
    def __init__(self, bench: Bench, bench_file: Path | None, memory: QtCore.QSettings) -> None:
        super().__init__()
        self._memory, self._closing = memory, False
        self._shown: tuple[View, int, bool, bool, str] | None = None
        self.view = View()
        self.runner = Runner(self.complain)
        self.headline, self.docks, self.bar = Headline(), Docks(), CaptureBar()
        self.message = Banner("#b83c00", "white")
        self.dismiss = button("Dismiss", lambda: self._tell(""))
        self.prompt = Prompt(self.runner)
        self.form = Form(bench)
        self.controls = Controls(self.form, self.runner, self.complain)
        self.summary, self.instruments = Table(), Table()
        self.safe = button("Make safe", lambda: self.runner.make_safe(self.form.last_good))
        self.safe.setStyleSheet(_SAFE_STYLE)
        self.subchannel = QtWidgets.QSpinBox()
        self.subchannel.setPrefix("Sub-channel ")
        self.source, self._bench_name = Label().never_widen(), Label().never_widen()
        self.aligning = QtWidgets.QCheckBox("Last frame large")
        self.column = QtWidgets.QComboBox()  # of a user's own procedure, to be plotted
        self.column.setSizeAdjustPolicy(QtWidgets.QComboBox.AdjustToContents)
        self._columns: tuple[str, ...] | None = None
        self.browser = Browser(self)
        self._lay_out()
        self._add_menus()
        self.use_bench(bench, bench_file)

        self.docks.picked.connect(self.subchannel.setValue)
        self.controls.queued.connect(self._show_live)
        self.bar.closed.connect(self._show_live)
        self.bar.reanalysed.connect(self._reanalyse)
        self.browser.opened.connect(lambda path, other: self.open_capture(path, (), other))
        self.browser.reused.connect(self.use_bench)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_POLL_MS)
        self._tell("")
        self._recall()
        for name in own_procedures.installed_names():
            try:
                self.controls.add_own(name, own_procedures.installed(name))
            except InputError as error:
                self.complain(error)

    def _lay_out(self) -> None:
        self.tabs = QtWidgets.QTabWidget()
        for name, page in (
            ("Run", self.controls),
            ("Settings", self.form),
            ("Result", self.summary),
            ("Instruments", self.instruments),
        ):
            self.tabs.addTab(page, name)
        self._splitter = QtWidgets.QSplitter()
        for top, bottom in ((self.safe, self.tabs), (self.bar, self.docks)):
            side = QtWidgets.QWidget()
            column = QtWidgets.QVBoxLayout(side)
            column.setContentsMargins(0, 0, 0, 0)
            column.addWidget(top)
            column.addWidget(bottom, 1)
            self._splitter.addWidget(side)
        self._splitter.setChildrenCollapsible(False)
        self._splitter.setStretchFactor(1, 1)
        self._splitter.setSizes([330, 1000])
        page = QtWidgets.QWidget()
        grid = QtWidgets.QGridLayout(page)
        grid.setContentsMargins(4, 4, 4, 0)
        grid.addWidget(self.headline, 0, 0, 1, 2)
        grid.addWidget(self.message, 1, 0)
        grid.addWidget(self.dismiss, 1, 1)
        grid.addWidget(self.prompt, 2, 0, 1, 2)
        grid.addWidget(self._splitter, 3, 0, 1, 2)
        grid.setRowStretch(3, 1)
        grid.setColumnStretch(0, 1)
        self.setCentralWidget(page)
        status = QtWidgets.QStatusBar()
        for widget, stretch in (
            (self._bench_name, 1),
            (self.source, 2),
            (self.column, 0),
            (self.aligning, 0),
            (self.subchannel, 0),
        ):
            status.addPermanentWidget(widget, stretch)
        self.setStatusBar(status)

    def _add_menus(self) -> None:
        menus = QtWidgets.QMenuBar()
        self.setMenuBar(menus)
        files, view = QtWidgets.QMenu("&File", self), QtWidgets.QMenu("&View", self)
        menus.addMenu(files)
        menus.addMenu(view)
        files.addAction("Open &bench file...", lambda: self._ask("*.toml", self.open_bench))
        files.addAction("Use the &simulated bench", lambda: self.open_bench(None))
        files.addAction("Save settings &as...", self._save_bench)
        files.addAction("Add &procedure...", lambda: self._ask("*.py", self.add_procedures))
        files.addSeparator()
        files.addAction("&Open capture...", lambda: self._ask("*.h5", self.open_capture), "Ctrl+O")
        files.addAction(
            "Browse &runs...", lambda: self.browser.browse(self.controls.folder), "Ctrl+B"
        )
        files.addAction("&Folder for new runs...", self._choose_folder)
        files.addSeparator()
        files.addAction("&Quit", lambda: self.close(), "Ctrl+Q")
        view.addAction("&Reset the layout", self.docks.arrange)
        view.addSeparator()
        view.addActions(filter(None, (d.toggleViewAction() for d in self.docks.docks.values())))

    def _recall(self) -> None:
        screen = self.screen()
        geometry, layout = (self._memory.value(key) for key in ("geometry", "docks"))
        if (
            not (isinstance(geometry, QtCore.QByteArray) and self.restoreGeometry(geometry))
            and screen
        ):
            self.setGeometry(screen.availableGeometry())
            self.setWindowState(QtCore.Qt.WindowState.WindowMaximized)
        if isinstance(layout, QtCore.QByteArray):
            self.docks.restoreState(layout)

    def _ask(self, pattern: str, then: Callable[[Path], None]) -> None:
        start = str(self.controls.folder)
        if name := QtWidgets.QFileDialog.getOpenFileName(self, "Open", start, f"{pattern};;*")[0]:
            then(Path(name))

    def _choose_folder(self) -> None:
        if name := QtWidgets.QFileDialog.getExistingDirectory(self, "Folder for new runs"):
            self.controls.folder = Path(name)

    def _save_bench(self) -> None:
        text, dialog = bench_toml(self.form.bench()), QtWidgets.QFileDialog
        options = dialog.DontConfirmOverwrite
        if name := dialog.getSaveFileName(self, "Save", "bench.toml", "*.toml", options=options)[0]:
            with create(Path(name)) as file:
                file.write(text.encode())

    def open_bench(self, path: Path | None) -> None:
        self.use_bench(load_bench(path), path)

    def add_procedures(self, path: Path) -> None:
        """Offer the procedures of a user's file. Adding it again takes up its changes."""
        for name, kind in own_procedures.from_file(path).items():
            self.controls.procedures.setCurrentText(self.controls.add_own(name, kind))

    def _offer_columns(self, view: View) -> None:
        columns = view.table.columns if view.table else ()
        if columns != self._columns:
            self._columns = columns
            self.column.clear()
            self.column.addItems(columns[1:])
            self.column.setVisible(len(columns) > 2)
            if columns:
                self.docks.docks["Procedure"].show()
                self.docks.docks["Procedure"].raise_()

    def use_bench(self, bench: Bench, source: Path | None) -> None:
        self.form.load(bench)
        kind = "simulated" if bench.is_simulated else "instruments"
        self._bench_name.setText(f"Bench: {source.name if source else 'built in'} ({kind})")
        self.setWindowTitle(f"labapp: {kind}")

    def open_capture(
        self, path: Path, settings: Sequence[str] = (), other: Path | None = None
    ) -> None:
        self._tell("")
        self.bar.settings.setText(shlex.join(settings))
        self.bar.use(Viewer(path, settings, other))

    def _reanalyse(self, settings: list[str]) -> None:
        if viewer := self.bar.viewer:
            self.open_capture(viewer.path, settings, viewer.other)

    def _show_live(self) -> None:
        self._tell("")
        self.bar.use(None)

    def _tell(self, text: str) -> None:
        """Only a run that has made the bench safe takes away the news that it is not."""
        self.message.put(self.runner.unsafe or text)
        self.dismiss.setVisible(bool(text) and not self.runner.unsafe)

    def complain(self, error: BaseException) -> None:
        if isinstance(error, InputError | RunError | InstrumentError | OSError):
            self._tell(str(error))
        else:
            traceback.print_exception(error)
            self._tell(f"An internal fault, with details on the terminal: {error!r}")

    def refresh(self) -> None:
        """Draw the newest view. Those that came in between are skipped; their data are in it."""
        runner, viewer = self.runner, self.bar.viewer
        was_busy = runner.is_busy
        runner.poll()
        if was_busy and not runner.is_busy and isinstance(runner.procedure, _WITHOUT_PLOTS):
            self.tabs.setCurrentWidget(self.summary)
        if self._closing and not runner.is_busy:
            self.close()
            return
        if "BY HAND" in self.message.toolTip() and not runner.unsafe:
            self._tell("")
        if viewer and viewer.error:
            self.complain(viewer.error)
            viewer.error, viewer.fraction = None, 1.0
        for part in (self.controls, self.prompt, self.bar, self.browser):
            part.refresh()
        view = (viewer or runner.history).view
        is_live = runner.is_busy and getattr(runner.procedure, "history", None) is not None
        self._offer_columns(view)
        looks = bool(viewer) or is_live, self.aligning.isChecked()
        state = view, self.subchannel.value(), *looks, self.column.currentText()
        if self._shown is None or self._shown[0] is not view or self._shown[1:] != state[1:]:
            self._shown = state
            self.view = dataclasses.replace(view, subchannel=state[1], column=state[-1])
            self.headline.draw(view, *looks)
            if view.result:
                self.subchannel.setMaximum(len(view.result.subchannels) - 1)
        self._timer.setInterval(1 if self.docks.draw_next(self.view) else _POLL_MS)
        self.source.setText(self._source(viewer, is_live))
        if self.summary.isVisible():
            self.summary.fill(self._summary_rows(viewer))
        if self.instruments.isVisible():
            owner = viewer or runner.procedure
            rows = [
                (f"{name}: {identity.replace(',', ', ')}\n{state}",)
                for name, identity, state in instrument_rows(owner and owner.instruments)
            ]
            self.instruments.fill(rows or [("Queue a procedure to read the instruments.",)])

    def _source(self, viewer: Viewer | None, is_live: bool) -> str:
        if viewer:
            result = viewer.view.result
            other = f", with {viewer.other.name}" if viewer.other else ""
            about = f" ({result.origin}, {result.status})" if result else ""
            return f"Showing {viewer.path.name}{about}{other}"
        if capture := getattr(self.runner.procedure, "capture", None):
            return f"{'Recording' if is_live else 'Recorded'} {capture.path}"
        return ""

    def _summary_rows(self, viewer: Viewer | None) -> list[tuple[str, str]]:
        procedure = None if viewer else self.runner.procedure
        if isinstance(procedure, DetectorRun) and (found := procedure.result):
            each = (optics_wording.detector_rows(d, found.noise_unit) for d in found.detectors)
            return [*optics_wording.lo_advice(found), *(row for rows in each for row in rows)]
        if isinstance(procedure, CheckRun) and not self.runner.is_busy and not procedure.error:
            return finding_rows(procedure.findings.values())
        if isinstance(procedure, BiasRun) and (bias := procedure.result):
            return optics_wording.bias_settings(bias) + optics_wording.bias_rows(bias)
        if not (result := self.view.result):
            return [("", "There is no result yet.")]
        note = viewer.bench.run.note if viewer and viewer.bench else ""
        return [
            *[("Note", note)] * bool(note),
            *result_rows(result),
            *notice_rows(result)[-8:],
        ]

    def closeEvent(self, event: QtGui.QCloseEvent | None) -> None:
        """Stay open until the bench is safe, and once more if it could not be made so."""
        assert event is not None
        was_closing, self._closing = self._closing, self.runner.is_busy
        self.runner.waiting.clear()
        self.runner.abort()
        if self._closing or (was_closing and self.runner.unsafe):
            event.ignore()
            return
        self._timer.stop()
        if viewer := self.bar.viewer:
            self.bar.use(None)
            viewer.join()
        self._memory.setValue("geometry", self.saveGeometry())
        self._memory.setValue("docks", self.docks.saveState())
        event.accept()

"""The main window: it joins the parts, and polls what the threads have made."""

import dataclasses
import shlex
import time
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PyQt5 import QtCore, QtGui, QtWidgets

from instruments.errors import InstrumentError
from labapp import own_procedures
from labapp.dashboard.alignment_bar import AlignmentBar
from labapp.dashboard.background import Background
from labapp.dashboard.bench_file import BenchFile
from labapp.dashboard.browser import Browser
from labapp.dashboard.capture_bar import CaptureBar
from labapp.dashboard.controls import Controls
from labapp.dashboard.docks import Docks
from labapp.dashboard.form import Form
from labapp.dashboard.headline import Headline, alarms_of, figures_of
from labapp.dashboard.notices import GREEN, RED, Banner, strip
from labapp.dashboard.prompt import Prompt
from labapp.dashboard.runner import Runner
from labapp.dashboard.sheet_page import SheetPage
from labapp.dashboard.showing import Follower, Shown, age, stored
from labapp.dashboard.widgets import Facts, Label, Table, button
from labapp.report import write_report
from labapp.sheets.catalog import is_sheet, stored_sheet
from labapp.sheets.model import Sheet
from labapp.wording import instrument_rows, notice_rows, result_rows
from procedures.analysis.checklist import verdict
from procedures.analysis.history import View
from procedures.bench.loading import load_bench, with_settings
from procedures.bench.model import Bench
from procedures.errors import InputError, RunError
from procedures.formats.files import fresh_name
from procedures.formats.state_files import free_name
from procedures.offline.viewing import Viewer

_POLL_MS = 20
_NOTE_S = 10.0
_NO_FILE = "No file: nothing was measured, or it was moved"
_SAFE_STYLE = "background: #b83c00; color: white; font-size: 17px; font-weight: bold; padding: 7px"


class Window(QtWidgets.QMainWindow):
    def __init__(
        self,
        bench: Bench,
        bench_file: Path | None,
        memory: QtCore.QSettings,
        station: Sequence[str] = (),
    ) -> None:
        """`station` has the settings that make this Bob's window, whichever bench it opens."""
        super().__init__()
        self._station = station
        self._memory, self._closing = memory, False
        self._drawn: tuple[View, int, bool, bool, str] | None = None
        self.view, self.shown = View(), Shown()
        self._opening: Background[Sheet] | None = None
        self._reporting: Background[list[Path]] | None = None
        self._opened, self._noted_s = Path(), -_NOTE_S
        self._paged: Path | None = None
        self._error = ""
        self._alarms: tuple[Sequence[str], str | None] = (), None  # and their colour
        self.runner = Runner(self.complain)
        self.headline, self.docks, self.bar = Headline(), Docks(), CaptureBar()
        self._follower = Follower(self.runner)
        self.sheet_page, self.alignment_bar = SheetPage(), AlignmentBar(self._save_alignment)
        self.report = button("Write report", self._write_report)
        self.message = Banner(RED)
        self.dismiss = button("Dismiss", lambda: self._tell(""))
        self.prompt = Prompt(self.runner)
        self.form = Form(bench)
        self.bench_file = BenchFile(self.form)
        self.controls = Controls(self.form, self.runner, self.complain)
        self.summary, self.instruments = Facts(), Table()
        self.safe = button("Make safe", lambda: self.runner.make_safe(self.form.last_good))
        self.safe.setStyleSheet(_SAFE_STYLE)
        self.subchannel = QtWidgets.QSpinBox()
        self.subchannel.setPrefix("Sub-channel ")
        self.source, self._bench_name = Label().never_widen(), Label().never_widen()
        self.aligning = QtWidgets.QCheckBox("Last frame large")
        self.column = QtWidgets.QComboBox()  # of a user's own procedure, to be plotted
        self.column.setSizeAdjustPolicy(QtWidgets.QComboBox.AdjustToContents)
        self._columns: tuple[str, ...] | None = None
        self.browser = Browser(self, lambda: self.runner.is_busy)
        self._lay_out()
        self._add_menus()
        self.use_bench(bench, bench_file)
        self.bench_file.use(bench_file)

        self.docks.picked.connect(self.subchannel.setValue)
        self.controls.queued.connect(self._show_live)
        self.bar.closed.connect(self._show_live)
        self.bar.reanalysed.connect(self._reanalyse)
        self.browser.opened.connect(lambda path, other: self.open_stored(path, (), other))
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
        self.tabs.setUsesScrollButtons(False)
        scrolled = QtWidgets.QScrollArea()  # for a small screen, or a procedure with a long form
        scrolled.setWidget(self.controls)
        scrolled.setWidgetResizable(True)
        scrolled.setFrameShape(scrolled.Shape.NoFrame)
        for name, page in (
            ("Run", scrolled),
            ("Settings", self.form),
            ("Result", self.summary),
            ("Instruments", self.instruments),
        ):
            self.tabs.addTab(page, name)
        self.pages = QtWidgets.QTabWidget()
        self.pages.setDocumentMode(True)
        self.pages.addTab(self.sheet_page, "Overview")
        self.pages.addTab(self.docks, "This point")
        self._splitter = QtWidgets.QSplitter()
        for *top, bottom in ((self.safe, self.tabs), (self.bar, self.alignment_bar, self.pages)):
            side = QtWidgets.QWidget()
            column = QtWidgets.QVBoxLayout(side)
            column.setContentsMargins(0, 0, 0, 0)
            for widget in top:
                column.addWidget(widget)
            column.addWidget(bottom, 1)
            self._splitter.addWidget(side)
        self._splitter.setChildrenCollapsible(False)
        self._splitter.setStretchFactor(1, 1)
        self._splitter.setSizes([330, 1000])
        page = QtWidgets.QWidget()
        down = QtWidgets.QVBoxLayout(page)
        down.setContentsMargins(4, 2, 4, 0)
        down.setSpacing(4)
        down.addWidget(self.headline)
        notices = (self.headline.alarms, 2), (self.message, 3), (self.dismiss, 0), (self.prompt, 3)
        down.addWidget(strip(*notices))
        down.addWidget(self._splitter, 1)
        self.setCentralWidget(page)
        status = QtWidgets.QStatusBar()
        for widget, stretch in (
            (self._bench_name, 1),
            (self.source, 2),
            (self.column, 0),
            (self.aligning, 0),
            (self.subchannel, 0),
            (self.report, 0),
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
        files.addAction("Sa&ve settings", self.save_bench, "Ctrl+S")
        files.addAction("Save settings &as...", self._save_bench_as)
        files.addAction("Add &procedure...", lambda: self._ask("*.py", self.add_procedures))
        files.addSeparator()
        files.addAction(
            "&Open a run or a result...",
            lambda: self._ask("*.h5 *.json *.csv", self.open_stored),
            "Ctrl+O",
        )
        files.addAction("Open a sweep's or &monitor's folder...", self._open_folder)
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

    def _open_folder(self) -> None:
        start = str(self.controls.folder)
        if name := QtWidgets.QFileDialog.getExistingDirectory(self, "Open", start):
            self.open_stored(Path(name))

    def save_bench(self, path: Path | None = None) -> None:
        if not (path := path or self.bench_file.path):
            self._save_bench_as()
            return
        self.bench_file.save(path)
        self._name_bench(self.form.loaded, path)
        self._note_written([path])

    def _save_bench_as(self) -> None:
        dialog = QtWidgets.QFileDialog
        options = dialog.DontConfirmOverwrite
        if name := dialog.getSaveFileName(self, "Save", "bench.toml", "*.toml", options=options)[0]:
            self.save_bench(Path(name))

    def _save_alignment(self) -> Path:
        assert self.shown.alignment is not None
        self.shown.alignment.save(path := fresh_name("alignment", ".json", self.controls.folder))
        self._note_written([path])
        return path

    def _write_report(self) -> None:
        source = self._save_alignment() if self.shown.alignment else self.shown.path
        assert source is not None
        settings = self.bar.viewer.settings if self.bar.viewer else ()
        stem = source.resolve().name if source.is_dir() else source.stem
        output = free_name(source.resolve().with_name(f"{stem}.html"))
        self._reporting = Background(partial(write_report, source, output, settings))

    def _note_written(self, paths: Sequence[Path]) -> None:
        if paths:
            self._noted_s = time.monotonic()
            self.source.setText(f"Wrote {' and '.join(path.name for path in paths)}")

    def open_bench(self, path: Path | None) -> None:
        self.use_bench(load_bench(path), path)
        self.bench_file.use(path)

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
            if columns:
                self.docks.docks["Procedure"].show()
                self.docks.docks["Procedure"].raise_()
        self.column.setVisible(len(columns) > 2)

    def use_bench(self, bench: Bench, source: Path | None) -> None:
        self.form.load(bench := with_settings(bench, self._station))
        self.bench_file.use(None)
        self._name_bench(bench, source)

    def _name_bench(self, bench: Bench, source: Path | None) -> None:
        kind = "simulated" if bench.is_simulated else "instruments"
        owner = "" if bench.station.role == "both" else f"{bench.station.role.capitalize()}'s"
        name = source.name if source else "built in"
        self._bench_name.setText(f"{owner} bench: {name}" if owner else f"Bench: {name} ({kind})")
        self.setWindowTitle(f"labapp: {owner} station" if owner else f"labapp: {kind}")

    def open_stored(
        self, path: Path, settings: Sequence[str] = (), other: Path | None = None
    ) -> None:
        """Show a capture, a result file, or the folder of a sweep or a monitor."""
        if not is_sheet(path):
            self.open_capture(path, settings, other)
            return
        self._show_live()
        self._opened, self._opening = path, Background(partial(stored_sheet, path, settings))

    def open_capture(
        self, path: Path, settings: Sequence[str] = (), other: Path | None = None
    ) -> None:
        self._show_live()
        self.bar.settings.setText(shlex.join(settings))
        self.bar.use(Viewer(path, settings, other))

    def _reanalyse(self, settings: list[str]) -> None:
        if viewer := self.bar.viewer:
            self.open_capture(viewer.path, settings, viewer.other)

    def _show_live(self) -> None:
        self._tell("")
        self.bar.use(None)
        if self._opening:
            self._opening.stop()
        self._opening = None

    def _tell(self, text: str) -> None:
        self._error = text
        self._notify(*self._alarms)

    def _notify(self, alarms: Sequence[str], ground: str | None = None) -> None:
        """Fill the strip. An alarm that repeats the error takes its place, as it also says where.

        Only a run that has made the bench safe takes away the news that it is not.
        """
        self._alarms, unsafe = (alarms, ground), self.runner.unsafe
        error = unsafe or self._error
        repeats = [text for text in alarms if error and error in text]
        self.message.put(unsafe or "\n".join(repeats) or error)
        self.dismiss.setVisible(bool(error) and not unsafe)
        self.headline.alarms.put("\n".join(text for text in alarms if text not in repeats), ground)

    def complain(self, error: BaseException) -> None:
        if isinstance(error, InputError | RunError | InstrumentError | OSError):
            self._tell(str(error))
        else:
            traceback.print_exception(error)
            self._tell(f"An internal fault, with details on the terminal: {error!r}")

    def refresh(self) -> None:
        """Draw the newest of what is on show. What came in between is skipped; its data are in it."""
        runner = self.runner
        runner.poll()
        if self._closing and not runner.is_busy:
            self.close()
            return
        if "BY HAND" in self.message.text() and not runner.unsafe:
            self._tell("")
        self._collect()
        for part in (self.controls, self.prompt, self.bar, self.browser):
            part.refresh()
        self.shown = shown = self._on_show()
        self.pages.tabBar().setVisible(bool(shown.view and shown.sheet))  # type: ignore[union-attr]
        if not (shown.view and shown.sheet) or shown.path != self._paged:
            self.pages.setCurrentWidget(self.sheet_page if shown.sheet else self.docks)
        self._paged = shown.path
        sheet = shown.sheet if self.pages.currentWidget() is self.sheet_page else None
        has_drawn = self._draw_sheet(sheet, shown) if sheet else self._draw_view(shown)
        self._timer.setInterval(1 if has_drawn else _POLL_MS)
        self.alignment_bar.refresh(shown.alignment, shown.is_live)
        for control in (self.aligning, self.subchannel):
            control.setEnabled(sheet is None)
        self._describe(shown, sheet)

    def _collect(self) -> None:
        """Take over what the threads beside the window have finished."""
        for worker in (self.bar.viewer, self._opening, self._reporting):
            if worker and worker.error:
                error, worker.error, worker.fraction = worker.error, None, 1.0
                self.complain(error)
        if self._reporting and not self._reporting.is_alive() and not self._reporting.error:
            paths, self._reporting = self._reporting.outcome, None
            self._note_written(paths or ())

    def _on_show(self) -> Shown:
        if viewer := self.bar.viewer:
            return stored(viewer)
        if opening := self._opening:
            state = f"reading, {opening.fraction:.0%}" if opening.is_alive() else "not readable"
            sheet = opening.outcome or Sheet(f"{self._opened.name}: {state}")
            return Shown(sheet=sheet, is_stored=True, path=self._opened)
        return self._follower.shown()

    def _draw_sheet(self, sheet: Sheet, shown: Shown) -> bool:
        self._drawn = None
        self.column.hide()
        self.headline.draw(sheet.figures, shown.is_live or shown.is_stored)
        if shown.alignment and shown.is_live and shown.alignment.view.checks:
            is_ready, advice = verdict(shown.alignment.view.checks)
            self._notify([advice], GREEN if is_ready else None)
        else:
            self._notify(sheet.warnings)
        return self.sheet_page.draw_next(sheet)

    def _draw_view(self, shown: Shown) -> bool:
        view = shown.view or self.view
        self._offer_columns(view)
        is_current, last_large = shown.is_live or shown.is_stored, self.aligning.isChecked()
        state = view, self.subchannel.value(), is_current, last_large, self.column.currentText()
        if self._drawn is None or self._drawn[0] is not view or self._drawn[1:] != state[1:]:
            self._drawn = state
            self.view = dataclasses.replace(view, subchannel=state[1], column=state[-1])
            self.headline.draw(figures_of(view, last_large), is_current)
            self._notify(alarms_of(view))
            if view.result:
                self.subchannel.setMaximum(len(view.result.subchannels) - 1)
        return self.docks.draw_next(self.view)

    def _describe(self, shown: Shown, sheet: Sheet | None) -> None:
        viewer = self.bar.viewer
        title, when = (
            (sheet.title, age(sheet.measured)) if sheet else (shown.title, age(shown.measured))
        )
        state = "Live" if shown.is_live else "Stored" if shown.is_stored else "Ended"
        when = f"{'; ' if sheet or not viewer else ' '}{when}" * bool(when)
        has_run = shown.is_stored or self.runner.shown
        self.headline.caption.setText(f"{state}: {title}{when}" if has_run else title)
        self.report.setEnabled(shown.can_report and self._reporting is None)
        verb = "Showing" if shown.is_stored else "Recording" if shown.is_live else "Recorded"
        if self._reporting:
            self.source.setText(f"Writing the report, {self._reporting.fraction:.0%}")
        elif time.monotonic() > self._noted_s + _NOTE_S:
            where = f"{verb} {shown.path}" * bool(shown.path)
            is_missing = shown.path and not (shown.is_live or shown.is_stored or shown.can_report)
            self.source.setText(_NO_FILE if is_missing else where)
        if self.summary.isVisible():
            self.summary.fill(self._summary_rows(sheet) or [("", "There is no result yet.")])
        if self.instruments.isVisible():
            owner = viewer or self.runner.procedure
            rows = [
                (f"{name}: {identity.replace(',', ', ')}\n{state}",)
                for name, identity, state in instrument_rows(owner and owner.instruments)
            ]
            self.instruments.fill(rows or [("Queue a procedure to read the instruments.",)])

    def _summary_rows(self, sheet: Sheet | None) -> list[tuple[str, str]]:
        if sheet:
            return [*sheet.rows, *(("Warning", text) for text in sheet.warnings)]
        if not (result := self.view.result):
            return []
        viewer = self.bar.viewer
        note = viewer.bench.run.note if viewer and viewer.bench else ""
        return [*[("Note", note)] * bool(note), *result_rows(result), *notice_rows(result)[-8:]]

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
        for worker in (self.bar.viewer, self._opening, self._reporting):
            if worker:
                worker.stop()
                worker.join()
        self._memory.setValue("geometry", self.saveGeometry())
        self._memory.setValue("docks", self.docks.saveState())
        event.accept()

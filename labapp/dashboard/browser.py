"""A folder's runs: open one, overlay two, compare or reuse their settings."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from PyQt5 import QtCore, QtWidgets

from labapp.dashboard.widgets import Label, Table, button, row
from procedures.bench.template import differences
from procedures.offline.listing import Listed, list_captures


class Browser(QtWidgets.QDialog):
    opened = QtCore.pyqtSignal(object, object)  # a path, and another or None
    reused = QtCore.pyqtSignal(object, object)  # a bench, and its capture's path

    def __init__(self, parent: QtWidgets.QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Runs")
        self.resize(900, 560)
        self.listed: list[Listed] = []
        self._listing: Future[list[Listed]] | None = None
        self._folder = Label().never_widen()
        self.runs, self.changes = Table(), Table()
        self.runs.setSelectionMode(Table.SelectionMode.ExtendedSelection)
        self.runs.itemSelectionChanged.connect(self._selected)
        self.runs.itemDoubleClicked.connect(lambda _: self._open())
        self._hint = Label()
        self.open_ = button("Open", self._open)
        self.reuse = button("Reuse its settings", self._reuse)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(row(self._folder, button("Another folder...", self._choose)))
        layout.addWidget(self.runs, 3)
        layout.addWidget(self._hint)
        layout.addWidget(self.changes, 2)
        layout.addLayout(row(self.open_, self.reuse, button("Close", self.close)))
        self._selected()

    def _choose(self) -> None:
        if name := QtWidgets.QFileDialog.getExistingDirectory(self, "Runs", self._folder.text()):
            self.browse(Path(name))

    def browse(self, folder: Path) -> None:
        self._folder.setText(str(folder.resolve()))
        pool = ThreadPoolExecutor(1)
        self._listing = pool.submit(list_captures, folder)
        pool.shutdown(wait=False)
        self.show()
        self.raise_()

    def refresh(self) -> None:
        if self._listing and self._listing.done():
            listing, self._listing = self._listing, None
            self.listed = listing.result()
            rows = [
                (run.name, run.created_utc, run.status, str(run.records), run.note[:200])
                for run in self.listed
            ]
            self.runs.clearSelection()
            self.runs.fill(rows, ("File", "Recorded", "Status", "Records", "Note"))
            self._selected()

    def _chosen(self) -> list[Listed]:
        rows = sorted({index.row() for index in self.runs.selectedIndexes()})
        return [self.listed[number] for number in rows if self.listed[number].bench]

    def _selected(self) -> None:
        chosen = self._chosen()
        self.open_.setEnabled(len(chosen) in (1, 2))
        self.open_.setText("Overlay" if len(chosen) == 2 else "Open")
        self.reuse.setEnabled(len(chosen) == 1)
        benches = [run.bench for run in chosen if run.bench]
        changes, hint = [], "Select two runs to compare them." if self.listed else "No runs here."
        if len(benches) == 2:
            changes = differences(*benches)
            hint = "Their settings differ in:" if changes else "Their settings are the same."
        self._hint.setText(hint)
        self.changes.fill(changes, ("Setting", *(run.name for run in chosen)))
        self.changes.setHorizontalHeaderLabels(("Setting", *(run.name for run in chosen)))

    def _open(self) -> None:
        if paths := [run.path for run in self._chosen()]:
            self.opened.emit(*[*paths, None][:2])
            self.close()

    def _reuse(self) -> None:
        run = self._chosen()[0]
        self.reused.emit(run.bench, run.path)
        self.close()

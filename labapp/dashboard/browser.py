"""A folder's runs: sort them, open one, overlay two, compare or reuse their settings."""

import math
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from PyQt5 import QtCore, QtGui, QtWidgets

from labapp.dashboard.widgets import Label, Table, button, row, tooltip
from labapp.wording import NOT_RESOLVED, key_rate, with_error
from procedures.bench.template import differences
from procedures.offline.figures import FigureCache, Figures
from procedures.offline.listing import Listed
from procedures.offline.survey import Survey

# Each column begins as wide as this text, so that it seldom moves when the figures come in.
_COLUMNS = {
    "File": "sweep-202601.../point-0001.h5",
    "Date": "2026-01-01 12:00",
    "Status": "not readable",
    "T": "0.0000 ± 0.0000",
    "xi (SNU)": "-0.000 ± 0.000",
    "Key rate": "00.00 ± 0.00 Mbit/s",
    "Note": "",
}
_DATE, _FIGURES, _PADDING = 1, (3, 4, 5), 14
_WAITING = "..."


class _Cell(NamedTuple):
    text: str
    order: Any = None  # without one, the cell comes last either way
    tip: str = ""
    is_projection: bool = False  # it comes after the proven rates either way


def _words(text: str) -> _Cell:
    return _Cell(" ".join(text[:200].split()), text.casefold() or None, text[:2000])


def _date(created_utc: str) -> _Cell:
    try:
        moment = datetime.fromisoformat(created_utc).astimezone()
    except (ValueError, OverflowError, OSError):
        return _Cell(created_utc[:40])
    return _Cell(f"{moment:%Y-%m-%d %H:%M}", moment, f"{moment:%Y-%m-%d %H:%M:%S %Z}")


def _numbers(of: Figures) -> list[_Cell]:
    rate = key_rate(of.key_rate_bps, of.key_rate_bps_stderr, of.key_rate_low_bps)
    cells = [
        _Cell(text, value if math.isfinite(value) and text != NOT_RESOLVED else None, of.problem)
        for text, value in (
            (with_error(of.transmittance, of.transmittance_stderr), of.transmittance),
            (with_error(of.excess_noise, of.excess_noise_stderr), of.excess_noise),
            (rate, of.key_rate_bps),
        )
    ]
    if reason := of.no_finite_key_reason:
        tip = f"This rate is only a projection: {reason}."
        cells[-1] = _Cell(f"{rate} (a projection)", cells[-1].order, tip, is_projection=True)
    return cells


def _cells(run: Listed, figures: Figures | None) -> list[_Cell]:
    numbers = _numbers(figures) if figures else [_Cell(_WAITING if run.bench else "")] * 3
    return [
        _words(run.name),
        _date(run.created_utc),
        _words(run.status),
        *numbers,
        _words(run.note),
    ]


def _cache_folder() -> Path:
    places = QtCore.QStandardPaths
    return Path(places.writableLocation(places.GenericCacheLocation)) / "labapp" / "figures"


class _FileNames(QtWidgets.QStyledItemDelegate):
    """Names differ at their ends, so a long one loses its middle."""

    def initStyleOption(
        self, option: QtWidgets.QStyleOptionViewItem | None, index: QtCore.QModelIndex
    ) -> None:
        super().initStyleOption(option, index)
        if option:
            option.textElideMode = QtCore.Qt.TextElideMode.ElideMiddle


class Browser(QtWidgets.QDialog):
    """`listed[i]` is the run in row i. While `is_busy()`, the analysis takes a quarter of a core."""

    opened = QtCore.pyqtSignal(object, object)  # a path, and another or None
    reused = QtCore.pyqtSignal(object, object)  # a bench, and its capture's path

    def __init__(
        self, parent: QtWidgets.QWidget | None, is_busy: Callable[[], bool] = lambda: True
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Runs")
        self.resize(1300, 620)
        self.listed: list[Listed] = []
        self.survey: Survey | None = None
        self._is_busy = is_busy
        self._drawn: object = None
        self._folder, self._progress = Label().never_widen(), Label()
        self.runs, self.changes = Table(), Table()
        self.runs.setSelectionMode(Table.SelectionMode.ExtendedSelection)
        self.runs.setWordWrap(False)
        self.runs.setTextElideMode(QtCore.Qt.TextElideMode.ElideRight)
        self.runs.setItemDelegateForColumn(0, _FileNames(self))
        self.runs.itemSelectionChanged.connect(self._selected)
        self.runs.itemDoubleClicked.connect(lambda _: self._open())
        header = self.runs.horizontalHeader()
        assert header is not None
        self._header = header
        header.setHighlightSections(False)
        header.setSortIndicatorShown(True)
        # The header's own indicator shifts when columns come and go.
        self._order = _DATE, QtCore.Qt.SortOrder.DescendingOrder
        header.sortIndicatorChanged.connect(self._sort_by)
        self.hint = Label().never_widen()
        self.open_ = button("Open", self._open)
        self.open_.setDefault(True)
        self.reuse = button("Reuse its settings", self._reuse)
        top = row(self._folder, self._progress, button("Another folder...", self._choose))
        top.setStretch(0, 1)
        buttons = row(self.open_, self.reuse, button("Close", self.close))
        buttons.insertStretch(0)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(top)
        layout.addWidget(self.runs, 3)
        layout.addWidget(self.hint)
        layout.addWidget(self.changes, 1)
        layout.addLayout(buttons)
        self._selected()

    def _choose(self) -> None:
        if name := QtWidgets.QFileDialog.getExistingDirectory(self, "Runs", self._folder.text()):
            self.browse(Path(name))

    def browse(self, folder: Path) -> None:
        if self.survey:
            self.survey.stop()
        self._folder.setText(str(folder.resolve()))
        self.survey = Survey(folder, FigureCache(_cache_folder()), self._is_busy)
        self.runs.clearSelection()
        self.listed, self._drawn = [], None
        self.runs.fill([])
        self.refresh()
        self.show()
        self.raise_()

    def hideEvent(self, event: QtGui.QHideEvent | None) -> None:
        # Escape hides a dialog without a close event. Minimising is a spontaneous event.
        if self.survey and event and not event.spontaneous():
            self.survey.stop()
        super().hideEvent(event)

    def refresh(self) -> None:
        if not (survey := self.survey):
            return
        # A row must not move away from under a click.
        viewport = self.runs.viewport()
        may_move = not (viewport and viewport.underMouse() and self.listed)
        state = survey.runs is None, len(survey.figures), survey.waiting, survey.error, may_move
        if state != self._drawn:
            self._drawn = state
            self._progress.setText(f"Analysing: {survey.waiting} to go" if survey.waiting else "")
            self._draw(sort=may_move)

    def _sort_by(self, column: int, direction: QtCore.Qt.SortOrder) -> None:
        if (column, direction) != self._order:
            self._order = column, direction
            self._draw(sort=True)

    def _draw(self, sort: bool) -> None:
        survey = self.survey
        if survey and survey.runs:
            cells = {run.path: _cells(run, survey.figures.get(run.path)) for run in survey.runs}
            selected = {run.path for run in self._chosen()}
            before = self.listed
            if sort:
                self.listed = self._sorted(survey.runs, cells)
            self._write([cells[run.path] for run in self.listed])
            if [run.path for run in before] != [run.path for run in self.listed]:
                self._select(selected)
        self._selected()

    def _sorted(self, runs: list[Listed], cells: dict[Path, list[_Cell]]) -> list[Listed]:
        column, down = self._order[0], self._order[1] == QtCore.Qt.SortOrder.DescendingOrder
        order = {path: own[column].order for path, own in cells.items()}
        known = [run for run in runs if order[run.path] is not None]
        known.sort(key=lambda run: order[run.path], reverse=down)
        known.sort(key=lambda run: cells[run.path][column].is_projection)
        return known + [run for run in runs if order[run.path] is None]

    def _write(self, rows: list[list[_Cell]]) -> None:
        """Fill the table once. After that, changing its cells keeps the widths and is quick."""
        texts = [[cell.text for cell in cells] for cells in rows]
        if not self.runs.rows:
            self.runs.fill(texts, list(_COLUMNS))
            self._header.setSortIndicator(*self._order)
            for x, widest in enumerate(list(_COLUMNS.values())[:-1]):
                self.runs.setColumnWidth(x, self._width(widest))
        self.runs.rows = texts
        for y, cells in enumerate(rows):
            for x, cell in enumerate(cells):
                if item := self.runs.item(y, x):
                    item.setText(cell.text)
                    item.setToolTip(tooltip(cell.tip))
        for x in _FIGURES:  # a shortened number would mislead
            longest = max((cells[x] for cells in texts), key=len)
            self.runs.setColumnWidth(x, max(self._width(longest), self.runs.columnWidth(x)))

    def _width(self, text: str) -> int:
        return self.fontMetrics().horizontalAdvance(text) + _PADDING

    def _select(self, paths: set[Path]) -> None:
        model, selection = self.runs.model(), self.runs.selectionModel()
        assert model is not None
        assert selection is not None
        rows = QtCore.QItemSelection()
        for y, run in enumerate(self.listed):
            if run.path in paths:
                rows.select(model.index(y, 0), model.index(y, len(_COLUMNS) - 1))
        selection.select(rows, QtCore.QItemSelectionModel.SelectionFlag.ClearAndSelect)

    def _chosen(self) -> list[Listed]:
        rows = sorted({index.row() for index in self.runs.selectedIndexes()})
        return [self.listed[number] for number in rows]

    def _to_open(self) -> list[Listed]:
        """Return one run of any kind, or two captures, or nothing."""
        chosen = [run for run in self._chosen() if run.kind]
        captures = [run for run in chosen if run.bench]
        return captures if len(captures) == 2 else chosen if len(chosen) == 1 else []

    def _selected(self) -> None:
        chosen = self._to_open()
        benches = [run.bench for run in chosen if run.bench]
        self.open_.setEnabled(bool(chosen))
        self.open_.setText("Overlay" if len(chosen) == 2 else "Open")
        self.reuse.setEnabled(len(benches) == 1)
        changes, hint = [], "Click a heading to sort. Select two captures to compare them."
        if len(benches) == 2:
            changes = differences(*benches)
            hint = "Their settings differ in:" if changes else "Their settings are the same."
        elif (survey := self.survey) and not self.listed:
            hint = survey.error or (
                "No runs here." if survey.runs == [] else "Reading the folder..."
            )
        self.hint.setText(hint)
        self.changes.fill(changes, ("Setting", *(run.name for run in chosen)))
        self.changes.setHorizontalHeaderLabels(("Setting", *(run.name for run in chosen)))

    def _open(self) -> None:
        if paths := [run.path for run in self._to_open()]:
            self.opened.emit(*[*paths, None][:2])
            self.close()

    def _reuse(self) -> None:
        run = self._to_open()[0]
        self.reused.emit(run.bench, run.path)
        self.close()

"""What the window has on show: a stored run or sheet, or the last procedure that measured."""

import contextlib
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from labapp.dashboard.runner import Runner
from labapp.sheets.alignment import alignment_sheet
from labapp.sheets.catalog import live_sheet
from labapp.sheets.model import Sheet
from labapp.wording import window
from procedures.alignment import Alignment
from procedures.analysis.history import View
from procedures.custom import CustomRun
from procedures.monitoring import Monitor
from procedures.offline.viewing import Viewer

_SHEET_S = 0.1
_UNITS = ("days", 86400), ("h", 3600), ("min", 60)


@dataclass(frozen=True)
class Shown:
    """A sweep has both a sheet and the view of its present point."""

    view: View | None = None
    sheet: Sheet | None = None
    title: str = "Nothing has been measured yet"  # of the view
    measured: datetime | None = None  # when the view's newest record was taken
    is_live: bool = False
    is_stored: bool = False
    path: Path | None = None  # from which its report is made
    alignment: Alignment | None = None

    @property
    def can_report(self) -> bool:
        """A procedure that ends before it has measured leaves no file, or an empty folder."""
        if self.alignment:
            return bool(self.alignment.view.readings)
        if self.path is None or self.is_live:
            return False
        try:
            return any(self.path.glob("*.h5")) if self.path.is_dir() else self.path.exists()
        except OSError:
            return False


def age(measured: datetime | None) -> str:
    if measured is None:
        return ""
    seconds = max((datetime.now(UTC) - measured).total_seconds(), 0)
    unit, size = next(((u, size) for u, size in _UNITS if seconds >= 2 * size), ("s", 1))
    when = f", on {measured.astimezone():%Y-%m-%d at %H:%M}" * (size > 60)
    return f"{seconds // size:.0f} {unit} ago{when}"


def _of(view: View) -> str:
    return f" ({view.result.origin}), {window(view.result)}" if view.result else ""


def stored(viewer: Viewer) -> Shown:
    view, measured = viewer.view, None
    other = f", with {viewer.other.name}" if viewer.other else ""
    status = f", {view.result.status}" if view.result else ""
    with contextlib.suppress(ValueError):  # a file may hold anything
        measured = datetime.fromisoformat(viewer.created_utc).astimezone()
    title = f"{viewer.path.name}{_of(view)}{status}{other}; begun"
    return Shown(view, None, title, measured, is_stored=True, path=viewer.path)


class Follower:
    """Remembers when the runner's view last changed, and makes its sheet no oftener than is seen."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._view: View | None = None
        self._measured: datetime | None = None
        self._sheet: Sheet | None = None
        self._source: object = None
        self._state: object = None
        self._made_s = 0.0

    def shown(self) -> Shown:
        runner = self._runner
        if runner.shown is None:
            return Shown(View())
        job, procedure = runner.shown
        is_live = runner.is_busy and runner.procedure is procedure
        history = getattr(procedure, "history", None)
        view, path = history and history.view, getattr(procedure, "output", None)
        if view is not self._view:
            self._view, self._measured = view, datetime.now(UTC) if view and view.result else None
        title = f"{job.title}, {path.name}{_of(view)}" if view and path else job.title
        if job.sweep:
            path = job.sweep.folder
        elif isinstance(procedure, Monitor):
            path = procedure.folder
        elif isinstance(procedure, CustomRun):
            path = procedure.table
        sheet = self._sheet_of(job.sweep or procedure, is_live) if job.sweep or not view else None
        alignment = procedure if isinstance(procedure, Alignment) else None
        return Shown(view, sheet, title, self._measured, is_live, False, path, alignment)

    def _sheet_of(self, source: object, is_live: bool) -> Sheet | None:
        if source is self._source and is_live and time.monotonic() - self._made_s < _SHEET_S:
            return self._sheet
        if not isinstance(source, Alignment):
            self._sheet = live_sheet(source)
        elif source.view is not self._state:
            self._state = view = source.view
            title = "Alignment" + " (simulated)" * source.bench.is_simulated
            self._sheet = replace(alignment_sheet(view), title=title)
        self._source, self._made_s = source, time.monotonic()
        return self._sheet

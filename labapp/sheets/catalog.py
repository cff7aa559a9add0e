"""The sheet of a procedure while it runs, and of whatever it has left on the disk."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeVar
from weakref import WeakKeyDictionary

from labapp.sheets.alignment import stored_alignment
from labapp.sheets.bias import bias_sheet
from labapp.sheets.check import check_sheet
from labapp.sheets.detector import detector_sheet
from labapp.sheets.model import Sheet
from labapp.sheets.monitor import monitor_sheet
from labapp.sheets.own_table import table_sheet
from labapp.sheets.sweep import sweep_sheet
from procedures.bench.loading import Overrides
from procedures.bias import BiasRun
from procedures.checking import CheckRun
from procedures.detector import DetectorRun
from procedures.errors import InputError
from procedures.formats.result_files import StoredResult, damaged, read_result
from procedures.offline.monitor_folder import monitor_files, read_monitor
from procedures.offline.sweep_folder import MANIFEST, read_sweep
from procedures.sweep import Sweep

State = TypeVar("State")
# By a result file's `kind`.
SHEETS: dict[str, Callable[[StoredResult], Sheet]] = {
    "alignment": stored_alignment,
    "bias": bias_sheet,
    "check": check_sheet,
    "detector": detector_sheet,
}
_drawn: WeakKeyDictionary[object, tuple[object, Sheet]] = WeakKeyDictionary()


def _cached(source: object, state: State, build: Callable[[State], Sheet]) -> Sheet:
    if (last := _drawn.get(source)) is None or last[0] is not state:
        last = _drawn[source] = state, build(state)
    return last[1]


def live_sheet(source: object) -> Sheet | None:
    """Return the same sheet until there is news; None for a source that has no sheet."""
    if isinstance(source, BiasRun | CheckRun | DetectorRun):
        latest = source.found.latest
        return _cached(source, latest, SHEETS[latest.kind])
    if isinstance(source, Sweep):
        return _cached(source, source.view, sweep_sheet)
    return None


def folder_kind(folder: Path) -> Literal["sweep", "monitor"]:
    if os.path.lexists(folder / MANIFEST):
        return "sweep"
    if monitor_files(folder):
        return "monitor"
    raise InputError(
        f"{folder} is neither a sweep's folder, which holds {MANIFEST}, nor a monitor's, which "
        "holds monitor-00001.h5 and its like. Give such a folder, or one file."
    )


def is_sheet(path: Path) -> bool:
    """Return whether a path is for `stored_sheet`, and so is no capture."""
    return path.is_dir() or path.suffix.lower() in (".json", ".csv")


def _result_sheet(path: Path) -> Sheet:
    stored = read_result(path)
    if stored.kind not in SHEETS:
        raise InputError(
            f"{path} holds a result of the kind {stored.kind[:40]!r}, which this labapp does not "
            "know. Upgrade labapp."
        )
    try:
        return SHEETS[stored.kind](stored)
    except InputError as error:
        raise InputError(f"{path} cannot be shown. {error}") from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, "its result") from error


def stored_sheet(
    path: str | Path, settings: Overrides = (), progress: Callable[[float], None] = lambda _: None
) -> Sheet:
    """Read a sweep's or a monitor's folder, a result file, or the CSV of a user's procedure.

    `settings` change the analysis of a folder's captures. `progress` may raise to stop.
    """
    path = Path(path)
    if path.is_dir():
        if folder_kind(path) == "sweep":
            return sweep_sheet(read_sweep(path, settings, progress))
        return monitor_sheet(read_monitor(path, settings, progress), path.resolve().name)
    if settings:
        raise InputError(f"{path} holds no samples to analyse again, so leave out --set.")
    return table_sheet(path) if path.suffix.lower() == ".csv" else _result_sheet(path)

"""The runs in a folder: captures, the folders of sweeps and monitors, and result files."""

import contextlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from procedures.bench.model import Bench
from procedures.capture.reader import open_capture
from procedures.errors import InputError
from procedures.formats.files import read_text
from procedures.formats.result_files import FORMAT, read_result
from procedures.formats.state_files import MAX_STATE_BYTES

_MONITOR_FILE = re.compile(r"monitor-\d+\.h5")


@dataclass(frozen=True)
class Listed:
    path: Path
    name: str  # within the folder
    status: str
    note: str
    created_utc: str = ""
    records: int = 0
    bench: Bench | None = None  # of a capture
    kind: str = ""  # "capture", "sweep", "monitor" or "result"; nothing if it cannot be opened


def capture_paths(folder: Path, depth: int = 1) -> list[Path]:
    """Return the .h5 files of a folder, and of those within it such as a sweep's."""
    return _paths(folder, (".h5", ".hdf5"), depth)


def _paths(folder: Path, suffixes: tuple[str, ...], depth: int = 1) -> list[Path]:
    paths = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir() and depth and os.access(path, os.R_OK | os.X_OK):
            paths += _paths(path, suffixes, depth - 1)
        elif path.suffix.lower() in suffixes:
            paths.append(path)
    return paths


def list_captures(folder: Path, pause: Callable[[], None] = lambda: None) -> list[Listed]:
    """Describe a folder's captures, the newest first. `pause` is called before each file."""
    found = []
    for path in capture_paths(folder):
        pause()
        name = str(path.relative_to(folder))
        try:
            with open_capture(path) as capture:
                bench = capture.setup.bench
                about = capture.status, bench.run.note, capture.created_utc, len(capture)
                found.append(Listed(path, name, *about, bench, "capture"))
        except InputError as error:
            found.append(Listed(path, name, "not readable", str(error).removeprefix(f"{path} ")))
    return _newest_first(found)


def list_runs(folder: Path, pause: Callable[[], None] = lambda: None) -> list[Listed]:
    """Describe all that can be opened in a folder, itself included, the newest first."""
    captures = list_captures(folder, pause)
    within: dict[Path, list[Listed]] = {}
    for run in captures:
        within.setdefault(run.path.parent, []).append(run)
    others = [_series(path, folder, runs) for path, runs in within.items()]
    for path in _paths(folder, (".json",)):
        pause()
        others.append(_result(path, str(path.relative_to(folder))))
    return _newest_first([*captures, *filter(None, others)])


def _newest_first(runs: list[Listed]) -> list[Listed]:
    return sorted(runs, key=lambda run: run.created_utc, reverse=True)


def _series(path: Path, folder: Path, captures: list[Listed]) -> Listed | None:
    """Describe a sweep's or a monitor's folder. It dates from its first capture."""
    if (manifest := path / "sweep.json").is_file():
        kind, about = "sweep", ""
        with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
            stored = json.loads(read_text(manifest, MAX_STATE_BYTES))
            about = f"{len(stored['values'])} values of {stored['key']}"
    elif captures := [run for run in captures if _MONITOR_FILE.fullmatch(run.path.name)]:
        kind, about = "monitor", f"{len(captures)} file{'s' * (len(captures) != 1)}"
    else:
        return None
    whole = [run for run in captures if run.bench]
    name = f"{path.resolve().name if path == folder else path.name}{os.sep}"
    note = "; ".join(filter(None, [whole[-1].note if whole else "", about]))
    created_utc, records = whole[-1].created_utc if whole else "", sum(r.records for r in whole)
    return Listed(path, name, kind, note, created_utc, records, kind=kind)


def _result(path: Path, name: str) -> Listed | None:
    """Describe a result file. Other JSON files are no runs, and are left out."""
    try:
        stored = read_result(path)
    except InputError as error:
        with contextlib.suppress(InputError):
            if f'"{FORMAT}"' in read_text(path, MAX_STATE_BYTES):
                return Listed(path, name, "not readable", str(error).removeprefix(f"{path} "))
        return None
    run = stored.bench_tables.get("run")
    note = str(run.get("note", "")) if isinstance(run, dict) else ""
    return Listed(path, name, stored.kind, note, stored.created_utc, kind="result")

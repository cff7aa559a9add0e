"""The captures in a folder."""

import os
from dataclasses import dataclass
from pathlib import Path

from procedures.bench.model import Bench
from procedures.capture.reader import open_capture
from procedures.errors import InputError


@dataclass(frozen=True)
class Listed:
    path: Path
    name: str  # within the folder
    status: str
    note: str
    created_utc: str = ""
    records: int = 0
    bench: Bench | None = None


def capture_paths(folder: Path, depth: int = 1) -> list[Path]:
    """Return the .h5 files of a folder, and of those within it such as a sweep's."""
    paths = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir() and depth and os.access(path, os.R_OK | os.X_OK):
            paths += capture_paths(path, depth - 1)
        elif path.suffix.lower() in (".h5", ".hdf5"):
            paths.append(path)
    return paths


def list_captures(folder: Path) -> list[Listed]:
    """Describe a folder's captures, the newest first."""
    found = []
    for path in capture_paths(folder):
        name = str(path.relative_to(folder))
        try:
            with open_capture(path) as capture:
                bench, about = capture.setup.bench, (capture.created_utc, len(capture))
                found.append(Listed(path, name, capture.status, bench.run.note, *about, bench))
        except InputError as error:
            found.append(Listed(path, name, "not readable", str(error).removeprefix(f"{path} ")))
    return sorted(found, key=lambda run: run.created_utc, reverse=True)

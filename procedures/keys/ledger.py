"""The frames that have gone into a distillation. A second try on them would add to the first's leak."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import platformdirs

from procedures.errors import InputError

_TABLE = "CREATE TABLE IF NOT EXISTS spent (frame TEXT PRIMARY KEY, utc TEXT NOT NULL)"


def ledger_path() -> Path:
    chosen = os.environ.get("LABAPP_LEDGER")
    return Path(chosen) if chosen else platformdirs.user_state_path("labapp") / "ledger.sqlite"


@contextlib.contextmanager
def _ledger() -> Iterator[sqlite3.Connection]:
    """Yield it within one transaction, during which no other process can write."""
    path = ledger_path()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(path, 30, isolation_level=None)) as ledger, ledger:
            ledger.execute("BEGIN IMMEDIATE")
            ledger.execute(_TABLE)
            yield ledger
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"The ledger of distilled frames, {path}, cannot be used ({error}). Restore it from a "
            "backup, or set LABAPP_LEDGER to a new file and distil only new captures."
        ) from error


def _refuse_spent(ledger: sqlite3.Connection, frames: Sequence[str]) -> None:
    rows = (
        ledger.execute("SELECT utc FROM spent WHERE frame = ?", (f,)).fetchone() for f in frames
    )
    if times := [row[0] for row in rows if row]:
        raise InputError(
            f"{len(times)} of these {len(frames)} frames were already used by a distillation at "
            f"{min(times)}, from this capture or a copy. Its messages were public, so the frames "
            "cannot give another key; record new ones."
        )


def check_unspent(frames: Sequence[str]) -> None:
    with _ledger() as ledger:
        _refuse_spent(ledger, frames)


def spend(frames: Sequence[str]) -> None:
    """Mark all of the frames on disk, or refuse them all."""
    now = datetime.now(UTC).isoformat(timespec="seconds")
    with _ledger() as ledger:
        _refuse_spent(ledger, frames)
        ledger.executemany("INSERT INTO spent VALUES (?, ?)", ((frame, now) for frame in frames))

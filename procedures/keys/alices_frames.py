"""The data frames that Alice's station has sent, in one SQLite file for each run."""

import contextlib
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from calibration.modem.frame import FramePlan
from procedures.errors import RunError
from procedures.formats.files import create, fresh_name
from procedures.keys.key_files import sync_folder
from procedures.keys.messages import NoKey
from procedures.keys.plan import frame_tag
from procedures.records import Sent

_TABLE = """CREATE TABLE frames (
    tag TEXT PRIMARY KEY, users BLOB, variance BLOB, disclosed BLOB, symbols BLOB
)"""
_VERSION = 1
_SPARE_BYTES = 2**28  # so that she can still distil what she has


class FrameWriter:
    """A frame is on the disk when `add` returns. The file is made for the first one."""

    def __init__(self, folder: Path, plan: FramePlan, users: np.ndarray) -> None:
        """`users` has the number of each sub-channel's user."""
        self._folder, self._plan, self._users = folder, plan, users.astype("u1").tobytes()
        self._file: sqlite3.Connection | None = None
        self._cure = f"Make room in {folder}: frames that have been distilled can be deleted."

    def _open(self) -> sqlite3.Connection:
        with create(path := fresh_name("frames", ".sqlite", self._folder), private=True):
            sync_folder(self._folder)
        file = sqlite3.connect(path, check_same_thread=False)
        file.executescript(
            f"PRAGMA page_size = 65536; BEGIN; {_TABLE}; PRAGMA user_version = {_VERSION}; COMMIT"
        )
        return file

    def add(self, sent: Sent) -> None:
        assert sent.disclosed is not None
        row = (
            frame_tag(self._plan, sent.symbols),
            self._users,
            sent.variance.astype("<f8").tobytes(),
            sent.disclosed.astype("u1").tobytes(),
            sent.symbols[0, self._plan.known_symbols :].astype("<c8").tobytes(),
        )
        if shutil.disk_usage(self._folder).free < len(row[-1]) + _SPARE_BYTES:
            raise RunError(f"Alice's disk is nearly full. {self._cure}")
        try:
            self._file = self._file or self._open()
            with self._file:
                self._file.execute("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", row)
        except sqlite3.Error as error:
            raise RunError(f"Alice cannot store a frame ({error}). {self._cure}") from error

    def close(self) -> None:
        if self._file:
            self._file.close()


class StoredFrames:
    """Those of a folder's frames that a distillation asks for."""

    def __init__(self, folder: Path, tags: Sequence[str]) -> None:
        self._paths: dict[str, Path] = {}
        self._users: dict[str, bytes] = {}
        self.unreadable: list[str] = []
        wanted = set(tags)
        for path in sorted(folder.glob("*.sqlite")):
            try:
                with self._opened(path) as file:
                    for tag, users in file.execute("SELECT tag, users FROM frames"):
                        if tag in wanted:
                            self._paths[tag], self._users[tag] = path, users
            except sqlite3.Error:
                self.unreadable.append(path.name)
        self.missing = len(wanted) - len(self._paths)

    @staticmethod
    @contextlib.contextmanager
    def _opened(path: Path) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(path)) as file:
            if file.execute("PRAGMA user_version").fetchone()[0] != _VERSION:
                raise sqlite3.DatabaseError("another format")
            yield file

    def ledger_names(self, tag: str, subchannels: Sequence[int]) -> list[str]:
        """Each user's part of a frame is spent by itself."""
        users = self._users.get(tag, b"")
        return [f"alice {tag} {user}" for user in {users[k] for k in subchannels if k < len(users)}]

    def key_symbols(self, tag: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the symbols that were not disclosed, and their V_A."""
        try:
            with self._opened(self._paths[tag]) as file:
                query = "SELECT variance, disclosed, symbols FROM frames WHERE tag = ?"
                stored = zip(
                    file.execute(query, (tag,)).fetchone(), ("<f8", "u1", "<c8"), strict=True
                )
            variance, disclosed, symbols = (np.frombuffer(*each) for each in stored)
            return symbols.reshape(disclosed.size, variance.size)[disclosed == 0], variance
        except (KeyError, TypeError, ValueError, sqlite3.Error):
            raise NoKey("Alice's record of a frame is missing or damaged") from None

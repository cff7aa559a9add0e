"""A campaign's table, and beside it a folder with a JSON file for each finished result."""

import contextlib
import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import filelock
from pydantic import TypeAdapter

from procedures.analysis.result import Result
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new, read_text
from procedures.formats.state_files import MAX_STATE_BYTES, read_manifest, replace, replace_table
from procedures.offline.campaign.task import Task, digest_of

# It rises whenever a capture gives other figures, so that no table keeps the old ones.
REVISION = 5
_FORMAT = "labapp campaign 1"
_CURE = "choose another name for the table"


class Store:
    def __init__(self, table: Path) -> None:
        if table.suffix.lower() != ".csv" or table.is_dir():
            raise InputError(f"-o takes the name of a table, such as summary.csv, and not {table}.")
        self.table, self.folder = table, table.with_name(f"{table.name}.state")
        self._manifest = self.folder / "campaign.json"
        self._results = TypeAdapter(Result)
        self._table_crc: object = None
        self._has_results = False

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Begin a campaign, or take up the one that wrote this table."""
        if not os.path.lexists(self._manifest):
            check_new(self.table)
            if not self.folder.is_dir():
                check_new(self.folder)
                self.folder.mkdir()
            elif any(not path.name.startswith(".") for path in self.folder.iterdir()):
                raise InputError(f"{self.folder} holds other files; {_CURE}.")
            self._write_manifest()
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(filelock.FileLock(self.folder / ".lock", 0))
            except filelock.Timeout:
                raise InputError(
                    f"Another campaign is writing {self.table}; wait for it, or {_CURE}."
                ) from None
            self._table_crc = read_manifest(self._manifest, _FORMAT, _CURE).get("table_crc32")
            self._has_results = any(self.folder.glob("result-*.json"))
            yield

    def _write_manifest(self) -> None:
        manifest = {"format": _FORMAT, "table_crc32": self._table_crc}
        replace(self._manifest, json.dumps(manifest).encode())

    def _place(self, task: Task, digest: str) -> Path:
        work = json.dumps(
            [digest, task.settings, task.version, REVISION], sort_keys=True, default=str
        )
        return self.folder / f"result-{hashlib.sha256(work.encode()).hexdigest()[:32]}.json"

    def finished(self, task: Task) -> Result | None:
        """Return the result of the same contents, settings and version, if it is kept and whole."""
        if self._has_results:
            with contextlib.suppress(ValueError, OSError):
                text = read_text(self._place(task, digest_of(task.path)), MAX_STATE_BYTES)
                result = self._results.validate_json(text)
                return dataclasses.replace(result, capture=str(task.path))
        return None

    def keep(self, task: Task, digest: str, result: Result) -> None:
        values = dataclasses.asdict(dataclasses.replace(result, capture=None))
        # JSON has no NaN or infinity, so they are kept as text.
        values = json.loads(json.dumps(values, default=lambda v: v.tolist()), parse_constant=str)
        with self._writing(self.folder):
            replace(self._place(task, digest), json.dumps(values).encode())

    def write_table(self, data: bytes) -> None:
        with self._writing(self.table):
            self._table_crc = replace_table(self.table, data, self._table_crc)
            self._write_manifest()

    @contextlib.contextmanager
    def _writing(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"{path} cannot be written: {error.strerror}. Close it in other programs, check "
                "the disk, and repeat the command; finished captures are kept."
            ) from error

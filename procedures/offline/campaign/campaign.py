"""Which captures a campaign has, which are finished, and its rows."""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from procedures.analysis.result_table import SUMMARY_COLUMNS, Row, csv_bytes, summary_row
from procedures.bench.loading import Overrides
from procedures.errors import InputError, RunError
from procedures.offline.campaign.cluster import work_on_cluster
from procedures.offline.campaign.local import work_locally
from procedures.offline.campaign.store import Store
from procedures.offline.campaign.task import VERSION, Outcome, Outcomes, Task
from procedures.offline.listing import capture_paths
from procedures.offline.reprocessing import checked_settings

_COLUMNS = ("capture", *(name for name in SUMMARY_COLUMNS if name != "capture"), "error")
_TABLE_INTERVAL_S = 5.0


def _captures(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112, as Path.is_dir raises for some bad names
        return [path]
    try:
        paths = capture_paths(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not paths:
        raise InputError(f"{path} holds no .h5 file; check the folder's name.")
    return paths


class Campaign:
    """Checks its input when it is made, and writes nothing before `work`."""

    def __init__(self, sources: Sequence[Path], settings: Overrides, table: Path | None) -> None:
        changed = checked_settings(settings)
        paths = [path for source in sources for path in _captures(source)]
        self.is_lone = len(paths) == 1 and paths == list(sources)
        self.tasks = [Task(path, changed, table is not None, VERSION) for path in paths]
        self.rows: list[Row] = [{"capture": str(path), "status": "waiting"} for path in paths]
        self.ended = self.resumed = 0
        self._store = None if table is None else Store(table)

    def work(
        self, jobs: int | None, scheduler: str | None, progress: Callable[[float], None]
    ) -> Outcomes:
        """Yield every capture's outcome: first those kept from before, then the rest as they end."""
        with self._store.opened() if self._store else contextlib.nullcontext():
            pending = {}
            for number, task in enumerate(self.tasks):
                if self._store and (result := self._store.finished(task)):
                    self.resumed += 1
                    yield self._enter(number, Outcome(result), progress)
                else:
                    pending[number] = task
            if scheduler is not None and pending:
                outcomes = work_on_cluster(pending, scheduler)
            else:
                outcomes = work_locally(
                    pending, jobs, lambda part: progress((self.ended + part) / len(self.tasks))
                )
            yield from self._collect(outcomes, progress)

    def _collect(self, outcomes: Outcomes, progress: Callable[[float], None]) -> Outcomes:
        written_s = time.monotonic()
        try:
            with contextlib.closing(outcomes):
                for number, outcome in outcomes:
                    if self._store and outcome.result and not outcome.error:
                        self._store.keep(self.tasks[number], outcome.digest, outcome.result)
                    yield self._enter(number, outcome, progress)
                    if time.monotonic() - written_s > _TABLE_INTERVAL_S:
                        self._try_table()
                        written_s = time.monotonic()
        except BaseException:
            if self.ended > self.resumed:
                self._try_table()
            raise
        self._write_table()

    def _enter(
        self, number: int, outcome: Outcome, progress: Callable[[float], None]
    ) -> tuple[int, Outcome]:
        if outcome.result and not outcome.error:
            self.rows[number] = summary_row(outcome.result)
        else:
            self.rows[number] |= {"status": "failed", "error": outcome.error.replace("\n  ", " ")}
        self.ended += 1
        progress(self.ended / len(self.tasks))
        return number, outcome

    def _write_table(self) -> None:
        if self._store:
            self._store.write_table(csv_bytes(_COLUMNS, self.rows))

    def _try_table(self) -> None:
        """A spreadsheet may hold the table open. That must stop no campaign, and hide no failure."""
        with contextlib.suppress(RunError):
            self._write_table()

"""A sweep of one bench setting: a folder with a capture for each point, and a table."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from procedures.analysis.result import Result
from procedures.analysis.result_table import SUMMARY_COLUMNS, Row, csv_bytes, summary_row
from procedures.base import perform
from procedures.bench.limits import check_bench
from procedures.bench.loading import all_keys, stored_bench, with_settings
from procedures.bench.model import Bench
from procedures.bench.sweep_values import check_count
from procedures.bench.users import codebooks_of
from procedures.calibration_run import CalibrationRun
from procedures.capture.reader import open_capture
from procedures.errors import InputError, RunError
from procedures.formats.files import check_new
from procedures.formats.json_values import plain
from procedures.formats.state_files import free_name, read_manifest, replace, replace_table
from procedures.offline.reprocessing import reprocess
from procedures.offline.sweep_folder import (
    FORMAT,
    MANIFEST,
    TABLE,
    SweepView,
    SweptPoint,
    captures_of,
    comparable,
    flat,
    recorded_at,
)


@dataclass(frozen=True)
class Point:
    number: int  # from 1
    value: object
    label: str
    bench: Bench
    seed: int | None


class Sweep:
    """Checks every point when it is made, and writes nothing before `open`.

    After `open`, either `measure` each of `pending`, or queue its `procedure` and hand that to
    `record` when it has ended.
    """

    def __init__(
        self,
        bench: Bench,
        key: str,
        values: Sequence[object],
        folder: Path,
        seed: int | None = None,
    ) -> None:
        check_count(len(values))
        self.key, self.folder, self.seed = key.strip().lower(), folder, seed
        self.table, self._manifest = folder / TABLE, folder / MANIFEST
        self.points = [self._point(bench, n, value) for n, value in enumerate(values, 1)]
        self.columns = ("point", self.key, *SUMMARY_COLUMNS, "error")
        self.rows: list[Row] = [self._row(point, {"status": "waiting"}) for point in self.points]
        self._table_crc: object = None
        waiting = tuple(SweptPoint(p.number, p.value, p.bench) for p in self.points)
        self.view = SweepView(self.key, waiting)  # replaced as a whole, for a display's thread

    def _point(self, bench: Bench, number: int, value: object) -> Point:
        label = f"{self.key} = {str(value)[:60]}"
        seed = None if self.seed is None else self.seed + number - 1
        try:
            bench = with_settings(bench, {self.key: value})
            check_bench(bench)
            codebooks_of(bench)
        except InputError as error:
            if self.key not in all_keys():
                raise
            cause = str(error) if str(error).startswith(self.key + " =") else f"{label}: {error}"
            raise InputError(f"Point {number}, {cause} Nothing was measured.") from None
        # As a run does, so that the point's bench is the one in its capture.
        if seed is not None and bench.is_simulated and bench.simulation.seed is None:
            bench = with_settings(bench, {"simulation.seed": seed})
        return Point(number, flat(bench)[self.key], label, bench, seed)

    def _row(self, point: Point, values: Row) -> Row:
        return dict.fromkeys(self.columns) | {"point": point.number, self.key: point.value} | values

    @property
    def pending(self) -> list[Point]:
        """The points without a result, those that failed too."""
        return [p for p in self.points if self.rows[p.number - 1]["status"] != "finished"]

    def open(self, progress: Callable[[float], None] = lambda _: None) -> None:
        """Make the folder, or take up the finished points of this same sweep from it."""
        if os.path.lexists(self._manifest):
            self._table_crc = self._checked_manifest().get("table_crc32")
            for point in self.points:
                self._take_up(point)
                progress(point.number / len(self.points))
        else:
            if not self.folder.is_dir():
                check_new(self.folder)
                self.folder.mkdir()
            elif any(not path.name.startswith(".") for path in self.folder.iterdir()):
                raise InputError(f"{self.folder} holds other files; choose a new or empty folder.")
            check_new(self._manifest)
            self._write_manifest()
        self.write_table()

    def _identity(self) -> dict[str, Any]:
        values = [point.value for point in self.points]
        return {"format": FORMAT, "key": self.key, "values": values, "seed": self.seed}

    def _write_manifest(self) -> None:
        rest = {
            "table_crc32": self._table_crc,
            "bench": self.points[0].bench.model_dump(mode="json"),
        }
        replace(self._manifest, json.dumps(self._identity() | rest, indent=1).encode())

    def _checked_manifest(self) -> dict[str, Any]:
        stored = read_manifest(self._manifest, FORMAT, "choose another folder")
        then = stored | flat(stored_bench(stored.get("bench"), self._manifest))
        now = self._identity() | flat(self.points[0].bench)
        is_first_release = "corrections" not in stored["bench"].get("receiver", ())
        for name, value in comparable(now, is_first_release).items():
            if then.get(name) != value:
                raise InputError(
                    f"{self.folder} holds another sweep, with {name} = {str(then.get(name))[:200]} "
                    f"and not {str(value)[:200]}; repeat its command, or choose another folder."
                )
        return stored

    def _take_up(self, point: Point) -> None:
        """Analyse the point's latest capture that is whole. The others stay as they are."""
        for path in captures_of(self.folder, point.number):
            with contextlib.suppress(InputError):
                with open_capture(path) as capture:
                    then, now = (
                        comparable(flat(bench), capture.format_version == 1)
                        for bench in (capture.setup.bench, point.bench)
                    )
                    whole = capture.status == "finished" and then == now
                    measured = recorded_at(capture.created_utc)
                if whole and (result := reprocess(path)).measured:
                    self._enter(point, summary_row(result), path)
                    self._show(point, result, measured)
                    return

    def _enter(self, point: Point, values: Row, capture: Path | None) -> None:
        self.rows[point.number - 1] = self._row(
            point, values | {"capture": capture and capture.name}
        )

    def _show(self, point: Point, result: Result | None, measured: datetime | None) -> None:
        row = self.rows[point.number - 1]
        state = str(row["status"]), str(row["error"] or "")
        shown = SweptPoint(point.number, point.value, point.bench, *state)
        if result is not None and shown.status == "finished":
            shown = shown.finished(result, measured)
        self.view = self.view.with_point(shown)

    def procedure(self, point: Point) -> CalibrationRun:
        """Return the point's run, into a capture whose name is not taken."""
        output = free_name(self.folder / f"point-{point.number:04}.h5")
        return CalibrationRun(point.bench, output, point.seed)

    def record(self, point: Point, run: CalibrationRun) -> None:
        """Enter a run that has ended. One that ended badly gets a reason, and no numbers."""
        result, values = run.result, Row(status=run.outcome)
        if run.outcome == "failed":
            values["error"] = "; ".join(filter(None, [str(run.error or ""), *run.unsafe]))
        elif run.outcome == "finished" and result is not None:
            values = summary_row(result) if result.measured else _unusable(result)
        self._enter(point, values, run.output if run.capture else None)
        self._show(point, result, datetime.now(UTC))
        # A spreadsheet may hold the table open. That must stop no sweep, and hide no failure.
        with contextlib.suppress(RunError):
            self.write_table()

    def measure(self, point: Point, perform: Callable[[CalibrationRun], None] = perform) -> Row:
        """Run a point and return its row. A failure is raised only if no point may follow."""
        run = self.procedure(point)
        try:
            perform(run)
        except (InputError, RunError):
            if run.unsafe:
                raise
        finally:
            self.record(point, run)
        return self.rows[point.number - 1]

    def write_table(self) -> None:
        """Bring the table up to date. One that somebody has edited is kept under another name."""
        data = csv_bytes(self.columns, self.rows)
        try:
            self._table_crc = replace_table(self.table, data, self._table_crc)
            self._write_manifest()
        except OSError as error:
            raise RunError(
                f"{self.table} cannot be written: {error.strerror}. Close it in other programs, "
                "check the disk, and repeat the command; finished points are kept."
            ) from error


def _unusable(result: Result) -> Row:
    reasons = dict.fromkeys(rejection.reason for rejection in result.rejections)
    cause = "; ".join(list(reasons)[:3]) or "no signal stands out of the noise"
    return {"status": "failed", "error": f"There is no usable data frame: {cause}."}


def sweep(
    bench: Bench, key: str, values: Iterable[object], folder: str | Path, seed: int | None = None
) -> list[Row]:
    """Do a run for each value of one key, and return the table's rows. A repeated call resumes."""
    scan = Sweep(bench, key, plain(list(values)), Path(folder), seed)
    scan.open()
    for point in scan.pending:
        scan.measure(point)
    return scan.rows

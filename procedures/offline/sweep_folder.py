"""A sweep as a display shows it, and reading one from its folder without changing a file."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from procedures.analysis.result import Result
from procedures.bench.loading import MIGRATED_KEYS, Overrides, stored_bench, with_settings
from procedures.bench.model import Bench
from procedures.bench.sweep_values import check_count
from procedures.capture.reader import open_capture
from procedures.errors import InputError
from procedures.formats.files import read_text
from procedures.formats.state_files import MAX_STATE_BYTES, read_manifest
from procedures.offline.reprocessing import checked_settings, reprocess, why_unusable

FORMAT, MANIFEST, TABLE = "labapp sweep 1", "sweep.json", "sweep.csv"


@dataclass(frozen=True)
class SweptPoint:
    number: int  # from 1
    value: object
    bench: Bench
    status: str = "waiting"
    error: str = ""
    result: Result | None = None  # only of a finished point, and without its sub-channels
    subchannels_used: int = 0
    measured: datetime | None = None

    def finished(self, result: Result, measured: datetime | None) -> "SweptPoint":
        """A thousand points' sub-channels would fill the memory, so they are left out."""
        used = int(result.column("selected").sum())
        short = replace(result, subchannels=())
        return SweptPoint(
            self.number, self.value, self.bench, "finished", "", short, used, measured
        )


@dataclass(frozen=True)
class SweepView:
    """It never changes, so any thread may read it."""

    key: str
    points: tuple[SweptPoint, ...]

    def with_point(self, point: SweptPoint) -> "SweepView":
        return SweepView(
            self.key, tuple(point if p.number == point.number else p for p in self.points)
        )


def flat(bench: Bench) -> dict[str, object]:
    tables = bench.model_dump(mode="json")
    return {f"{name}.{key}": v for name, table in tables.items() for key, v in table.items()}


def comparable(settings: dict[str, Any], is_first_release: bool) -> dict[str, Any]:
    """A sweep of the first release goes on, though it lacked some of today's keys."""
    return {k: v for k, v in settings.items() if not (is_first_release and k in MIGRATED_KEYS)}


def captures_of(folder: Path, number: int) -> list[Path]:
    """Return a point's attempts, the latest first."""
    paths = folder.glob(f"point-{number:04}*.h5")
    return sorted(paths, key=lambda path: (len(path.name), path.name), reverse=True)


def recorded_at(created_utc: str) -> datetime | None:
    try:
        created = datetime.fromisoformat(created_utc)
    except ValueError:
        return None
    return created.replace(tzinfo=created.tzinfo or UTC)


def _listed(folder: Path) -> dict[str, dict[str, str]]:
    """The table alone tells why a point without a capture failed. Its numbers are not used."""
    try:
        rows = csv.DictReader(io.StringIO(read_text(folder / TABLE, MAX_STATE_BYTES)))
        return {row.get("point", ""): row for row in rows}
    except (InputError, csv.Error):
        return {}


def _analysed(
    point: SweptPoint, path: Path, settings: Overrides, progress: Callable[[float], None]
) -> SweptPoint:
    """Raise `InputError` if a capture does not give this point."""
    with open_capture(path) as capture:
        then, now = (
            comparable(flat(bench), capture.format_version == 1)
            for bench in (capture.setup.bench, point.bench)
        )
        if capture.status != "finished":
            state = "still running or cut off" if capture.status == "running" else capture.status
            raise InputError(f"{path.name} is {state}.")
        # Each point has a seed of its own.
        if other := [key for key in now if then.get(key) != now[key] and key != "simulation.seed"]:
            raise InputError(f"{path.name} is not of this point: its {other[0]} differs.")
        measured = recorded_at(capture.created_utc)
    if not (result := reprocess(path, settings, progress)).measured:
        raise InputError(" ".join(why_unusable(result).split()))
    return point.finished(result, measured)


def _read_point(
    point: SweptPoint,
    folder: Path,
    row: dict[str, str],
    settings: Overrides,
    progress: Callable[[float], None],
) -> SweptPoint:
    causes = []
    for path in captures_of(folder, point.number):
        try:
            return _analysed(point, path, settings, progress)
        except InputError as error:
            causes.append(str(error))
    if row.get("status") in ("failed", "aborted"):
        return replace(point, status=row["status"], error=row.get("error") or "".join(causes[:1]))
    if causes:
        return replace(point, status="unreadable", error=causes[0])
    if row.get("status") == "finished":
        return replace(point, status="missing", error="Its capture is not in the folder.")
    return point


def read_sweep(
    folder: Path, settings: Overrides = (), progress: Callable[[float], None] = lambda _: None
) -> SweepView:
    """Analyse each point's latest whole capture again, as resuming the sweep would."""
    changed, manifest = checked_settings(settings), folder / MANIFEST
    stored = read_manifest(manifest, FORMAT, "copy it again")
    key, values = stored.get("key"), stored.get("values")
    first = stored_bench(stored.get("bench"), manifest)
    if not (isinstance(key, str) and key in flat(first) and isinstance(values, list)):
        raise InputError(f"{manifest} is damaged: it lacks the key or the values; copy it again.")
    check_count(len(values))
    if key in changed:
        raise InputError(f"{key} is what was swept, so --set cannot change it; leave it out.")
    points: list[SweptPoint] = []
    listed = _listed(folder)

    def advance(fraction: float) -> None:
        progress((len(points) + fraction) / len(values))

    for number, value in enumerate(values, 1):
        advance(0.0)
        point = SweptPoint(number, value, with_settings(first, {key: value}))
        point = _read_point(point, folder, listed.get(str(number), {}), changed, advance)
        points.append(replace(point, bench=with_settings(point.bench, changed)))
    return SweepView(key, tuple(points))

"""A monitor's captures on one time axis, analysed again as the monitor analysed them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from procedures.analysis.analysis import Analysis
from procedures.analysis.history import FrameRow, History, frame_row, rates_so_far
from procedures.analysis.result import Alarm, Result
from procedures.analysis.summary import summarise
from procedures.bench.loading import Overrides
from procedures.bench.model import Bench
from procedures.capture.reader import Capture, DamagedRecord, open_capture
from procedures.errors import InputError
from procedures.offline.reprocessing import Replay, checked_settings
from procedures.offline.sweep_folder import recorded_at
from procedures.offline.thinning import Thinned
from procedures.records import Reception, Record

_NAME = re.compile(r"monitor-(\d+)\.h5")
_LISTED_ALARMS = 500
# Within this, the bench's clock is trusted over the time at which an event was logged.
_CLOCK_SLACK_S = 10.0


class Moment(NamedTuple):
    """One frame. Its rates are those of the monitor's window at that time."""

    time_s: float  # since the first file's monitor began
    file: str
    frame: FrameRow
    is_projection: bool
    alarms: tuple[str, ...]  # the kinds that are active


class Raised(NamedTuple):
    time_s: float
    file: str
    alarm: Alarm


@dataclass
class MonitorFile:
    name: str
    status: str  # the capture's, or "unreadable"
    problem: str = ""
    first_s: float = math.nan  # of its frames
    last_s: float = math.nan
    frames: int = 0
    rejected: int = 0
    is_restart: bool = False  # another monitor wrote it than the file before
    warnings: tuple[str, ...] = ()


def _lowest_rate(moment: Moment) -> float:
    """A rate that is not resolved counts as the lowest."""
    frame = moment.frame
    return -frame.key_rate_bps_so_far * (frame.key_rate_low_bps_so_far > 0)


def _scores(moment: Moment) -> dict[str, float]:
    """Thinning keeps the extremes, and so hides no dip, rejection or alarm."""
    frame = moment.frame
    scores = dict.fromkeys([*moment.alarms, *["rejected"] * bool(frame.rejection)], 0.0)
    if frame.kind != "pilot":
        for name in ("transmittance", "excess_noise"):
            scores |= {f"most {name}": (value := getattr(frame, name)), f"least {name}": -value}
        scores["least key"] = _lowest_rate(moment)
    return scores


@dataclass
class MonitorView:
    files: list[MonitorFile] = field(default_factory=list)
    moments: Thinned[Moment] = field(default_factory=lambda: Thinned(_scores))
    alarms: list[Raised] = field(default_factory=list)  # the first ones
    alarm_count: int = 0
    began: datetime | None = None  # at a `time_s` of 0
    bench: Bench | None = None  # of the last file that could be read
    origins: set[str] = field(default_factory=set)
    latest: Result | None = None  # of the window at the last data frame
    latest_file: str = ""


def monitor_files(folder: Path) -> list[Path]:
    numbered = ((_NAME.fullmatch(path.name), path) for path in folder.glob("monitor-*.h5"))
    return [path for _, path in sorted((int(n[1]), path) for n, path in numbered if n)]


def _clock_zero(capture: Capture) -> datetime | None:
    """Return when the bench's clock read 0, from the event that follows the first shot noise."""
    event = capture.last_event("snapshot", when="measuring")
    logged, number = recorded_at(str(event.get("utc"))), event.get("record")
    if logged and isinstance(number, int) and 0 < number <= len(capture):
        try:
            return logged - timedelta(seconds=capture.record(number - 1, raw=False).time_s)
        except (DamagedRecord, OverflowError):
            pass
    return recorded_at(capture.created_utc)


class _Reader(History):
    """Takes the place of a display's history, and keeps nothing that grows with the frames."""

    def __init__(self, each: Callable[[Moment], None]) -> None:
        super().__init__()
        self.found, self._each = MonitorView(), each
        self._offset_s = self._last_s = 0.0
        self._earlier: Analysis | None = None  # of the file before, if its monitor went on
        self._alarms_seen = 0
        self._waiting: Moment | None = None  # for the shot-noise record after it

    def read(self, path: Path, settings: Overrides, progress: Callable[[float], None]) -> None:
        found = self.found
        found.files.append(file := MonitorFile(path.name, "unreadable"))
        try:
            capture = open_capture(path)
        except InputError as error:
            file.problem = str(error).replace(str(path), path.name)
            return
        with capture:
            replay = Replay(capture, settings, self)
            analysis, file.status = replay.analysis, capture.status
            found.bench, self._alarms_seen = analysis.setup.bench, 0
            found.origins.add(capture.setup.origin)
            self._place(capture, analysis, file)
            replay.advance(progress)
            self._pass_on()
            has_ended = capture.status != "finished" or capture.last_event("snapshot", when="end")
        self._earlier = None if has_ended else analysis
        if file.frames:
            found.latest, found.latest_file = summarise(analysis, recent=True), path.name
            file.warnings = found.latest.warnings

    def _place(self, capture: Capture, analysis: Analysis, file: MonitorFile) -> None:
        """The files of one monitor share its clock. Another monitor is placed by the date."""
        found, zero = self.found, _clock_zero(capture)
        found.began = found.began or zero
        by_date_s = (zero - found.began).total_seconds() if zero and found.began else self._last_s
        seed = capture.setup.bench.simulation.seed
        # With a seed, the simulated bench's clock has nothing to do with the computer's.
        is_ticking = capture.setup.origin == "simulated" and seed is not None
        if self._earlier and (is_ticking or abs(by_date_s - self._offset_s) < _CLOCK_SLACK_S):
            analysis.estimates.window.take_over(self._earlier.estimates.window)
        else:
            file.is_restart = any(other.status != "unreadable" for other in found.files[:-1])
            self._offset_s = by_date_s

    def add(self, analysis: Analysis, record: Record, reception: Reception, rejection: str) -> None:
        found, alarms, file = self.found, analysis.alarms, self.found.files[-1]
        time_s = self._last_s
        if record.kind.is_frame and record.samples:  # a damaged record has no time
            # Time never runs back, whatever was done to the computer's clock.
            self._offset_s = max(self._offset_s, self._last_s - record.time_s)
            time_s = self._last_s = self._offset_s + record.time_s
        for alarm in alarms.latest(alarms.count - self._alarms_seen):
            found.alarm_count += 1
            if len(found.alarms) < _LISTED_ALARMS:
                at_s = max(time_s, self._offset_s + record.time_s)
                found.alarms.append(Raised(at_s, file.name, replace(alarm, subchannels=())))
        self._alarms_seen = alarms.count
        if not record.samples:
            file.problem = f"{file.name} has damaged records, which are left out."
        if not record.kind.is_frame:
            self._pass_on(analysis)
            return
        self._pass_on()
        row, _, so_far = frame_row(analysis, record, rejection, is_recent=True)
        is_projection = bool(so_far and so_far.no_finite_key_reason)
        moment = Moment(time_s, file.name, row, is_projection, tuple(alarms.active))
        file.first_s = time_s if math.isnan(file.first_s) else file.first_s
        file.last_s = time_s
        file.frames += row.kind != "pilot"
        file.rejected += row.kind != "pilot" and bool(rejection)
        self._waiting = moment

    def _pass_on(self, closed: Analysis | None = None) -> None:
        """The monitor rates a data frame only once the shot-noise record after it is in."""
        moment, self._waiting = self._waiting, None
        if moment is None:
            return
        if closed and moment.frame.kind != "pilot" and not moment.frame.rejection:
            frame = moment.frame._replace(**rates_so_far(summarise(closed, recent=True)))
            moment = moment._replace(frame=frame, alarms=tuple(closed.alarms.active))
        self.found.moments.add(moment)
        self._each(moment)


def read_monitor(
    folder: Path,
    settings: Overrides = (),
    progress: Callable[[float], None] = lambda _: None,
    each: Callable[[Moment], None] = lambda _: None,
) -> MonitorView:
    """`each` is called with every frame; the view keeps a bounded number of them."""
    changed, paths, reader = checked_settings(settings), monitor_files(folder), _Reader(each)
    done = 0

    def advance(fraction: float) -> None:
        progress((done + fraction) / len(paths))

    for path in paths:
        advance(0.0)
        reader.read(path, changed, advance)
        done += 1
    return reader.found

"""Measuring until stopped: recalibrating when needed, each time into a new capture."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from pymeasure.experiment import IntegerParameter

from instruments.errors import InstrumentError, LinkError
from procedures.acquisition.steps import Steps
from procedures.analysis.result import Alarm, Result
from procedures.analysis.summary import summarise
from procedures.base import perform
from procedures.bench.model import Bench
from procedures.capture.writer import capture_bytes, check_space
from procedures.errors import Aborted, InputError, NoLock
from procedures.recording import DARK_RECORDS, RecordingProcedure
from procedures.records import Record, Setup

# This many rejected frames in a row call for a full calibration.
_PATIENCE = 3
_RESERVE_FRAMES = 8
_KEPT = 1000
# Multiples of the first range. That holds a lossless link, with a margin for the LO.
_RANGES, _RANGE_MARGIN = (1, 2, 4, 8), 1.05


class Monitor(RecordingProcedure):
    """Every capture begins with its own calibration, so each can be reprocessed alone."""

    roles = "both", "bob"
    frame_limit = IntegerParameter("Frames", minimum=1, description="until stopped")
    shows_recent = follows_polarisation = True

    def __init__(
        self, bench: Bench, folder: Path, seed: int | None = None, frames: int | None = None
    ) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; give a folder for the captures.")
        super().__init__(bench, None, seed)
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
        self.folder, self.frame_limit = folder, frames
        self.frames = 0
        self.captures: deque[str] = deque(maxlen=_KEPT)
        self.alarms: deque[Alarm] = deque(maxlen=_KEPT)
        self.news: deque[Alarm | str] = deque(maxlen=_KEPT)  # for a display to take
        self._darks: dict[float, list[Record]] = {}  # by the scope's range

    @property
    def outcome(self) -> str:
        """Being stopped is how a monitor finishes."""
        return (
            "finished" if isinstance(self.error, Aborted) and not self.unsafe else super().outcome
        )

    def keep(self, record: Record) -> str:
        alarms = self.analysis.alarms
        before = alarms.count
        rejection = super().keep(record)
        for alarm in alarms.latest(alarms.count - before):
            self.log("alarm", **vars(alarm))
            self.alarms.append(alarm)
            self.news.append(alarm)
        self.fraction = self.frames / self.frame_limit if self.frame_limit else 0.0
        return rejection

    def range_and_darks(self, steps: Steps) -> tuple[float, Iterable[Record]]:
        """A laser that is switched off comes back elsewhere, so all dark records come first."""
        needed_v = steps.set_range()
        if not self._darks:
            for multiple in _RANGES if self.bench.scope.range_v is None else _RANGES[:1]:
                try:
                    steps.rig.scope.set_range(multiple * needed_v)
                except LinkError:
                    raise
                except InstrumentError:  # beyond the scope's widest
                    break
                self._darks[multiple * needed_v] = [steps.dark() for _ in range(DARK_RECORDS)]
        wide_enough = (v for v in self._darks if _RANGE_MARGIN * v >= needed_v)
        range_v = min(wide_enough, default=max(self._darks))
        steps.try_range(range_v)
        return range_v, self._darks[range_v]

    def measure(self, steps: Steps) -> None:
        setup = steps.configure()
        names = (self.folder / f"monitor-{number:05d}.h5" for number in itertools.count(1))
        while self.frames != self.frame_limit:
            self.output = next(name for name in names if not name.exists())
            self._check_space(setup)
            earlier = self.analysis.estimates.window if self.capture else None
            self.open_capture(setup, self.output)
            if earlier:
                self.analysis.estimates.window.take_over(earlier)
            self.captures.append(str(self.output))
            self.calibrate_units(steps)
            if reason := self._follow(steps, setup):
                self.close_capture("finished")
                self.news.append(f"Recalibrating into a new file: {reason}.")

    def _check_space(self, setup: Setup) -> None:
        check_space(self.output, capture_bytes(setup, _RESERVE_FRAMES, _RESERVE_FRAMES))

    def _follow(self, steps: Steps, setup: Setup) -> str:
        """Measure with one calibration; return why another is needed."""
        limits, alarms = self.bench.monitor, self.analysis.alarms
        began_s, rejected, needs_pilots = steps.rig.clock(), 0, True
        while self.frames != self.frame_limit:
            try:
                if needs_pilots:
                    self.pilot_phase(steps)
                self.report("Monitoring")
                # Straight after pilots, the allocation has already heeded the noise.
                was_noisy = needs_pilots or "excess_noise" in alarms.active
                rejected = rejected + 1 if self.data_frame(steps) else 0
                is_noisy = "excess_noise" in alarms.active
                needs_pilots = self.needs_pilots or (is_noisy and not was_noisy)
                needs_pilots |= self.analysis.estimates.noise_has_changed
            except NoLock:
                self.keep(steps.noise())
                needs_pilots, rejected = True, _PATIENCE * ("clipping" in alarms.active)
            self.frames += 1
            self.result = summarise(self.analysis, recent=True)
            self._check_space(setup)
            for due, reason in (
                (rejected >= _PATIENCE and "clipping" in alarms.active, "the scope clips"),
                ("lo_drift" in alarms.active, "the LO has drifted"),
                (steps.rig.clock() - began_s > limits.recalibrate_s, "it is time"),
                (self.output.stat().st_size >= limits.file_size_mb * 1e6, "this one is full"),
            ):
                if due and self.frames != self.frame_limit:
                    return reason
            needs_pilots |= rejected >= _PATIENCE
        return ""


def monitor(
    bench: Bench, folder: str | Path, frames: int | None = None, seed: int | None = None
) -> Result | None:
    """Monitor for so many frames, or until Ctrl-C; return the result of the latest ones, if any."""
    if frames is not None and not (isinstance(frames, int) and frames > 0):
        raise InputError(f"frames = {frames} must be a whole number above 0, or None.")
    procedure = Monitor(bench, Path(folder), seed, frames)
    with contextlib.suppress(KeyboardInterrupt):
        perform(procedure)
    return procedure.result

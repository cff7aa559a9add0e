"""The queue of procedures. One runs at a time, on pymeasure's worker thread."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from procedures.alignment import Alignment
from procedures.analysis.history import History
from procedures.base import BenchProcedure, MakeSafe, Running
from procedures.bench.limits import check_bench
from procedures.bench.model import Bench
from procedures.bench.sweep_values import parse_values
from procedures.bias import BiasRun
from procedures.calibration_run import CalibrationRun
from procedures.checking import CheckRun
from procedures.custom import CustomRun, Procedure
from procedures.detector import DetectorRun
from procedures.errors import Aborted
from procedures.formats.files import check_new, fresh_name
from procedures.monitoring import Monitor
from procedures.parameters import converted
from procedures.recording import RecordingProcedure
from procedures.sweep import Sweep

_HISTORY_FRAMES = 1000
SWEEP, MAKE_SAFE = "Sweep", "Identify and switch off"


class Offer(NamedTuple):
    """A procedure that can be queued: the class that declares its Parameters, and its maker."""

    kind: type
    make: Callable[..., BenchProcedure]  # of the bench, the folder and the Parameters' values


def _with_result_file(kind: type, stem: str) -> Offer:
    def make(bench: Bench, folder: Path, /, **values: object) -> Any:
        return kind(bench, output=fresh_name(stem, ".json", folder), **values)

    return Offer(kind, make)


PROCEDURES = {
    "Calibration run": Offer(
        CalibrationRun,
        lambda bench, folder, **own: CalibrationRun(bench, fresh_name("run", ".h5", folder), **own),
    ),
    "Monitor": Offer(
        Monitor,
        lambda bench, folder, frame_limit=None: Monitor(
            bench, fresh_name("monitor", "", folder), frames=frame_limit
        ),
    ),
    "Alignment": Offer(Alignment, lambda bench, _, **own: Alignment(bench, **own)),
    "Detector": _with_result_file(DetectorRun, "detector"),
    "Modulator bias": _with_result_file(BiasRun, "bias"),
    "Check": _with_result_file(CheckRun, "check"),
    MAKE_SAFE: Offer(MakeSafe, lambda bench, _: MakeSafe(bench)),
}


def own_offer(kind: type[Procedure]) -> Offer:
    def make(bench: Bench, folder: Path, /, **values: object) -> BenchProcedure:
        return CustomRun(kind, bench, fresh_name("procedure", ".csv", folder), values)

    return Offer(kind, make)


@dataclass(frozen=True, eq=False)
class Job:
    title: str
    make: Callable[[], BenchProcedure]  # at its turn, so that its file is named by that time
    ended: Callable[[Any], None] = lambda _: None
    failure_stops_queue: bool = True
    sweep: Sweep | None = None  # of which it is a point


def job_for(
    name: str,
    bench: Bench,
    folder: Path,
    offer: Offer | None = None,
    typed: dict[str, str] | None = None,
) -> Job:
    check_bench(bench)
    kind, make = offer or PROCEDURES[name]
    values = converted(kind, typed or {})
    return Job(name, lambda: make(bench, folder, **values))


def sweep_jobs(bench: Bench, key: str, words: list[str], folder: Path) -> list[Job]:
    target = fresh_name("sweep", "", folder)
    check_new(target)
    sweep = Sweep(bench, key, parse_values(key, words), target)
    sweep.open()
    return [
        Job(
            point.label, partial(sweep.procedure, point), partial(sweep.record, point), False, sweep
        )
        for point in sweep.points
    ]


class Runner:
    """A failure holds the queue until the operator has seen it."""

    def __init__(self, complain: Callable[[BaseException], None]) -> None:
        self.waiting: deque[Job] = deque()
        self.job: Job | None = None
        self.procedure: BenchProcedure | None = None  # the running one, or the last
        self.shown: tuple[Job, BenchProcedure] | None = None  # the last one that measures
        self.history = History()
        self.held = False
        self.unsafe = ""
        self._running: Running | None = None
        self._complain = complain
        self._started_s = 0.0

    @property
    def is_busy(self) -> bool:
        return self._running is not None

    @property
    def seconds_left(self) -> float | None:
        done = self.procedure.fraction if self.procedure and self.is_busy else 0.0
        return (time.monotonic() - self._started_s) * (1 - done) / done if done > 0.05 else None

    def abort(self) -> None:
        """End the running procedure, and hold those that wait."""
        self.held = bool(self.waiting)
        if self.procedure and not isinstance(self.procedure, MakeSafe):
            self.procedure.abort()

    def make_safe(self, bench: Bench) -> None:
        self.waiting.clear()
        self.abort()
        if not self.is_busy:
            self.waiting.append(job_for(MAKE_SAFE, bench, Path()))

    def stop_and_wait(self) -> None:
        self.waiting.clear()
        self.abort()
        while self._running:
            self.poll(0.05)

    def poll(self, seconds: float = 0.0) -> None:
        if self._running and self._running.wait(seconds):
            self._running = None
            self._end()
        if self.waiting and not (self._running or self.held):
            self._begin(self.waiting.popleft())

    def _begin(self, job: Job) -> None:
        try:
            procedure = job.make()
        except Exception as error:
            self.held = bool(self.waiting)
            self._complain(error)
            return
        if isinstance(procedure, RecordingProcedure):
            procedure.history = self.history = History(_HISTORY_FRAMES)
        self.job, self.procedure, self._started_s = job, procedure, time.monotonic()
        if not isinstance(procedure, MakeSafe):
            self.shown = job, procedure
        self._running = Running(procedure)

    def _end(self) -> None:
        job, procedure = self.job, self.procedure
        assert job is not None
        assert procedure is not None
        if procedure.rig is not None:
            self.unsafe = ""
        try:
            procedure.raise_failure()
        except Aborted:
            pass
        except Exception as error:
            self.held = bool(self.waiting) and (job.failure_stops_queue or bool(procedure.unsafe))
            if procedure.unsafe:
                self.unsafe = str(error)
            self._complain(error)
        job.ended(procedure)

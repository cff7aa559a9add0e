"""Procedures that keep a capture and analyse it as it grows."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibration.estimation.lo_phase import angle_error
from procedures.acquisition.alice import Alice
from procedures.acquisition.lo_noise import measure_lo_noise
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.pipeline import cycle
from procedures.acquisition.polarisation import PolarisationKeeper
from procedures.acquisition.steps import Steps
from procedures.acquisition.stopwatch import Stopwatch
from procedures.analysis.analysis import Analysis
from procedures.analysis.frame import lo_angle
from procedures.analysis.history import Adjusted, History
from procedures.analysis.key import allocation
from procedures.analysis.result import Result
from procedures.analysis.summary import summarise
from procedures.base import BenchProcedure
from procedures.bench.model import Bench
from procedures.bench.users import codebooks_of, groups_of
from procedures.capture.writer import CaptureWriter
from procedures.errors import NoLock, RunError
from procedures.formats.files import check_new
from procedures.offline.compiling import compile_analysis, simulator_jobs
from procedures.records import Kind, Reception, Record, Sent, Setup

if TYPE_CHECKING:
    from procedures.acquisition.bias_keeper import BiasKeeper

DARK_RECORDS = 2
_EXTRA_PILOT_FRAMES = 2
_LO_PHASE_TRIES = 5
_LO_PHASE_SETTLED_RAD = 0.05


class RecordingProcedure(BenchProcedure):
    DATA_COLUMNS = ("Record", "Kind", "Time", "Rejected")
    follows_polarisation = False
    shows_recent = False  # whether its result is that of the latest frames

    def __init__(self, bench: Bench, output: Path | None, seed: int | None = None) -> None:
        super().__init__(bench, seed)
        if output is not None:
            check_new(output)
            self.output = output
        self.capture: CaptureWriter | None = None
        self.result: Result | None = None
        self.expected_records = 1
        self.codebooks = codebooks_of(bench)
        self.history: History | None = None  # set by a display that wants to follow
        self._unlogged: list[tuple[str, dict[str, object]]] = []
        self._variance = np.zeros(self.plan.subcarriers)
        self._compose: Callable[[], Sent] | None = None  # of data frames, for this selection
        self._bias: BiasKeeper | None = None
        self._tuner: LoTuner | None = None
        self._polarisation: PolarisationKeeper | None = None
        self._has_lock = self._has_faded = False
        self._stopwatch = Stopwatch()
        self.is_last_frame = False  # after which no other is uploaded ahead

    def prepare(self) -> None:
        simulator = simulator_jobs(self.bench)
        compile_analysis(self.bench, self.codebooks, simulator, lambda: self.sleep(0))
        super().prepare()

    def open_capture(self, setup: Setup, path: Path) -> None:
        setup = dataclasses.replace(setup, codebooks=self.codebooks, seeded=self.seed is not None)
        if self.history:
            self.history.is_recent = self.shows_recent
        self.analysis = Analysis(setup)
        self.capture = CaptureWriter(path, setup)
        self.log(
            "snapshot",
            when="start",
            instruments=self.read_instruments(),
            seeded=self.seed is not None,
        )

    def log(self, event: str, **details: object) -> None:
        """Events from before a capture is open wait for it."""
        self._unlogged.append((event, details))
        while self._unlogged and self.capture is not None and not self.capture.is_closed:
            event, details = self._unlogged.pop(0)
            self.capture.log(event, **details)

    def keep(self, record: Record) -> str:
        """Store and analyse a record; return why it was rejected, or nothing."""
        assert self.capture is not None
        with self._stopwatch.timing("analysis"):
            reception = self.analysis.front_end.receive(record)
            self.capture.append(record, reception)
            rejection = self.analysis.add(record, reception)
            if self.history:
                self.history.add(self.analysis, record, reception, rejection)
                self.history.publish(self.analysis)
        self._trim_lo_phase(record, reception)
        if record.kind.is_frame:
            self._has_lock = reception.lock is not None
        if record.kind.is_frame and self._polarisation and self.follows_polarisation:
            has_faded = self._polarisation.has_faded(record.traces, reception.lock)
            self._has_faded = has_faded and not reception.is_clipped
        if self._tuner and reception.lock:
            self._tuner.follow(reception.lock.beat_hz)
        row = self.capture.records, record.kind.name.lower(), record.time_s, bool(rejection)
        self.emit("results", dict(zip(self.DATA_COLUMNS, row, strict=True)))
        self.report(self.stage, min(self.capture.records / self.expected_records, 1.0))
        return rejection

    def _trim_lo_phase(self, record: Record, reception: Reception, share: float = 0.5) -> float:
        """Turn a homodyne LO back by a share of the error that a frame shows; return the error."""
        assert self.rig is not None
        error_rad = angle_error(lo_angle(self.plan, record, reception), record.lane)
        if self.rig.lo_phase and math.isfinite(error_rad):
            self.rig.lo_phase.trim(share * error_rad)
        return error_rad

    def _find_lo_phase(self, steps: Steps) -> None:
        """These frames are not kept: they were measured in neither x nor p."""
        self.report("Finding the LO's phase")
        for _ in range(_LO_PHASE_TRIES):
            record = steps.frame(Kind.PILOT, steps.alice.pilot_frame)
            error_rad = self._trim_lo_phase(record, self.analysis.front_end.receive(record), 1.0)
            self.log("lo_phase", error_rad=error_rad)
            if not abs(error_rad) > _LO_PHASE_SETTLED_RAD:
                return

    def keep_noise(self, record: Record) -> None:
        """Keep a noise record without which nothing can follow."""
        if rejection := self.keep(record):
            raise RunError(f"The {record.kind.name.lower()} record was rejected: {rejection}.")

    def _calibrate_bias(self, steps: Steps) -> None:
        control = self.bench.modulator.bias_control
        if control != "fixed":
            from procedures.acquisition.bias_keeper import BiasKeeper  # its fits are slow to import

            self.report("Finding the bias" if control == "auto" else "Measuring the modulator")
            self._bias = self._bias or BiasKeeper(steps, control == "auto", self._tuner)
            self.log("bias", **vars(self._bias.calibrate()))
            self._hold_bias()

    def _hold_bias(self) -> None:
        if self._bias and (drift_v := self._bias.hold()) is not None:
            self.log("bias_hold", drift_v=drift_v)

    def _find_beat(self) -> None:
        if self._has_lock or self._tuner is None or not self._tuner.can_tune:
            return
        stage = self.stage
        self.report("Finding the beat")
        if not self._tuner.find():
            raise RunError(
                "The signal is on the other sideband: its tones move against the LO. Swap the I "
                "and Q cables, or find the bias with `labapp bias`."
            )
        self.report(stage)

    def _adjust_polarisation(self) -> None:
        if self._polarisation:
            stage, self._has_faded = self.stage, False
            self.report("Adjusting the polarisation")
            found = vars(self._polarisation.adjust(not self._has_lock))
            self.log("polarisation", **found)
            if self.history:
                record = self.analysis.counts.records
                self.history.adjustments.append(Adjusted.of(found | {"record": record}))
            self.report(stage)

    def _before_frame(self) -> None:
        with self._stopwatch.timing("calibration"):
            self._hold_bias()
            if self._has_faded:
                self._adjust_polarisation()
            self._find_beat()

    def range_and_darks(self, steps: Steps) -> tuple[float, Iterable[Record]]:
        """Set the scope's range, and return it with dark records taken on it."""
        return steps.set_range(), (steps.dark() for _ in range(DARK_RECORDS))

    def calibrate_units(self, steps: Steps) -> None:
        """Take the dark and the shot-noise records, and set V_A."""
        self._stopwatch = steps.stopwatch
        self._stopwatch.lap()
        with self._stopwatch.timing("calibration"):
            self._calibrate(steps)

    def _calibrate(self, steps: Steps) -> None:
        is_first, self._has_lock = self._tuner is None, False
        self._tuner = self._tuner or LoTuner(steps, self.log)
        if is_first and steps.rig.polarisation:
            self._polarisation = PolarisationKeeper(steps, self._tuner, self.ask_while)
        steps.rig.hold_to({})
        steps.narrow_transfers(None)
        self.report("Setting the scope's range")
        range_v, darks = self.range_and_darks(steps)
        self.log("range", range_v=range_v)
        if self.history:
            self.history.range_v = range_v
        self.report("Dark noise")
        for dark in darks:
            self.keep_noise(dark)
        self.report("Switching the light on")
        steps.light_on()
        self._calibrate_bias(steps)
        if is_first and self.bench.attenuator.is_on_supply:
            self.report("Calibrating the attenuator")
            self.log("attenuator", **(steps.sender.calibrate_attenuator() or {}))
        self.report("Setting V_A")
        self.log("modulation", **vars(steps.sender.calibrate_transmitter()))
        if self._polarisation and (is_first or not self.bench.polarisation.is_manual):
            self._adjust_polarisation()
            # Bob may have seen too little of the dither.
            if self._bias and self.bench.modulator.bias_control == "manual":
                self.log("bias", **vars(self._bias.measure()))
        if is_first and self.bench.detector.intensity_noise is None:
            self.report("The LO's intensity noise")
            if found := measure_lo_noise(steps, self.analysis, self._find_beat):
                steps.intensity_noise = found.intensity_noise, found.intensity_noise_stderr
                self.log("lo_noise", **vars(found))
        self.report("Shot noise")
        self.keep_noise(shot := steps.noise())
        steps.narrow_transfers(shot)
        self.log("snapshot", when="measuring", instruments=self.read_instruments())
        steps.rig.hold_to(self.instruments)

    def pilot_phase(self, steps: Steps) -> None:
        """Estimate the gains, and choose the sub-channels that are to carry data."""
        if self.bench.is_homodyne:
            self._find_lo_phase(steps)
        self.report("Pilots")
        wanted, locked, rejection = self.bench.pilots.frames, 0, ""
        for _ in range(wanted + _EXTRA_PILOT_FRAMES):
            self._before_frame()
            rejection = self.keep(steps.frame(Kind.PILOT, steps.alice.pilot_frame))
            locked += not rejection
            if locked == wanted:
                break
        if not locked:
            raise NoLock(f"The receiver locked to no pilot frame: {rejection}.{steps.lock_advice}")
        self.keep(steps.noise())
        self._variance, self._compose = allocation(self.analysis), None
        if not self._variance.any():
            raise RunError(
                "No sub-channel passes the selection; raise selection.max_noise_to_gain."
            )
        self.log("selection", subchannels=np.flatnonzero(self._variance))

    def _composer(self, alice: Alice) -> Callable[[], Sent]:
        if not self.codebooks:
            return functools.partial(alice.data_frame, self._variance)
        groups = groups_of(self.bench, self.codebooks, self._variance > 0)
        if not groups:
            raise RunError("Too few sub-channels are selected; lower detection.dimension.")
        return functools.partial(alice.codeword_frame, groups)

    def data_frame(self, steps: Steps) -> str:
        """Send a data frame and a shot-noise record; return why the frame was rejected, if it was."""
        self._before_frame()
        self._compose = self._compose or self._composer(steps.alice)
        kind = Kind.CODEWORDS if self.codebooks else Kind.DATA
        return cycle(steps, kind, self._compose, self.keep, self.is_last_frame)

    @property
    def needs_pilots(self) -> bool:
        return self.bench.pilots.repeat_when_moved and self.analysis.adaptation.moved

    def finish(self, status: str) -> None:
        if self.capture is None or self.capture.is_closed:
            return
        with contextlib.suppress(RunError):  # the data matter more than the last snapshot
            self.log("snapshot", when="end", instruments=self.instruments)
        self.close_capture(status)

    def close_capture(self, status: str) -> None:
        assert self.capture is not None
        spent_s = self._stopwatch.spent_s()
        with contextlib.suppress(RunError):  # the data matter more
            self.log("wall_time", seconds=spent_s)
        self.capture.close(status, "; ".join([str(self.error or ""), *self.unsafe]).strip("; "))
        if self.capture.has_failed and status != "failed":
            status = "failed"
            self.error = RunError(f"{self.capture.path} could not be closed; is the disk full?")
        self.result = dataclasses.replace(
            summarise(self.analysis, self.shows_recent),
            capture=str(self.capture.path),
            status=status,
            wall_time_s=spent_s,
        )

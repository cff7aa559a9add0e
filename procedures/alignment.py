"""Alignment: readings for someone whose hands are on the optics, until stopped."""

import dataclasses
import math
import time
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from pymeasure.experiment import FloatParameter

from procedures.acquisition.aligner import Aligner, Spectra
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.polarisation import PolarisationKeeper
from procedures.acquisition.steps import SHORT_SAMPLES, Steps
from procedures.analysis.checklist import (
    Check,
    Circumstances,
    Reading,
    checklist,
    is_in_reach,
    verdict,
)
from procedures.base import BenchProcedure
from procedures.bench.model import Bench
from procedures.errors import Aborted, InputError, RunError
from procedures.formats.result_files import check_result_name, write_result

TUNE, POLARISATION, FORGET = "tune", "polarisation", "forget"
FIGURES = tuple(each.name for each in dataclasses.fields(Reading))[1:]
_UPDATE_S = 0.05  # the eye follows no more
_KEPT_S = 60.0
_STEADY_READINGS = 3  # whose worst may be a best so far
_SWING_READINGS, _LEAST_JUMPS = 20, 5


@dataclass(frozen=True)
class AlignmentView:
    """It never changes, so any thread may read it."""

    readings: tuple[Reading, ...] = ()
    best: dict[str, float] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    spectra: Spectra | None = None
    trim_hz: float = 0.0
    measured: datetime | None = None

    def summary(self) -> dict[str, object]:
        """Return the medians of the last second, and the checklist."""
        last = [r for r in self.readings if r.time_s >= self.readings[-1].time_s - 1]
        last = last if len(last) > 1 else list(self.readings[-2:])
        span_s = last[-1].time_s - last[0].time_s if last else 0.0
        is_ready, advice = verdict(self.checks)
        return {
            "updates_per_s": (len(last) - 1) / span_s if span_s else math.nan,
            **{name: _median([getattr(each, name) for each in last]) for name in FIGURES},
            "trim_hz": self.trim_hz,
            "ready": is_ready,
            "advice": advice,
            "checks": self.checks,
            "best": self.best,
        }


def _median(values: list[float]) -> float:
    known = [value for value in values if math.isfinite(value)]
    return float(np.median(known)) if 2 * len(known) > len(values) else math.nan


def _swing_hz(readings: tuple[Reading, ...]) -> float:
    """A sine's independent samples differ by 0.8 of its amplitude in the median; a step hardly counts."""
    jumps_hz = np.abs(np.diff([each.beat_error_hz for each in readings[-_SWING_READINGS:]]))
    jumps_hz = jumps_hz[np.isfinite(jumps_hz)]
    return float(np.median(jumps_hz)) / 0.8 if jumps_hz.size >= _LEAST_JUMPS else 0.0


def _merit(name: str, value: float) -> float:
    return -math.inf if math.isnan(value) else -abs(value) if name == "beat_error_hz" else value


class Alignment(BenchProcedure):
    """It moves neither the LO nor the polarisation, and stores nothing, unless it is asked to."""

    roles = "both", "bob"
    seconds = FloatParameter("Duration", "s", minimum=0.1, description="until stopped")

    def __init__(
        self,
        bench: Bench,
        seed: int | None = None,
        seconds: float | None = None,
        output: Path | None = None,
    ) -> None:
        super().__init__(bench, seed)
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"An alignment cannot last {seconds:g} s; give a time above 0.")
        if output is not None:
            check_result_name(output)
        self.seconds, self.output, self._seconds = seconds, output, seconds or math.inf
        self.view = AlignmentView()
        self._requests: deque[str] = deque()
        self._readings: deque[Reading] = deque()
        self._best: dict[str, float] = {}
        self._is_mirrored = False
        self._tuning_fault = self._bias_fault = ""

    @property
    def outcome(self) -> str:
        """Being stopped is how an alignment finishes."""
        is_stopped = isinstance(self.error, Aborted) and not self.unsafe
        return "finished" if is_stopped else super().outcome

    def why_not(self, action: str) -> str:
        """Return why this bench cannot do an action, or nothing."""
        bench = self.bench
        if action == TUNE and bench.is_homodyne:
            return "A homodyne LO is locked to the signal laser, so labapp does not tune it."
        if action == TUNE and not bench.lo_laser.tuning_range_hz:
            return "The LO may not be tuned; raise lo_laser.tuning_range_hz from 0."
        if action == POLARISATION and (
            bench.polarisation.is_absent or bench.polarisation.is_manual
        ):
            return "There is no motorised controller; set polarisation.model, or turn it by hand."
        return ""

    def request(self, action: str) -> None:
        """Tune the LO, optimise the polarisation or forget the best values. Any thread may ask."""
        if why := self.why_not(action):
            raise InputError(why)
        if action not in self._requests:
            self._requests.append(action)

    def measure(self, steps: Steps) -> None:
        steps.configure()
        self.report("Dark noise")
        aligner, tuner = Aligner(steps), LoTuner(steps, self.log)
        self.report("Switching the light on")
        steps.light_on()
        self._find_bias(steps)
        aligner.alice.start()
        if self._bias_fault and aligner.alice.fault:
            self._bias_fault = (
                "There was no light to find the bias with. Start the alignment again."
            )
        if not self.bench.lo_offset_hz:
            aligner.alice.measure_image()
        began_s, working_s = time.monotonic(), 0.0
        while (now_s := time.monotonic()) - began_s - working_s < self._seconds or self._requests:
            self.checkpoint()
            self.report("Aligning", min((now_s - began_s - working_s) / self._seconds, 1.0))
            self._update(steps, aligner, tuner, now_s - began_s)
            if self._requests:
                self._act(self._requests[0], steps, aligner, tuner)
                self._requests.popleft()
                working_s += time.monotonic() - now_s
            self.sleep(max(now_s + _UPDATE_S - time.monotonic(), 0))

    def _find_bias(self, steps: Steps) -> None:
        if self.bench.modulator.bias_control == "auto":
            from procedures.acquisition.bias_keeper import BiasKeeper  # its fits are slow to import

            self.report("Finding the bias")
            steps.set_record_length(None)
            try:
                BiasKeeper(steps, search=True).calibrate()
            except Aborted:
                raise
            except RunError as error:  # the other checks may show why
                self._bias_fault = str(error)
                steps.sender.reset_bias()
            steps.set_record_length(SHORT_SAMPLES)

    def _act(self, action: str, steps: Steps, aligner: Aligner, tuner: LoTuner) -> None:
        if action == FORGET:
            self._best = {}
            return
        if aligner.alice.fault:  # nothing would show, and a shutter that someone closed stays so
            return
        if action == TUNE:
            self.report("Tuning the LO")
            try:
                self._is_mirrored = not tuner.find()
                self._tuning_fault = (
                    "Tuning fell short: raise lo_laser.tuning_range_hz from "
                    f"{self.bench.lo_laser.tuning_range_hz:g}, if the laser goes further."
                )
            except RunError as error:
                self._tuning_fault = str(error)
            self.sleep(0)
        else:
            self.report("Optimising the polarisation")
            error_hz = float(np.nan_to_num(self._readings[-1].beat_error_hz))
            PolarisationKeeper(steps, tuner, self.ask_while, error_hz).adjust(finds_beat=False)
        aligner.resume()
        self._readings.append(Reading(self._readings[-1].time_s))  # a gap in the strip charts

    def _update(self, steps: Steps, aligner: Aligner, tuner: LoTuner, time_s: float) -> None:
        reading, spectra = aligner.read(time_s)
        self._readings.append(reading)
        while self._readings[0].time_s < time_s - _KEPT_S:
            self._readings.popleft()
        readings = tuple(self._readings)
        for name in FIGURES:
            latest = [getattr(each, name) for each in readings[-_STEADY_READINGS:]]
            steady = min(latest, key=lambda value: _merit(name, value))
            if _merit(name, steady) > _merit(name, self._best.get(name, math.nan)):
                self._best[name] = steady
        self._is_mirrored &= not abs(reading.beat_error_hz) < self.bench.beat_search_hz
        if is_in_reach(self.bench, reading.beat_error_hz):
            self._tuning_fault = ""
        is_dark = reading.clearance_db < 1
        known = Circumstances(
            aligner.alice.fault,
            aligner.scope_fault,
            is_dark and not steps.rig.retrying(steps.rig.lo_laser.snapshot).get("output_on", True),
            self._is_mirrored,
            self.bench.lo_laser.trim_hz - tuner.raised_hz,
            self._best.get("transmittance", math.nan),
            self._tuning_fault,
            self._bias_fault,
            _swing_hz(readings),
            aligner.spur_hz,
            aligner.noise_excess,
        )
        checks = checklist(self.bench, reading, known)
        self.view = AlignmentView(
            readings, dict(self._best), checks, spectra, known.trim_hz, datetime.now(UTC)
        )

    def save(self, path: Path) -> None:
        """Write what is on show to a new result file. Any thread may call this."""
        if not (view := self.view).readings:
            raise InputError("The alignment has no reading yet, so there is nothing to save.")
        result = view.summary() | {"readings": view.readings, "spectra": view.spectra}
        write_result(path, "alignment", self.bench.model_dump(mode="json"), result)

    def finish(self, status: str) -> None:
        if self.output is not None and self.view.readings:
            self.save(self.output)

"""Turning the signal to the LO's polarisation, by the tone that Bob receives, and keeping it there."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibration.estimation import climb
from calibration.estimation.intensity_noise import tone_power
from calibration.estimation.response import multitone
from calibration.modem.receiver import Lock
from calibration.modem.trace import Trace
from instruments import manual
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.steps import SHORT_SAMPLES, Steps
from procedures.bench.layout import record_samples

_REACH_HZ = 5e7
_WANTED_ERROR = 0.005  # of one reading
_MOST_RECORDS = 4  # for one reading
# A climb that ends this far below the last search may have met a bound.
_STUCK_DB = 0.08
_FADE_BY_HAND_DB = 1.0
_BLIND_PAUSE_S = 60.0  # between searches that see nothing, to spare the motors
_BLIND_POSITIONS = 0.25, 0.6
_SHOWING_S = 0.5

# Shows an instruction, and calls a function until it is confirmed. That returns a text to show.
AskWhile = Callable[[str, Callable[[], str]], object]


@dataclass(frozen=True)
class Adjustment:
    position: tuple[float, ...] | None  # of each axis, from 0 to 1; None for hands
    gain_db: float  # of the tone; NaN if it did not show before or after
    readings: int


def _decibels(power: float, reference: float) -> float:
    return 10 * math.log10(power / reference) if power > 0 and reference > 0 else math.nan


class PolarisationKeeper:
    """The light must be on, and V_A set. The shutter is closed and the AWG stopped afterwards."""

    def __init__(
        self, steps: Steps, tuner: LoTuner, ask_while: AskWhile, beat_error_hz: float = 0.0
    ) -> None:
        self._steps, self._tuner, self._ask_while = steps, tuner, ask_while
        hands = steps.rig.polarisation
        self._by_hand = isinstance(hands, manual.Polarisation)
        self._axes: Any = hands.twin if isinstance(hands, manual.Polarisation) else hands
        self._tone_hz = steps.bench.lo_offset_hz + beat_error_hz + steps.plan.phase_tone_hz
        self._records, self._readings, self._noise_v2 = 1, 0, math.nan
        self._searched_v2 = math.inf  # the most that the tone has been since the last search
        self._frames_v2: list[float] = []  # the greatest since the last adjustment, and the latest
        self._blind_s = -math.inf

    def _tone_v2(self, traces: tuple[Trace, ...], near_hz: float) -> float:
        return float(np.nansum([tone_power(trace, near_hz, _REACH_HZ)[0] for trace in traces]))

    def _read(self, position: np.ndarray | None = None) -> float:
        """Return the tone's squared amplitude in V^2, or 0 if it does not show."""
        steps, total_v2 = self._steps, 0.0
        steps.checkpoint()
        if position is not None:
            steps.rig.retrying(lambda: self._axes.move_to(position))
        for _ in range(self._records):
            traces = steps.look()
            total_v2 += (tone_v2 := self._tone_v2(traces, self._tone_hz))
        variance_v2 = sum(t.codes[: 2**16].var() * t.volts_per_code**2 for t in traces)
        self._readings, self._noise_v2 = self._readings + 1, variance_v2 - tone_v2 / 2
        return total_v2 / self._records

    def _probe(self) -> np.ndarray:
        """The phase tone alone, at half its power so that it hardly compresses the receiver."""
        plan, alice = self._steps.plan, self._steps.alice
        field = alice.powers.tone_fields(plan)[plan.phase_tone_bin] / math.sqrt(2)
        return multitone(np.array([plan.phase_tone_bin]), plan.fft_size) * field / alice.peak_field

    def _fit_records(self, tone_v2: float) -> None:
        """With N samples of noise variance v, a tone's a^2 has the relative variance 8 v / (N a^2)."""
        steps = self._steps
        longest = record_samples(steps.bench, steps.plan)
        wanted = 8 * self._noise_v2 / tone_v2 / _WANTED_ERROR**2 if tone_v2 > 0 else longest
        self._records = min(max(math.ceil(wanted / longest), 1), _MOST_RECORDS)
        steps.set_record_length(max(1000 * math.ceil(wanted / 1000), SHORT_SAMPLES))

    def _find_beat(self) -> None:
        """In crossed polarisation the tones may be too faint to find."""
        self._tuner.find()
        for place in () if self._by_hand or not self._tuner.can_tune else _BLIND_POSITIONS:
            if not self._tuner.has_seen:
                self._axes.move_to(np.full(self._axes.position().size, place))
                self._tuner.find()

    def adjust(self, finds_beat: bool = True) -> Adjustment:
        """Maximise the tone: from where the axes are if that is enough, or else by a wide search."""
        steps = self._steps
        if finds_beat:
            self._find_beat()
        self._readings, self._records, self._frames_v2 = 0, 1, []
        steps.set_record_length(None)
        with steps.shining(self._probe()):
            before_v2 = self._read()
            self._fit_records(before_v2 if math.isinf(self._searched_v2) else self._searched_v2)
            if self._by_hand:
                self._show_until_confirmed()
            if self._axes is not None:  # for hands, the simulated ones
                self._maximise(before_v2)
            after_v2 = self._read()
        steps.set_record_length(None)
        if not after_v2 > 0:
            self._blind_s = steps.rig.clock()
        position = None if self._by_hand else tuple(self._axes.position().tolist())
        return Adjustment(position, _decibels(after_v2, before_v2), self._readings)

    def _maximise(self, before_v2: float) -> None:
        top_v2, position = before_v2, self._steps.rig.retrying(self._axes.position)
        if math.isfinite(self._searched_v2) and before_v2 > 0:
            top_v2, position = climb.climb(self._read, position)
        if top_v2 >= self._searched_v2 * 10 ** (-_STUCK_DB / 10):
            self._searched_v2 = max(self._searched_v2, self._read(position))
            return
        self._fit_records(math.inf if before_v2 > 0 else 0.0)  # a survey needs no precision
        ranked = climb.survey(self._read, position)
        self._fit_records(ranked[0][0])
        if ranked[0][0] > 0:
            position = climb.climb_best(self._read, [place for _, place in ranked])[1]
        self._searched_v2 = self._read(position) or math.inf

    def _show_until_confirmed(self) -> None:
        best_v2, shown_s, text = 0.0, -math.inf, ""

        def show() -> str:
            nonlocal best_v2, shown_s, text
            self._steps.checkpoint()
            if time.monotonic() - shown_s > _SHOWING_S:
                best_v2, shown_s = max(best_v2, tone_v2 := self._read()), time.monotonic()
                now, best = (_decibels(power_v2, 1e-6) for power_v2 in (tone_v2, best_v2))
                text = f"Tone {now:.2f} dBmV, best {best:.2f}" if tone_v2 else "No tone"
            return text

        self._ask_while(
            "polarisation: turn the controller until the tone is strongest, then press Enter.", show
        )

    def has_faded(self, traces: tuple[Trace, ...], lock: Lock | None) -> bool:
        """Take a frame's record and its lock, if it has one; return whether to adjust."""
        steps = self._steps
        if lock is None:
            return not self._by_hand and steps.rig.clock() - self._blind_s > _BLIND_PAUSE_S
        # A tenth from either end, the tone is surely on.
        first, last = (
            round((lock.start_s + share * steps.plan.duration_s) * steps.sample_rate_hz)
            for share in (0.1, 0.9)
        )
        within = tuple(replace(trace, codes=trace.codes[first:last]) for trace in traces)
        tone_v2 = self._tone_v2(within, lock.beat_hz + steps.plan.phase_tone_hz)
        best_v2, last_v2 = self._frames_v2 or (tone_v2, tone_v2)
        # One frame that is strong by chance must not become the measure of the others.
        self._frames_v2 = [max(best_v2, min(last_v2, tone_v2)), tone_v2]
        most_db = max(steps.bench.polarisation.max_fade_db, _FADE_BY_HAND_DB * self._by_hand)
        return _decibels(best_v2, tone_v2) > most_db

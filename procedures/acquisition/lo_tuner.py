"""Finding the lasers' beat, and holding it where the receiver looks for it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.estimation.response import multitone
from calibration.modem import survey
from calibration.modem.diagnosis import MAX_SWING_HZ, too_wide
from calibration.modem.spectrum import folded
from instruments.errors import InstrumentError, LinkError
from procedures.acquisition.steps import Steps
from procedures.errors import RunError

# The LO is moved once the beat is off by this share of receiver.beat_search_hz.
_TOLERANCE, _TOLERANCE_BY_HAND = 1 / 3, 0.6
_TELLING_HZ = 4e7  # a move whose direction shows, whatever the lasers' own errors
_REFINEMENTS = 4
_MAX_BLIND_STEPS = 8  # on each side


class _Seen(NamedTuple):
    beat_hz: float  # as the scope shows it: an alias, and mirrored on the wrong sideband
    swing_hz: float
    power_v2: float


def marker_tones(steps: Steps) -> tuple[list[float], np.ndarray]:
    """Return three tones' frequencies, and a period of their field that peaks about as a frame does.

    Their unequal distances show which way round the spectrum lies.
    """
    plan = steps.plan
    ends = plan.phase_tone_bin, plan.clock_tone_bin
    bins = [*ends, round(0.31 * ends[0] + 0.69 * ends[1])]
    tones, deviation = steps.alice.powers.envelope(plan)
    size = (tones + 2 * deviation) / steps.alice.peak_field / math.sqrt(len(bins))
    return [k * plan.spacing_hz for k in bins], size * multitone(np.array(bins), plan.fft_size)


class LoTuner:
    """Moves the LO with its light on. The shutter is closed and the AWG stopped afterwards."""

    def __init__(self, steps: Steps, log: Callable[..., None]) -> None:
        bench = steps.bench
        self._steps, self._log = steps, log
        self._nominal_hz, self._range_hz = bench.lo_offset_hz, bench.lo_laser.tuning_range_hz
        share = _TOLERANCE_BY_HAND if bench.lo_laser.is_manual else _TOLERANCE
        self._tolerance_hz = share * bench.beat_search_hz
        self.can_tune = (
            self._range_hz > 0 and not bench.is_homodyne and hasattr(steps.rig.lo_laser, "tune")
        )
        self.raised_hz = 0.0  # by how much the beat has been raised, and the LO lowered
        self.has_seen = self._is_right = False
        self._last_error_hz = math.nan

    def find(self) -> bool:
        """Bring the beat to its nominal value, if it shows. Return False for the wrong sideband."""
        if not self.can_tune:
            return True
        self._last_error_hz, start_hz = math.nan, self.raised_hz
        # Light that has gone is no reason to take a tuned LO elsewhere.
        seen, side = self._look() or (None if self.has_seen else self._search()), 1
        # A beat that was found before has only drifted, unless it is very far off.
        near_hz = self._nominal_hz if self._is_right else 0.0
        error_hz = abs(seen.beat_hz - self._nominal_hz) if seen else 0.0
        if seen and error_hz > max(self._tolerance_hz + seen.swing_hz, near_hz):
            side, seen = self._resolve(seen)
        if seen is None:
            if self.raised_hz != start_hz:
                self._move(start_hz)
            return True
        self.has_seen = True
        for _ in range(_REFINEMENTS):
            if seen is None:
                break
            error_hz = side * seen.beat_hz - self._nominal_hz
            if abs(error_hz) <= self._tolerance_hz or not self._move(self.raised_hz - error_hz):
                break
            seen = self._look()
        self._is_right = side > 0 and seen is not None
        return side > 0

    def follow(self, beat_hz: float) -> None:
        """Take a locked frame's beat, and keep the next one within reach if the drift goes on."""
        error_hz = beat_hz - self._nominal_hz
        coming_hz = error_hz + float(np.nan_to_num(error_hz - self._last_error_hz))
        self._last_error_hz = error_hz
        is_due = self.can_tune and abs(coming_hz) > self._tolerance_hz
        if is_due and self._move(self.raised_hz - coming_hz):
            self._last_error_hz -= coming_hz

    def _move(self, raised_hz: float) -> bool:
        """Return whether the LO could go there."""
        rig, bench = self._steps.rig, self._steps.bench
        if abs(raised_hz) > self._range_hz:
            return False
        offset_hz = bench.lo_laser.trim_hz - self._nominal_hz - raised_hz
        self._steps.checkpoint()
        try:
            rig.retrying(lambda: rig.lo_laser.tune(bench.signal_laser.frequency_hz, offset_hz))
        except InstrumentError as error:
            if isinstance(error, LinkError) or bench.lo_laser.is_manual:
                raise
            self._log("tune", refused=str(error))
            return False
        self.raised_hz = raised_hz
        self._log("tune", trim_hz=bench.lo_laser.trim_hz - raised_hz)
        return True

    def _look(self) -> _Seen | None:
        tones_hz, period = marker_tones(self._steps)
        trace = self._steps.glimpse(period)[0]
        finest_hz = min(self._tolerance_hz / 4, (tones_hz[2] - tones_hz[1]) / 16)
        if (seen := survey.find_tones(trace, tones_hz, finest_hz)) is None:
            return None
        middle_hz, swing_hz = survey.swing(trace, seen, tones_hz)
        if swing_hz > MAX_SWING_HZ:
            raise RunError(f"The receiver cannot lock: {too_wide(swing_hz)}.")
        return _Seen(middle_hz, swing_hz, seen.power_v2)

    def _search(self) -> _Seen | None:
        """Step to either side, by less than the scope shows at once."""
        steps = self._steps
        shown_hz = min(steps.sample_rate_hz / 2, steps.bench.detector.bandwidth_hz)
        step_hz = max(shown_hz - steps.plan.phase_tone_hz / 2, self._range_hz / _MAX_BLIND_STEPS)
        for count in range(1, math.ceil(self._range_hz / step_hz - 0.5) + 1):
            for sign in (-1, 1):
                if self._move(sign * min(count * step_hz, self._range_hz)) and (
                    seen := self._look()
                ):
                    return seen
        return None

    def _resolve(self, first: _Seen) -> tuple[int, _Seen | None]:
        """Try the tunings that could explain a sighting; return the sideband and what the best shows.

        The way in which the tones move tells the sideband. An alias moves like the true beat, but
        is weaker.
        """
        rate_hz, start_hz = self._steps.sample_rate_hz, self.raised_hz
        most = math.ceil(2 * self._range_hz / rate_hz) + 1
        guesses = [
            (side, start_hz + self._nominal_hz - side * first.beat_hz + alias * rate_hz)
            for side in (1, -1)
            for alias in range(-most, most + 1)
        ]
        guesses = [guess for guess in guesses if abs(guess[1]) <= self._range_hz]
        found: list[tuple[float, int, float, _Seen]] = []
        while guesses:
            side, raised_hz = min(guesses, key=lambda guess: abs(guess[1] - self.raised_hz))
            guesses.remove((side, raised_hz))
            step_hz = raised_hz - start_hz
            if side < 0 and folded(2 * step_hz, rate_hz) < _TELLING_HZ:
                step_hz += _TELLING_HZ
            if not (self._move(start_hz + step_hz) and (seen := self._look())):
                continue
            own, other = (
                folded(seen.beat_hz - first.beat_hz - way * step_hz, rate_hz)
                for way in (side, -side)
            )
            is_telling = folded(2 * step_hz, rate_hz) >= _TELLING_HZ + 8 * first.swing_hz
            if own < other or not is_telling:
                found.append((seen.power_v2, side, self.raised_hz, seen))
                guesses = [guess for guess in guesses if guess[0] == side]
            else:
                guesses = [guess for guess in guesses if guess[0] != side]
        if not found:
            return 1, None
        _, side, raised_hz, seen = max(found)
        if raised_hz != self.raised_hz and self._move(raised_hz):
            return side, self._look()
        return side, seen

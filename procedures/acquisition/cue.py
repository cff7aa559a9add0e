"""Starting Bob's record without a trigger cable: on a burst of light, or at an agreed time."""

import math
import time
import weakref
from collections import deque
from collections.abc import Callable

import numpy as np

from calibration.modem.trace import Trace
from instruments.driver import Driver

_HEAD_SAMPLES = 2**16
_NOISE_CREST = 5.5  # what the noise adds to a burst
_MOVED = 0.02
_CLOCK_READINGS = 8
_SEARCH_STEP = 0.7  # of the record's slack
_MISSES_BEFORE_SEARCH = 3
_LEAST_NOTICE_S, _NOTICE_MARGIN = 0.02, 1.3
LONGEST_NOTICE_S = 5.0
_uncued: weakref.WeakSet[object] = weakref.WeakSet()  # drivers that have never awaited a cue


def start_at(instrument: object, start: Callable[[], None], moment_s: float) -> float:
    """Call `start`, and hold its decisive command until a time of `time.monotonic`.

    The commands before that one then add neither delay nor jitter. Return when they were done.
    """
    ready_s: list[float] = []

    def wait() -> None:
        ready_s.append(time.monotonic())
        time.sleep(max(moment_s - ready_s[-1], 0))

    if not isinstance(instrument, Driver) or instrument in _uncued:  # a lab's own may know no cue
        wait()
        start()
        return ready_s[0]
    usual, instrument.await_cue = instrument.await_cue, wait
    try:
        start()
    finally:
        instrument.await_cue = usual
    if not ready_s:
        _uncued.add(instrument)
    return ready_s[0] if ready_s else time.monotonic()


class Burst:
    """How bright the tone before a frame should be, and the level at which the scope sees it.

    The frame's own tones stand too little above the noise, which crosses any lower level by itself.
    """

    def __init__(self, deviations: float, lossless_crest: float) -> None:
        """`lossless_crest` is Alice's full scale behind no loss, over the rms of the shot noise."""
        self._deviations, self._lossless_crest = deviations, lossless_crest
        self._crest = lossless_crest
        self._noise_v = self._mean_v = math.nan
        self.level_v = 0.0

    def see_noise(self, trace: Trace) -> bool:
        """Take a shot-noise record; return whether the level has changed."""
        self._noise_v = math.sqrt(trace.variance_v2(_HEAD_SAMPLES))
        self._mean_v = trace.mean_code * trace.volts_per_code + trace.offset_v
        level_v = self._mean_v + self._deviations * self._noise_v
        if has_moved := not abs(level_v - self.level_v) < _MOVED * abs(level_v):
            self.level_v = level_v
        return has_moved

    def see_frame(self, trace: Trace, middle: int, mean_square: float) -> None:
        """`mean_square` is that of the frame's field, over Alice's full scale."""
        volts = trace.codes[middle : middle + _HEAD_SAMPLES] * trace.volts_per_code
        added = max(float(volts.var()) / self._noise_v**2 - 1, 1e-9)
        self._crest = math.sqrt(2 * added / mean_square)

    def missed(self, in_a_row: int) -> None:
        """One miss may be the noise's own doing. More say that the burst is too faint."""
        self._crest = self._crest / 2 if in_a_row > 1 else self._crest

    def amplitude(self, range_v: float) -> float:
        """Return the greatest share of Alice's full scale that does not clip."""
        room = (range_v / 2 - abs(self._mean_v)) / self._noise_v - _NOISE_CREST
        return min(max(room / self._crest, 0.1), 1.0) if math.isfinite(room) else 0.5

    def forget(self) -> None:
        """The link may come back with any loss."""
        self._crest = self._lossless_crest


class Appointment:
    """When Alice must play, by her clock, for the frame to lie in the middle of Bob's record."""

    def __init__(self, slack_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._slack_s, self._clock = slack_s, clock
        self._readings: deque[tuple[float, float]] = deque(maxlen=_CLOCK_READINGS)
        self._preparations_s = deque([0.0], maxlen=_CLOCK_READINGS)
        # From the scope's command to the AWG's. The instruments' delays are in it.
        self._lag_s, self._search_s = slack_s / 2, 0.0
        self._is_known = False

    def compare_clocks(self, hers: Callable[[], float]) -> None:
        """The reading with the shortest round trip is the surest."""
        for _ in range(max(_CLOCK_READINGS - len(self._readings), 1)):
            before, read, after = self._clock(), hers(), self._clock()
            self._readings.append((after - before, read - (before + after) / 2))

    @property
    def notice_s(self) -> float:
        """How far ahead the moment must lie, for both stations to be ready by then."""
        trip_s = float(np.median([trip_s for trip_s, _ in self._readings]))
        ready_s = _NOTICE_MARGIN * max(self._preparations_s) + _LEAST_NOTICE_S
        return min(trip_s + ready_s + max(-self.lag_s, 0), 0.9 * LONGEST_NOTICE_S)

    @property
    def lag_s(self) -> float:
        return self._lag_s + self._search_s

    def preparing_took(self, seconds: float) -> None:
        self._preparations_s.append(seconds)

    def her_time(self, arming_s: float) -> float:
        return arming_s + self.lag_s + min(self._readings)[1]

    def found(self, start_s: float) -> None:
        """Take where a frame began in its record. Half of the miss is only jitter."""
        self._lag_s, self._search_s = self.lag_s - (start_s - self._slack_s / 2) / 2, 0.0
        self._is_known = True

    def missed(self, in_a_row: int) -> None:
        """After a few misses, try ever further to either side.

        A lag that has worked is more likely missed by jitter, and keeps two tries of three.
        """
        turn = max(in_a_row - _MISSES_BEFORE_SEARCH + 1, 0)
        if self._is_known:
            turn = 0 if turn % 3 else turn // 3
        self._search_s = (-1) ** turn * ((turn + 1) // 2) * _SEARCH_STEP * self._slack_s

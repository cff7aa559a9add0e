"""Readings of a power meter that no longer remember the light before the last change."""

import math

import numpy as np

from instruments.roles import PowerMeter

_LEAST_WINDOW = 6
_MOST_DROPPED = 100
# A steady drift puts the first reading 5 deviations from the later half. A lag of 0.8 gives 6.
_OUTLYING = 6.0
_SURELY_OUTLYING = 30.0
_NEGLIGIBLE = 1e-4  # of the greatest reading


class SettledMeter:
    """The first reading after a change is always dropped, and the next while they still move."""

    def __init__(self, meter: PowerMeter) -> None:
        self._meter = meter
        self._slow_readings = 1  # the most that the meter has needed to settle

    def once(self) -> float:
        """Return one reading in W, after as many as the meter has been seen to need."""
        for _ in range(0 if hasattr(self._meter, "reading_error") else self._slow_readings):
            self._meter.read_power_w()
        return self._meter.read_power_w()

    def mean(self, readings: int) -> tuple[float, float]:
        """Return the mean reading in W, and its standard error."""
        meter = self._meter
        if relative_error := getattr(meter, "reading_error", 0.0):
            power_w = meter.read_power_w()
            return power_w, max(relative_error * abs(power_w), 1e-12)
        size, values = max(readings, _LEAST_WINDOW), [meter.read_power_w()]
        hold_range = getattr(meter, "hold_range", lambda _: None)
        hold_range(2 * abs(values[0]))
        values += [meter.read_power_w() for _ in range(size)]
        while _stands_out(values[-size], values[-(size // 2) :], _OUTLYING, values):
            if len(values) > size + _MOST_DROPPED:
                break  # the scatter then shows in the error
            values.append(meter.read_power_w())
        hold_range(None)
        kept = np.array(values[-size:])
        slow = sum(_stands_out(v, values[-size:], _SURELY_OUTLYING, values) for v in values[:-size])
        self._slow_readings = max(self._slow_readings, slow)
        return float(kept.mean()), float(kept.std(ddof=1) / math.sqrt(size))


def _stands_out(value: float, later: list[float], deviations: float, every: list[float]) -> bool:
    allowed = max(deviations * np.std(later, ddof=1), _NEGLIGIBLE * np.abs(every).max())
    return bool(abs(value - np.mean(later)) > allowed)

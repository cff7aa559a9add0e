"""One channel of one scope record, and the checks of its levels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.jit import kernel

# Fewer clipped samples than this add no measurable noise to a frame.
_CLIPPED_SAMPLES = 8


class Rejected(Exception):
    """A record that must stay out of the estimates; the message says why and what to check."""


@dataclass(frozen=True)
class Trace:
    """ADC codes (int16) with volts = code * volts_per_code + offset_v."""

    codes: np.ndarray
    volts_per_code: float
    offset_v: float
    sample_rate_hz: float

    @cached_property
    def _extremes_and_mean(self) -> tuple[int, int, float]:
        low, high, total = _scan(self.codes)
        return int(low), int(high), total / max(self.codes.size, 1)

    @property
    def mean_code(self) -> float:
        return self._extremes_and_mean[2]

    def noise_in_steps(self) -> float:
        """Return the standard deviation in ADC steps, which may span many codes each."""
        head = self.codes[: 2**14].astype(float)
        levels = np.unique(head)
        return float(head.std() / np.diff(levels).min()) if levels.size > 1 else 0.0

    def code_counts(self) -> np.ndarray:
        """Return how often each code from -32768 to 32767 occurs."""
        return _histogram(self.codes)

    def check_levels(self) -> None:
        """Reject a flat or clipped trace.

        A saved trace does not tell where its rails were. Noise thins out towards its extremes,
        so clipping shows as an outermost code that is more common than the next one in.
        """
        low, high, _ = self._extremes_and_mean
        if low >= high:
            raise Rejected("the trace is flat; check the scope's channel, cable and range")
        for rail in (low, high):
            count = _count(self.codes, rail)
            if count < _CLIPPED_SAMPLES:
                continue
            inner = _count(self.codes, _nearest_other(self.codes, rail))
            if count - inner > 3 * np.sqrt(count + inner):
                raise Rejected(
                    f"the trace is clipped: {count} samples sit at "
                    f"{rail * self.volts_per_code + self.offset_v:.3g} V; widen the scope's range"
                )


@kernel
def _scan(codes: np.ndarray) -> tuple[np.int16, np.int16, int]:
    low, high, total = np.int16(32767), np.int16(-32768), 0
    for index in range(codes.size):
        low = min(low, codes[index])
        high = max(high, codes[index])
        total += codes[index]
    return low, high, total


@kernel
def _histogram(codes: np.ndarray) -> np.ndarray:
    counts = np.zeros(2**16, np.int64)
    for code in codes:
        counts[np.uint64(code + 2**15)] += 1
    return counts


@kernel
def _count(codes: np.ndarray, code: int) -> int:
    count, wanted = 0, np.int16(code)
    for index in range(codes.size):
        count += codes[index] == wanted
    return count


@kernel
def _nearest_other(codes: np.ndarray, code: int) -> int:
    nearest = code + 2**17
    for value in codes:
        if value != code and abs(value - code) < abs(nearest - code):
            nearest = value
    return nearest

"""One channel of one scope record, and the checks of its levels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.jit import brief, kernel

# Fewer clipped samples than this add no measurable noise to a frame.
_CLIPPED_SAMPLES = 8
_BLOCK = 2**12
# A scope's filter smears clipped samples inwards from its rail, to this share of the range.
_EDGE = 0.97
# Noise that has this share of its samples so far out is cut off by the rail (at 3.9 sigma).
_FLANK, _FLANK_SHARE = 0.85, 5e-4
_TONE_CREST = 3.0  # tones can fill a range of fewer standard deviations without passing it


class Rejected(Exception):
    """A record that must stay out of the estimates; the message says why and what to check."""


class Clipped(Rejected):
    """A record that passes the scope's range."""


@dataclass(frozen=True)
class Trace:
    """ADC codes (int16) with volts = code * volts_per_code + offset_v."""

    codes: np.ndarray
    volts_per_code: float
    offset_v: float
    sample_rate_hz: float
    range_v: float = math.nan  # the input's full scale around 0 V, peak to peak, if it is known
    is_overloaded: bool = False  # by the scope's own word

    @cached_property
    def samples(self) -> np.ndarray:
        """The codes as the one type of array for which the kernels are compiled."""
        codes = np.ascontiguousarray(self.codes, np.int16).view()
        codes.flags.writeable = False
        return codes

    @property
    def _survey(self) -> tuple[np.ndarray, np.ndarray, int]:
        # Before Python 3.12, `cached_property` would let only one thread scan at a time.
        if "_scanned" not in vars(self):
            vars(self)["_scanned"] = _scan(self.samples)
        return vars(self)["_scanned"]

    @property
    def mean_code(self) -> float:
        return self._survey[2] / max(self.codes.size, 1)

    def noise_in_steps(self) -> float:
        """Return the standard deviation in ADC steps, which may span many codes each."""
        return _deviation_in_steps(self.samples[: 2**14])

    def variance_v2(self, samples: int) -> float:
        """Return the variance of the first samples."""
        return _variance(self.samples[:samples]) * self.volts_per_code**2

    def code_counts(self) -> np.ndarray:
        """Return how often each code from -32768 to 32767 occurs."""
        return _histogram(self.samples)

    def check_levels(self) -> None:
        """Reject a flat or clipped trace.

        An imported trace does not tell where its rails were. Noise thins out towards its extremes,
        so clipping shows as an outermost code that is more common than the next one in.
        """
        lows, highs, _ = self._survey
        low, high = int(lows.min(initial=32767)), int(highs.max(initial=-32768))
        if self.is_overloaded:
            raise Clipped("the trace is clipped: the scope reports an overload; widen its range")
        if low >= high:
            raise Rejected("the trace is flat; check the scope's channel, cable and range")
        for rail, extremes in ((low, lows), (high, highs)):
            count = _count(self.samples, extremes, rail)
            if count < _CLIPPED_SAMPLES:
                continue
            counts = self.code_counts()
            seen = counts[counts > 0]
            inner = seen[1] if rail == low else seen[-2]
            if count - inner > 3 * np.sqrt(count + inner):
                raise Clipped(
                    f"the trace is clipped: {count} samples sit at "
                    f"{rail * self.volts_per_code + self.offset_v:.3g} V; widen the scope's range"
                )
        if self.range_v > 0 and self.volts_per_code > 0:
            self._check_range(low, high)

    def _check_range(self, low: int, high: int) -> None:
        """Behind a digital filter nothing piles up on one code, but the range still tells."""
        mean = self.mean_code
        for side, extreme in ((-1, low), (1, high)):
            rail_v = side * self.range_v / 2
            # Distances run outwards from the mean, in codes.
            room = side * ((rail_v - self.offset_v) / self.volts_per_code - mean)
            if side * (extreme - mean) < _FLANK * room:
                continue
            counts, distance = self.code_counts(), side * (np.arange(-(2**15), 2**15) - mean)
            count = counts[distance >= _EDGE * room].sum()
            if room > _TONE_CREST * math.sqrt(np.average(distance**2, weights=counts)):
                flank = counts[distance >= _FLANK * room].sum()
                count = flank if flank > _FLANK_SHARE * self.codes.size else count
            if count >= _CLIPPED_SAMPLES:
                raise Clipped(
                    f"the trace is clipped: {count} samples crowd the range's end at "
                    f"{rail_v:.3g} V; widen the scope's range"
                )


@kernel
def _scan(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each block's lowest and highest code, and the sum of all."""
    blocks = -(-codes.size // _BLOCK)
    lows, highs, total = np.empty(blocks, np.int16), np.empty(blocks, np.int16), 0
    for block in range(blocks):
        own = codes[block * _BLOCK : (block + 1) * _BLOCK]
        low, high, part = np.int16(32767), np.int16(-32768), np.int32(0)
        for index in range(own.size):
            low, high = min(low, own[index]), max(high, own[index])
            part = np.int32(part + own[index])
        lows[block], highs[block] = low, high
        total += int(part)
    return lows, highs, total


@brief
def _variance(codes: np.ndarray) -> float:
    total = squares = 0
    for index in range(codes.size):
        total, squares = total + codes[index], squares + int(np.int32(codes[index] * codes[index]))
    return max(squares / codes.size - (total / codes.size) ** 2, 0.0)


@kernel
def _histogram(codes: np.ndarray) -> np.ndarray:
    counts = np.zeros(2**16, np.int64)
    for code in codes:
        counts[np.uint64(code + 2**15)] += 1
    return counts


@brief
def _count(codes: np.ndarray, extremes: np.ndarray, rail: int) -> int:
    count = 0
    for block in range(extremes.size):
        if extremes[block] == rail:
            own = codes[block * _BLOCK : (block + 1) * _BLOCK]
            for index in range(own.size):
                count += own[index] == rail
    return count


@kernel
def _deviation_in_steps(codes: np.ndarray) -> float:
    seen, total, squares = np.zeros(2**16, np.bool_), 0.0, 0.0
    for code in codes:
        seen[np.uint64(code + 2**15)] = True
        total, squares = total + code, squares + float(code) ** 2
    step, previous = 2**17, -(2**17)
    for level in range(seen.size):
        if seen[level]:
            step, previous = min(step, level - previous), level
    return max(squares / codes.size - (total / codes.size) ** 2, 0.0) ** 0.5 / step

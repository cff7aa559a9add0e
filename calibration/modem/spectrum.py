"""Power spectra of short stretches of a trace, and the noise floor under their lines."""

import functools
import math

import numpy as np
from scipy import fft

from calibration.jit import kernel
from calibration.lanes import LANES
from calibration.modem.mixer import hann_powers
from calibration.modem.trace import Trace

# A Hann window spreads a line's power over this many bins.
LINE_BINS = 1.5


@functools.lru_cache(maxsize=8)
def _window(size: int) -> np.ndarray:
    return (np.hanning(size) * 4 / size).astype(np.float32)


def fitting_size(samples: float, largest: int) -> int:
    """Return the greatest power of two within both limits."""
    return 1 << int(math.log2(max(min(samples, largest), 1)))


def powers(trace: Trace, position: int, size: int) -> np.ndarray:
    """Return the spectrum from 0 Hz to half the rate, shape (size / 2 + 1,).

    A line of amplitude a, in codes, has the height a^2.
    """
    if size % (2 * LANES) == 0:
        return hann_powers(trace, position, size, (4 / size) ** 2)
    stretch = np.subtract(trace.codes[position : position + size], trace.mean_code, dtype="f4")
    stretch *= _window(size)
    return np.square(np.abs(fft.rfft(stretch, overwrite_x=True)))


def floor(power: np.ndarray, block: int) -> np.ndarray:
    """Return the mean noise power at each bin, from medians over `block` bins.

    Each block takes the highest of its own and its neighbours' levels, so that the flank of a
    band or of a broad line does not stand out.
    """
    block = min(block, power.size)
    levels = _medians(np.ascontiguousarray(power, np.float32).view(np.int32), block).view(
        np.float32
    )
    levels = np.concatenate([levels[:1], levels, levels[-1:], levels[-1:]])
    highest = np.maximum(np.maximum(levels[:-2], levels[2:]), levels[1:-1])
    return np.repeat(np.maximum(highest, 1e-12) / math.log(2), block)[: power.size]


@kernel
def _medians(bits: np.ndarray, block: int) -> np.ndarray:
    """Return the upper median of each whole block. Powers sort as their bits do, read as int32."""
    medians = np.empty(bits.size // block, np.int32)
    for index in range(medians.size):
        own, median = bits[index * block : (index + 1) * block], 0
        for bit in range(30, -1, -1):
            trial, below = np.int32(median | 1 << bit), np.int32(0)
            for place in range(own.size):
                below = np.int32(below + np.int32(own[place] < trial))
            median |= 1 << bit if below <= block // 2 else 0
        medians[index] = median
    return medians


def folded(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return where a frequency of either sign shows in a real trace, from 0 to half the rate."""
    return np.abs(wrapped(frequency_hz, sample_rate_hz))


def wrapped(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return the alias of a frequency that lies within half the rate of 0 Hz."""
    return np.asarray(frequency_hz - sample_rate_hz * np.rint(frequency_hz / sample_rate_hz))

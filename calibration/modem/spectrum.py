"""Power spectra of short stretches of a trace, and the noise floor under their lines."""

import functools
import math

import numpy as np
from scipy import fft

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
    stretch = np.subtract(trace.codes[position : position + size], trace.mean_code, dtype="f4")
    stretch *= _window(size)
    return np.square(np.abs(fft.rfft(stretch, overwrite_x=True)))


def floor(power: np.ndarray, block: int) -> np.ndarray:
    """Return the mean noise power at each bin, from medians over `block` bins.

    Each block takes the highest of its own and its neighbours' levels, so that the flank of a
    band or of a broad line does not stand out.
    """
    block = min(block, power.size)
    blocks = power[: power.size // block * block].reshape(-1, block)
    levels = np.pad(np.partition(blocks, block // 2)[:, block // 2], (1, 2), "edge")
    highest = np.maximum(np.maximum(levels[:-2], levels[2:]), levels[1:-1])
    return np.repeat(np.maximum(highest, 1e-12) / math.log(2), block)[: power.size]


def folded(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return where a frequency of either sign shows in a real trace, from 0 to half the rate."""
    return np.abs(wrapped(frequency_hz, sample_rate_hz))


def wrapped(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return the alias of a frequency that lies within half the rate of 0 Hz."""
    return np.asarray(frequency_hz - sample_rate_hz * np.rint(frequency_hz / sample_rate_hz))

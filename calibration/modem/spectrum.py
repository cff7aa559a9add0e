"""Power spectra of short stretches of a trace, and the noise floor under their lines."""

import functools
import math

import numpy as np
from scipy import fft

from calibration.jit import inner, kernel
from calibration.lanes import LANES, item
from calibration.modem.mixer import hann_powers
from calibration.modem.trace import Trace

# A Hann window spreads a line's power over this many bins.
LINE_BINS = 1.5
_INFINITY = 0x7F800000  # as the bits of a float32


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
    return np.repeat(_floors(power, block, 0.0), block)[: power.size]


def lines(power: np.ndarray, block: int, height: float) -> dict[int, float]:
    """Return the bins that stand more than `height` times over their `floor`, each with that floor."""
    block = min(block, power.size)
    floors, found = _floors(power, block, height), dict[int, float]()
    for index in np.flatnonzero(floors < np.inf).tolist():
        level, first = float(floors[index]), index * block
        above = np.flatnonzero(power[first : first + block] > height * level)
        found |= dict.fromkeys((first + above).tolist(), level)
    return found


def _floors(power: np.ndarray, block: int, height: float) -> np.ndarray:
    """Return each block's floor, or infinity where no bin can stand `height` times over it."""
    power = np.ascontiguousarray(power, np.float32)
    medians = np.empty(-(-power.size // block), np.float32)
    _highest_medians(power.view(np.int32), block, float(height), medians.view(np.int32))
    return np.maximum(medians, 1e-12) / math.log(2)


@inner
def _below(bits: np.ndarray, first: int, block: int, limit: int) -> int:
    count = np.int32(0)
    for place in range(block):
        count = np.int32(count + np.int32(item(bits, first + place) < np.int32(limit)))
    return int(count)


@kernel
def _highest_medians(bits: np.ndarray, block: int, height: float, out: np.ndarray) -> None:
    """Powers sort as their bits do, read as int32, and halving one takes 2^23 from its bits."""
    last, octaves = bits.size // block - 1, int(math.log2(max(height, 1.0)))
    for index in range(out.size):
        top, highest = np.int32(0), 0
        for place in range(index * block, min((index + 1) * block, bits.size)):
            top = max(top, item(bits, place))
        limit = max(int(top) - (octaves << 23), 1 << 23)
        if octaves and _below(bits, min(index, last) * block, block, limit) <= block // 2:
            out[index] = _INFINITY
            continue
        for other in range(max(index - 1, 0), min(index + 1, last) + 1):
            median = 0
            for bit in range(30, -1, -1):
                is_low = _below(bits, other * block, block, median | 1 << bit) <= block // 2
                median |= 1 << bit if is_low else 0
            highest = max(highest, median)
        out[index] = highest


def folded(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return where a frequency of either sign shows in a real trace, from 0 to half the rate."""
    return np.abs(wrapped(frequency_hz, sample_rate_hz))


def wrapped(frequency_hz: np.ndarray | float, sample_rate_hz: float) -> np.ndarray:
    """Return the alias of a frequency that lies within half the rate of 0 Hz."""
    return np.asarray(frequency_hz - sample_rate_hz * np.rint(frequency_hz / sample_rate_hz))

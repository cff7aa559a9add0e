"""Passing sampled waveforms through a frequency response."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from instruments.simulated import kernels
from instruments.simulated.threads import side_by_side

# The complex gain at frequencies in Hz, of either sign.
Response = Callable[[np.ndarray], np.ndarray]

_BAND = 0.4  # of the sample rate; no frame reaches higher
_TOLERANCE = 5e-4
_LENGTHS = (16, 24, 32, 48, 64, 96, 128, 192)
_MAX_LEAD = 12
_CHUNK = 2**16


def fit_taps(response: Response, rate_hz: float) -> tuple[np.ndarray, int] | None:
    """Return the fewest real taps h that match a response, and how many of them look ahead.

    sum_m h[m] exp(-2 pi j (m - lead) f / rate) = response(f) within 5e-4 of its size, up to 0.4 of
    the rate. A response that rings for too long gives None.
    """
    cycles = np.linspace(0, 0.5, 501)
    wanted, inside = response(cycles * rate_hz), cycles <= _BAND
    # A little weight above the band keeps the gain there from running away.
    weights = np.where(inside, 1, _TOLERANCE)
    for length in _LENGTHS:
        lead = min(length // 2 - 1, _MAX_LEAD)
        ratios = np.exp(-2j * np.pi * np.outer(cycles, np.arange(length) - lead))
        ratios *= (weights / wanted)[:, None]
        taps = np.linalg.lstsq(np.r_[ratios.real, ratios.imag], np.r_[weights, 0 * weights])[0]
        if np.abs(ratios @ taps - 1)[inside].max() < _TOLERANCE:
            return taps.astype(np.float32), lead
    return None


def by_taps(rows: np.ndarray, taps: np.ndarray, lead: int, looped: bool) -> np.ndarray:
    """Return y[n] = sum_m taps[m] x[n + lead - m] for each row x; beyond a single play, x is 0."""
    length, out = rows.shape[1], np.empty(rows.shape, np.float32)

    def work(first: int) -> None:
        last = min(first + _CHUNK, length)
        start, stop = first + lead - taps.size + 1, last + lead
        if start >= 0 and stop <= length:
            window = rows[:, start:stop]
        elif looped:
            window = rows.take(np.arange(start, stop), axis=1, mode="wrap")
        else:
            padding = max(-start, 0), max(stop - length, 0)
            window = np.pad(rows[:, max(start, 0) : stop], ((0, 0), padding))
        for source, target in zip(window, out[:, first:last], strict=True):
            target[:] = 0
            kernels.add_filtered(np.ascontiguousarray(source, np.float32), taps, target)

    side_by_side(work, range(0, length, _CHUNK))
    return out


def by_spectrum(rows: np.ndarray, response: Response, rate_hz: float, looped: bool) -> np.ndarray:
    """Filter rows[0] + j rows[1] exactly but slowly, and return rows again, shape (2, samples)."""
    length = rows.shape[1]
    # The padding takes up the tail of a single play, which would wrap round to its start.
    size = length if looped else fft.next_fast_len(length + _CHUNK)
    spectrum = fft.fft(rows[0] + 1j * rows[1], size, overwrite_x=True)
    spectrum *= response(fft.fftfreq(size, 1 / rate_hz))
    values = fft.ifft(spectrum, overwrite_x=True)[:length]
    return np.array([values.real, values.imag], np.float32)

"""Band-pass filtering, resampling and de-rotating a trace in one pass, with or without an FFT."""

import functools
from dataclasses import dataclass

import numpy as np

from calibration.lanes import LANES
from calibration.modem import kernels
from calibration.modem.trace import Trace

_ROW_POINTS = 256
_NEGLIGIBLE = 1e-9  # of the middle tap
_SUMMED_ROWS = 256 * LANES  # in single precision


@dataclass(frozen=True)
class PhaseTrack:
    """A phase in radians at the samples origin + i * hop, linear between and beyond them."""

    phase: np.ndarray
    origin: float
    hop: float
    straight: float = 0.0  # samples over which it bends so little that a line will do

    @classmethod
    def steady(cls, frequency_hz: float, sample_rate_hz: float) -> "PhaseTrack":
        return cls(np.array([0.0, 2 * np.pi * frequency_hz / sample_rate_hz]), 0.0, 1.0, 1e9)


def tap_times(taps: int, fractions: int) -> np.ndarray:
    """Return the time of each tap from the output, in samples, shape (fractions + 1, taps).

    Row p serves an output that lies p / fractions after a whole sample.
    """
    return (
        np.arange(1 - taps // 2, taps - taps // 2 + 1) - np.linspace(0, 1, fractions + 1)[:, None]
    )


def _even_distances(taps: np.ndarray) -> np.ndarray:
    """Return how far from the middle the taps are not zero; nothing unless they are even."""
    middle = taps.size // 2 - 1
    least, later = _NEGLIGIBLE * abs(taps[middle]), taps[middle + 1 :]
    is_even = max(abs(later[-1]), np.abs(later[:-1] - taps[:middle][::-1]).max(initial=0)) <= least
    return np.flatnonzero(is_even * (np.abs(later) > least)) + 1


def _job(
    trace: Trace,
    lowpass: np.ndarray,
    centre_hz: float,
    track: PhaseTrack,
    starts: np.ndarray,
    step: float,
    count: int,
    gain: float = 1.0,
    slack: float = 0.0,
) -> kernels.Mixing:
    if lowpass.shape[1] % 2 or track.phase.size < 2 or not (step > 0 and track.hop > 0):
        raise ValueError("Mixing needs an even number of taps, two phases and steps forward.")
    carrier = 2 * np.pi * centre_hz / trace.sample_rate_hz
    whole, distances = round(step), _even_distances(lowpass[0])
    if abs(step - whole) * count <= slack and whole <= kernels.MOST_WHOLE_STEP and distances.size:
        lowpass = lowpass[:: len(lowpass) - 1].copy()
    else:
        whole = 0
    return kernels.Mixing(
        trace.samples,
        float(trace.mean_code),
        kernels.bandpass(lowpass, float(carrier), float(2 * gain * trace.volts_per_code)),
        float(carrier / (2 * np.pi)),
        track.phase,
        float(track.origin),
        float(track.hop),
        float(max(track.straight, track.hop / 2)),
        np.ascontiguousarray(starts, np.int64),
        float(step),
        int(count),
        whole,
        distances,
    )


@functools.lru_cache(maxsize=16)
def _roots(size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


def mix_down(
    trace: Trace,
    lowpass: np.ndarray,
    centre_hz: float,
    track: PhaseTrack,
    start: int,
    step: float,
    count: int,
) -> np.ndarray:
    """Return y(t) = exp(-j track(t)) sum_n 2 v[n] g(n - t) exp(-j w (n - t)), in volts.

    v is the trace less its mean, and zero outside the record; w is `centre_hz` in radians per
    sample; g is `lowpass`, tabulated at `tap_times`. The outputs lie at the samples
    t = start + step i, shape (count,). With a step that is not whole, up to half a sample off.
    """
    groups = -(-count // (LANES * _ROW_POINTS))
    # Rows a power of two apart would compete for the same lines of the cache.
    columns = -(-count // (LANES * groups)) | 1
    starts = np.rint(start + step * columns * np.arange(LANES * groups))
    out = np.empty((starts.size, columns), np.complex64)
    job = _job(trace, lowpass, centre_hz, track, starts, step, columns)
    work, none = kernels.workspace(lowpass.shape[1], columns), np.empty(0, np.float32)
    kernels.demodulate(job, work, none.view(np.complex64), 0, none, none, out.view(np.float32))
    return out.ravel()[:count]


def subcarriers(
    trace: Trace,
    lowpass: np.ndarray,
    centre_hz: float,
    track: PhaseTrack,
    starts: np.ndarray,
    step: float,
    size: int,
    bins: range,
    turns: tuple[np.ndarray, np.ndarray],
    gain: float,
    slack: float = 0.0,
) -> np.ndarray:
    """Return gain / size * FFT(y)[bins[k]] exp(2 pi j (a + b k)), shape (len(starts), len(bins)).

    Each row of y is `mix_down` at t = start + step i for i below `size`. The starts are whole
    samples, and `turns` holds a and b for each row. Whole samples are faster, and stand in for t if
    none is more than `slack` from it; the carrier's phase is still that at t.
    """
    job = _job(trace, lowpass, centre_hz, track, starts, step, size, gain / size, slack)
    padded = np.zeros((2, len(starts) + LANES), np.float32)
    padded[:, : len(starts)] = turns - np.rint(turns)
    out = np.empty((len(starts), len(bins)), np.complex64)
    work = kernels.workspace(lowpass.shape[1], size)
    kernels.demodulate(
        job, work, _roots(size), bins.start % size, padded[0], padded[1], out.view(np.float32)
    )
    return out


def mean_power(
    trace: Trace, lowpass: np.ndarray, centre_hz: float, starts: np.ndarray, step: float, size: int
) -> np.ndarray:
    """Return the mean of |FFT(y, 2 size) / size|^2 over rows like those of `subcarriers`, in V^2.

    Here y follows a steady `centre_hz`.
    """
    track = PhaseTrack.steady(centre_hz, trace.sample_rate_hz)
    job = _job(trace, lowpass, centre_hz, track, starts, step, size, 1 / size)
    positions, fractions = step * np.arange(size), len(lowpass) - 1
    whole = np.floor(positions)
    tabulated = whole + np.floor((positions - whole) * fractions + 0.5) / fractions
    # The bins between those of the FFT come from a second one, half a bin higher.
    turns = job.carrier_turns * tabulated + np.outer([0, 0.5], np.arange(size) / size)
    steady, power = np.exp(-2j * np.pi * turns).astype(np.complex64), np.zeros((2, size))
    work = kernels.workspace(lowpass.shape[1], size)
    for first in range(0, len(starts), _SUMMED_ROWS):
        part, sums = (
            job.starts[first : first + _SUMMED_ROWS],
            np.zeros((2, size, LANES), np.float32),
        )
        kernels.add_power(job._replace(starts=part), work, steady, _roots(size), sums)
        power += np.einsum("ijk->ij", sums)
    return power.T.ravel() / len(starts)


def line_powers(trace: Trace, position: int, window: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return |FFT(window (codes - mean))|^2 at the given bins, for the codes from `position` on.

    This is kept for programs that call it; the receiver uses `hann_powers`.
    """
    stretch = trace.samples[position : position + window.size]
    if stretch.size < window.size or window.size % LANES:
        raise ValueError("The window must lie within the trace, and hold whole groups of lanes.")
    return np.abs(np.fft.fft(window * (stretch - trace.mean_code))[bins % window.size]) ** 2


@functools.lru_cache(maxsize=16)
def _hann(rows: int, columns: int) -> np.ndarray:
    """A sample's angle is its row's plus its column's, so the window needs no table of its size."""
    step = 2 * np.pi / (rows * columns - 1)
    across, down = step * np.arange(columns), step * columns * np.arange(rows)
    parts = np.cos(across), np.sin(across), np.cos(down) / 4, np.sin(down) / 4
    return np.concatenate(parts).astype(np.float32)


def hann_powers(trace: Trace, position: int, size: int, scale: float = 1.0) -> np.ndarray:
    """Return scale |rfft(hanning(size) (codes - mean))|^2 for the codes from `position` on.

    `size` is a multiple of 32. The result is in codes^2, float32 of shape (size / 2 + 1,).
    """
    stretch = trace.samples[position : position + size]
    if not 0 < size == stretch.size or size % (2 * LANES):
        raise ValueError("The window must lie within the trace, and hold whole groups of lanes.")
    columns = min(max(1 << int(size).bit_length() // 2, 2 * LANES), size & -size)
    rows, powers = size // columns, np.empty(size // 2 + 1, np.float32)
    kernels.power_spectrum(
        stretch,
        float(trace.mean_code),
        _hann(rows, columns),
        float(scale),
        (kernels.workspace(0, rows), kernels.workspace(0, columns)),
        (_roots(rows), _roots(columns)),
        np.empty((rows // 2 + LANES) * 2 * columns, np.float32),
        powers,
    )
    return powers

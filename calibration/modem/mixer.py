"""The receiver's one per-sample kernel: band-pass filter, resample and de-rotate in one pass."""

from dataclasses import dataclass

import numpy as np

from calibration.jit import kernel
from calibration.modem.trace import Trace


@dataclass(frozen=True)
class PhaseTrack:
    """A phase in radians at the samples origin + i * hop, linear between and beyond them."""

    phase: np.ndarray
    origin: float
    hop: float

    @classmethod
    def steady(cls, frequency_hz: float, sample_rate_hz: float) -> "PhaseTrack":
        return cls(np.array([0.0, 2 * np.pi * frequency_hz / sample_rate_hz]), 0.0, 1.0)

    @property
    def positions(self) -> np.ndarray:
        return self.origin + self.hop * np.arange(self.phase.size)


def tap_times(taps: int, fractions: int) -> np.ndarray:
    """Return the time of each tap from the output, in samples, shape (fractions + 1, taps).

    Row p serves an output that lies p / fractions after a whole sample.
    """
    return (
        np.arange(1 - taps // 2, taps - taps // 2 + 1) - np.linspace(0, 1, fractions + 1)[:, None]
    )


def mix_down(
    trace: Trace,
    lowpass: np.ndarray,
    centre_hz: float,
    track: PhaseTrack,
    starts: np.ndarray,
    step: float,
    count: int,
) -> np.ndarray:
    """Return y(t) = exp(-j track(t)) sum_n 2 v[n] g(n - t) exp(-j w (n - t)), in volts.

    v is the trace less its mean, and zero outside the record; w is `centre_hz` in radians per
    sample; g is `lowpass`, tabulated at `tap_times`. The outputs lie at the fractional samples
    t = starts[row] + step * column, shape (len(starts), count).
    """
    carrier = 2 * np.pi * centre_hz / trace.sample_rate_hz
    times = tap_times(lowpass.shape[1], len(lowpass) - 1)
    rotation = np.outer(
        np.exp(-1j * carrier * (times[:, 0] - times[0, 0])), np.exp(-1j * carrier * times[0])
    )
    taps = 2 * trace.volts_per_code * lowpass * rotation
    out = np.empty((len(starts), count), np.complex64)
    _mix(
        trace.codes,
        np.float32(trace.mean_code),
        np.ascontiguousarray(taps.real, np.float32),
        np.ascontiguousarray(taps.imag, np.float32),
        carrier / (2 * np.pi),
        track.phase,
        float(track.origin),
        float(track.hop),
        np.ascontiguousarray(starts, float),
        float(step),
        out,
    )
    return out


def mix_down_evenly(
    trace: Trace,
    lowpass: np.ndarray,
    centre_hz: float,
    track: PhaseTrack,
    start: float,
    step: float,
    count: int,
) -> np.ndarray:
    """Return `mix_down` at t = start + step * i, shape (count,)."""
    columns = max(1, min(count, int(8192 / step)))  # a row's samples stay in the cache
    starts = start + step * np.arange(0, count, columns)
    return mix_down(trace, lowpass, centre_hz, track, starts, step, columns).ravel()[:count]


@kernel
def _phasor(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return cos and sin of 2 pi turns, for |turns| <= 1/2, by a series that vectorises."""
    f = np.float32
    half = f(np.pi) * turns
    square = half * half
    sine = f(1 / 362880) - square * f(1 / 39916800)
    sine = f(1 / 120) - square * (f(1 / 5040) - square * sine)
    sine = half * (f(1) - square * (f(1 / 6) - square * sine))
    cosine = f(1 / 40320) - square * (f(1 / 3628800) - square * f(1 / 479001600))
    cosine = f(1 / 24) - square * (f(1 / 720) - square * cosine)
    cosine = f(1) - square * (f(1 / 2) - square * cosine)
    return cosine * cosine - sine * sine, f(2) * sine * cosine


@kernel
def _mix(
    codes: np.ndarray,
    mean: np.float32,
    taps_real: np.ndarray,
    taps_imag: np.ndarray,
    carrier_turns: float,
    phase: np.ndarray,
    origin: float,
    hop: float,
    starts: np.ndarray,
    step: float,
    out: np.ndarray,
) -> None:
    fractions, taps = taps_real.shape[0] - 1, taps_real.shape[1]
    count = out.shape[1]
    volts = np.empty(int(count * step) + taps + 2, np.float32)
    real, imag = np.empty(count, np.float32), np.empty(count, np.float32)
    turns = np.empty(count, np.float32)
    for row in range(starts.size):
        whole = int(np.floor(starts[row]))
        first = whole + 1 - taps // 2
        inside = codes[min(max(first, 0), codes.size) : max(first + volts.size, 0)]
        if inside.size < volts.size:
            volts[:] = 0
        target = volts[min(max(-first, 0), volts.size) :]
        for index in range(inside.size):
            target[index] = np.float32(inside[index]) - mean

        for column in range(count):
            position = starts[row] - whole + column * step
            base = int(position)
            fraction = int((position - base) * fractions + 0.5)
            sum_real = sum_imag = np.float32(0)
            for tap in range(taps):
                value = volts[np.uint64(base + tap)]
                sum_real += value * taps_real[np.uint64(fraction), tap]
                sum_imag += value * taps_imag[np.uint64(fraction), tap]
            real[column], imag[column] = sum_real, sum_imag

            along = (position + whole - origin) / hop
            node = min(max(int(along), 0), phase.size - 2)
            tracked = phase[node] + (along - node) * (phase[node + 1] - phase[node])
            # The table rounds the time; at the carrier's frequency that rounding would matter.
            turn = carrier_turns * (position - base - fraction / fractions) - tracked / (2 * np.pi)
            turns[column] = turn - np.rint(turn)

        for column in range(count):
            cosine, sine = _phasor(turns[column])
            out[row, column] = complex(
                real[column] * cosine - imag[column] * sine,
                real[column] * sine + imag[column] * cosine,
            )

"""The simulator's per-sample loops. They share no code with the receiver's, by design."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(function, nogil=True, fastmath=True, cache=True)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(function, nogil=True, fastmath=True)


@_compiled
def resample(
    real: np.ndarray,
    imag: np.ndarray,
    table: np.ndarray,
    start: float,
    step: float,
    out: np.ndarray,
) -> None:
    """Set out[:, n] = sum_m table[fraction, m] field[whole + m], at start + n step."""
    phases, taps = table.shape[0] - 1, table.shape[1]
    for n in range(out.shape[1]):
        position = start + n * step
        whole = np.uint64(position)
        row = np.uint64((position - whole) * phases + 0.5)
        x = p = np.float32(0)
        for m in range(taps):
            x += table[row, m] * real[whole + np.uint64(m)]
            p += table[row, m] * imag[whole + np.uint64(m)]
        out[0, n], out[1, n] = x, p


@_compiled
def beat_phase(phase: float, step: float, kicks: np.ndarray, out: np.ndarray) -> float:
    """Advance the lasers' relative phase by a steady step and a kick per sample."""
    for n in range(out.size):
        phase += step + kicks[n]
        out[n] = phase - 2 * np.pi * np.rint(phase * (0.5 / np.pi))
    return phase


@_compiled
def digitise(
    current: np.ndarray,
    response: np.ndarray,
    added_v: np.ndarray,
    swing_v: float,
    step_v: float,
    levels: int,
    codes: np.ndarray,
) -> None:
    """Filter, add the electronics' noise, limit to the swing and round to ADC steps."""
    volts = added_v.copy()
    for m in range(response.size):
        tap, shifted = response[m], current[response.size - 1 - m :]
        for n in range(volts.size):
            volts[n] += tap * shifted[n]
    per_swing, per_step = np.float32(1 / swing_v), np.float32(1 / step_v)
    top, word = np.float32(levels // 2), np.float32(65536 // levels)
    for n in range(volts.size):
        # Rapp's curve of order four: linear until close to the swing.
        squared = (volts[n] * per_swing) ** 2
        knee = np.sqrt(np.sqrt(np.sqrt(np.float32(1) + (squared * squared) * (squared * squared))))
        level = np.rint(volts[n] / knee * per_step)
        codes[n] = np.int16(min(max(level, -top), top - np.float32(1)) * word)

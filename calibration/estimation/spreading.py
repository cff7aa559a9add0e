"""Subcarrier spreading: a window of pilots that slides across the band."""

import numpy as np

from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.estimation.moments import Moments
from calibration.jit import kernel


def window_mask(subcarriers: int, window: int, rows: int, repeats: int | None = None) -> np.ndarray:
    """Return which subcarriers carry a pilot in each symbol, shape (rows, subcarriers).

    Row r lights g = `window` subcarriers from position r mod l, with l = n - g + 1 steps, (65) and
    (66). The sweep is sent k = `repeats` times, or as often as it fits; the other rows are dark.
    """
    steps = _steps(subcarriers, window)
    if repeats is not None and repeats < 1:
        raise ValueError(f"The sweep must be sent at least once, not {repeats} times.")
    sweeps = max(rows // steps, 1) if repeats is None else repeats
    if sweeps * steps > rows:
        raise ValueError(
            f"{sweeps} sweep(s) of a window of {window} over {subcarriers} subcarriers need "
            f"{sweeps * steps} symbols, but there are {rows}. "
            f"Widen the window, repeat it less or lengthen the frame."
        )
    row = np.arange(rows)[:, None]
    place = np.arange(subcarriers) - row % steps
    return (row < sweeps * steps) & (place >= 0) & (place < window)


def window_gains(
    sent: np.ndarray, received: np.ndarray, window: int, prior: float | None = None
) -> Gains:
    """Return the MMSE estimate of each window's mean gain, shape (l,), equations (80) to (85).

    `sent` and `received` have shape (rows, n), and row r is step r mod l. With P a step's pilots in
    all k repeats and E = |P|^2, the estimate is s2 P'y / (s2 E + N0) and its error is
    s2 N0 / (s2 E + N0). `prior` is s2, learnt if absent. The mean is weighted by pilot energy, and
    so is N0. That is measured on each subcarrier over all rows, so that the spread of the gains
    within a window does not pass for noise.
    """
    if prior is not None and not 0 <= prior < np.inf:
        raise ValueError(f"The prior E|h|^2 must be finite and at least 0, not {prior}.")
    moments = Moments.of(sent, received)
    steps = _steps(sent.shape[1], window)
    if not moments.lit.any():
        raise ValueError("No sub-channel carried a pilot, so there is nothing to estimate from.")
    if moments.count < 2:
        raise ValueError("The noise cannot be measured from one symbol; send at least 2.")
    energy, real, imag, noise, stray = _project(sent, received, moments.noise, window, steps)
    if stray.any():
        raise ValueError(
            f"Step {np.flatnonzero(stray)[0]} has pilots outside its window of {window}; "
            f"row r must light subcarriers from r mod {steps}."
        )
    lit = energy > 0
    energy = np.where(lit, energy, 1)
    noise = np.where(lit, noise / energy, moments.noise.mean())
    measured = Gains((real + 1j * imag) / energy, np.where(lit, noise / energy, np.inf), noise)
    return mmse(measured, learn_prior(measured) if prior is None else prior)


def _steps(subcarriers: int, window: int) -> int:
    if not 1 <= window <= subcarriers:
        raise ValueError(f"The window must hold 1 to {subcarriers} subcarriers, not {window}.")
    return subcarriers - window + 1


@kernel
def _project(
    sent: np.ndarray, received: np.ndarray, noise: np.ndarray, window: int, steps: int
) -> np.ndarray:
    """Return each step's E, both parts of P'y, E N0 and energy outside the window; shape (5, l)."""
    sums = np.zeros((5, steps))
    for row in range(sent.shape[0]):
        step = row % steps
        energy = real = imag = weighted = stray = 0.0
        for column in range(sent.shape[1]):
            a, y = np.complex128(sent[row, column]), np.complex128(received[row, column])
            power = a.real * a.real + a.imag * a.imag
            energy += power
            real += a.real * y.real + a.imag * y.imag
            imag += a.real * y.imag - a.imag * y.real
            weighted += power * noise[column]
            stray += 0.0 if step <= column < step + window else power
        for index, value in enumerate((energy, real, imag, weighted, stray)):
            sums[index, step] += value
    return sums

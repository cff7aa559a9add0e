"""The LO's intensity noise, from its noise at two powers.

Shot noise grows as the power P and intensity noise as P^2. If the latter is rho times the former
at the working power, then at r times that power the noise per power falls by

    q = (1 + rho r) / (1 + rho),    so that    rho = (1 - q) / (q - r).
"""

import math

import numpy as np

from calibration.modem import survey
from calibration.modem.spectrum import fitting_size, folded
from calibration.modem.spurs import without_spurs
from calibration.modem.trace import Trace
from calibration.modem.tracking import extract_tone

_HOP, _BLOCK = 64, 512
_TONE_CLEARANCE_HZ = 1.5e6


def intensity_noise(fall: float, fall_error: float, power_ratio: float) -> tuple[float, float]:
    """Return rho and its standard error from q, its relative error, and r; NaN if q <= r."""
    if not fall > power_ratio:
        return math.nan, math.nan
    gap = fall - power_ratio
    return (1 - fall) / gap, fall * fall_error * (1 - power_ratio) / gap**2


def step(values: np.ndarray, is_low: np.ndarray) -> tuple[float, float]:
    """Return by how much values at the low power exceed the others, beside a steady drift.

    Both arrays have shape (blocks,). The standard error comes from the scatter.
    """
    design = np.column_stack([is_low, np.ones(values.size), np.arange(values.size)])
    solver = np.linalg.pinv(design)
    rest = values - design @ (solver @ values)
    scatter = math.sqrt(rest @ rest / (values.size - 3))
    return float(solver[0] @ values), scatter * float(np.linalg.norm(solver[0]))


def tone_power(trace: Trace, near_hz: float, reach_hz: float) -> tuple[float, float]:
    """Return the squared amplitude in V^2 of a tone near a frequency, and its frequency in Hz.

    Both are NaN if there is none. Points whose windows do not overlap share no noise, so their
    product holds the tone alone, however its phase walks.
    """
    whole = range(trace.codes.size)
    _, course_hz = survey.course(
        trace, near_hz, reach_hz, fitting_size(len(whole) / 4, 2**15), whole, 8
    )
    if not np.isfinite(course_hz).all() or not course_hz.size:
        return math.nan, math.nan
    hz = float(course_hz.mean())
    seen_hz, spared = (
        float(folded(hz, trace.sample_rate_hz)),
        _TONE_CLEARANCE_HZ + np.ptp(course_hz),
    )
    window_hz = 2 * trace.sample_rate_hz / _HOP
    band_hz = seen_hz - window_hz, seen_hz + window_hz
    trace, _ = without_spurs(trace, whole, band_hz, np.array([[hz, spared, spared]]))
    points = extract_tone(trace, hz, _HOP, _HOP, len(whole) // _HOP - 2).amplitude.astype(complex)
    products = points[:-2].conj() * points[2:]
    # A swing turns the products, but hardly within one block.
    block = min(_BLOCK, products.size)
    blocks = products[: products.size // block * block].reshape(-1, block)
    return float(np.abs(blocks.mean(axis=1)).mean()), hz

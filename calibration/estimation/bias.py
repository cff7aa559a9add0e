"""An IQ modulator's bias points and its image, from readings of optical power.

The power is P = P0 |sin u_I + g exp(j theta) sin u_Q|^2 / 4, with u = pi (V - V_null) / (2 V_pi)
on each arm, and theta = 90 degrees at quadrature. Arrays of three are I, Q and their phase.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import welch

from calibration.estimation.response import image_ratio as image_ratio

V_PI_RANGE = (0.7, 1.4)  # of the stated one
# Nulls lie 2 V_pi apart and quadrature points one. Each step to the next swaps the sidebands.
SPACING = np.array([2.0, 2.0, 1.0])


@dataclass(frozen=True)
class Fringe:
    minimum_v: float
    v_pi: float
    misfit: float  # the rms residual over the readings' standard deviation


def fit_fringe(volts: np.ndarray, power_w: np.ndarray, v_pi: float, is_arm: bool) -> Fringe:
    """Fit P = B + A sin^2 u + C sin u, with u = pi (V - V0) / (2 V_pi) and A > 0, to a scan.

    C is an arm's beat with the other one, which moves the darkest point away from the null V0.
    The phase electrode has none. `v_pi` is a first guess; both arrays have shape (points,).
    """
    level = (power_w - power_w.mean()) / power_w.std()

    def residual(guess: np.ndarray) -> np.ndarray:
        field = np.sin(np.pi / 2 * (volts - guess[0]) / guess[1])
        terms = np.column_stack([field**2, np.ones_like(field), field][: 2 + is_arm])
        weights = np.linalg.lstsq(terms, level)[0]
        return level - terms @ weights if weights[0] > 0 else level

    # The beat alone can mimic a fringe of twice the V_pi, so every start is followed to its end.
    low, high = v_pi * np.array(V_PI_RANGE)
    starts = volts.mean() + v_pi * np.linspace(-1, 1, 8, endpoint=False)
    fits = (
        least_squares(residual, [start, share * v_pi], bounds=([-np.inf, low], [np.inf, high]))
        for start in starts
        for share in (0.9, 1.2)
    )
    best = min(fits, key=lambda fit: fit.cost)
    return Fringe(float(best.x[0]), float(best.x[1]), float(np.sqrt(np.mean(best.fun**2))))


def null_offset(below: float, at: float, above: float, dither_rad: float) -> float:
    """Return x in radians from P = B - A cos x, read at x - dither, x and x + dither."""
    sine = (above - below) / (2 * math.sin(dither_rad))
    return math.atan2(sine, (above + below - 2 * at) / (2 - 2 * math.cos(dither_rad)))


def quadrature_offset(
    below: float, at: float, above: float, opposed: float, dither_rad: float
) -> float:
    """Return x, the radians past the nearest quadrature point, from P = B +- A sin x.

    The first three are read like those of `null_offset`, with the same drive on both arms.
    `opposed` is read at x with the drive of one arm inverted.
    """
    cosine = (above - below) / (2 * math.sin(dither_rad))
    return math.atan2((at - opposed) / 2 * math.copysign(1, cosine), abs(cosine))


def line_height(samples: np.ndarray, rate_hz: float, centre_hz: float, reach_hz: float) -> float:
    """Return the greatest power density within centre +- reach, in units^2/Hz.

    At least 32 spectra are averaged, so that noise alone gives nearly the same height each time.
    """
    length = min(4096, samples.size // 32)
    hertz, density = welch(samples[: 2**18].astype(float), rate_hz, nperseg=length)
    return float(density[np.abs(hertz - centre_hz) <= reach_hz + hertz[1]].max())


def equivalent_bias(
    volts: np.ndarray, v_pi: np.ndarray, low_v: np.ndarray, high_v: np.ndarray, swap: bool
) -> np.ndarray | None:
    """Return the nearest bias within the limits that sends the same sideband, or the other one."""
    steps = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    points = volts + steps[steps.sum(axis=1) % 2 == swap] * SPACING * v_pi
    points = points[((low_v <= points) & (points <= high_v)).all(axis=1)]
    return min(points, key=lambda point: np.abs(point - volts).sum(), default=None)

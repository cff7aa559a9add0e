"""The slow, smooth part of the lasers' phase: a frequency dither, which is no random walk."""

import itertools
from dataclasses import dataclass

import numpy as np

_BLOCK_S = 4e-6
_KNOT_BLOCKS = 5, 12, 30
_MIN_KNOTS = 5
_MIN_BLOCKS = 20
_DEGREE = 5
# Over a fourfold lag, the variance of a second difference grows 4 to 8 times for a random walk,
# 16 times for flicker noise, and 256 times for a smooth curve.
_SMOOTH_GROWTH = 40.0


@dataclass(frozen=True)
class Swing:
    phase: np.ndarray  # rad, at each point
    peak_hz: float  # half the distance between the highest and the lowest frequency
    mean_hz: float
    bend: float  # the greatest second derivative, in rad/s^2


def smooth_part(phase: np.ndarray, point_s: float) -> Swing | None:
    """Return a spline through a phase in radians, shape (points,), if it bends smoothly at all."""
    block = max(min(round(_BLOCK_S / point_s), phase.size // (2 * _MIN_BLOCKS)), 1)
    count = phase.size // block
    means = phase[: count * block].reshape(count, block).sum(axis=1) / block
    if count < _MIN_BLOCKS or not _is_smooth(means):
        return None
    from scipy.interpolate import make_lsq_spline  # slow to import, and most benches never dither

    middles = block * np.arange(count) + (block - 1) / 2
    # The stiffest spline that fits takes the least of the random walk along. What a spline
    # leaves of a walk grows as the distance of its knots.
    least = np.inf
    for distance in (d for d in _KNOT_BLOCKS if count // d + 1 >= _MIN_KNOTS):
        knots = np.linspace(0, phase.size - 1, count // distance + 1)
        trial = make_lsq_spline(middles, means, np.pad(knots, _DEGREE, "edge"), _DEGREE)
        misfit = float(np.mean((means - trial(middles)) ** 2)) / distance
        if misfit > 2 * least:
            break
        spline, least = trial, min(least, misfit)
    inside = middles[2:-2]  # a spline's ends are the least certain
    frequency_hz = spline(inside, 1) / (2 * np.pi * point_s)
    fitted = spline(np.arange(phase.size))
    return Swing(
        phase=fitted,
        peak_hz=float(np.ptp(frequency_hz)) / 2,
        mean_hz=float(fitted[-1] - fitted[0]) / (2 * np.pi * point_s * (phase.size - 1)),
        bend=float(np.abs(spline(inside, 2)).max()) / point_s**2,
    )


def _is_smooth(means: np.ndarray) -> bool:
    lags = [lag for lag in (1, 4, 16) if 5 * lag <= means.size]
    steps = (means[2 * n :] - 2 * means[n:-n] + means[: -2 * n] for n in lags)
    bends = [float(np.square(step).sum()) / step.size for step in steps]
    return any(wide > _SMOOTH_GROWTH * narrow for narrow, wide in itertools.pairwise(bends))

"""Telling the LO's intensity noise from shot noise by how each grows with the LO's power."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

# The standard error of the ratio of two readings of an ordinary power meter.
POWER_ERROR = 0.01
# The highest power over the lowest. Closer powers magnify their error more than fivefold.
MIN_POWER_RATIO = 1.25
_RESOLVED_SIGMAS = 3.0


@dataclass(frozen=True)
class IntensityFit:
    """noise = dark + a P + b P^2. The ratio is NaN if a is not clearly above zero."""

    ratio: float  # rho = b P / a; compression makes it negative
    ratio_stderr: float
    shot_per_w: float  # a
    intensity_per_w2: float  # b
    chance: float  # of residuals this large, if the curve holds; 1 if no reading is spare


def _pooled(
    lo_power_w: np.ndarray, noise: np.ndarray, stderr: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the readings of each power. Where they disagree, their scatter is the error."""
    power, which, counts = np.unique(lo_power_w, return_inverse=True, return_counts=True)
    weight = np.bincount(which, stderr**-2)
    mean = np.bincount(which, noise * stderr**-2) / weight
    misfit = np.bincount(which, ((noise - mean[which]) / stderr) ** 2) / np.maximum(counts - 1, 1)
    return power, mean, np.sqrt(np.maximum(misfit, 1) / weight)


def fit_intensity(
    lo_power_w: np.ndarray,
    noise: np.ndarray,
    noise_stderr: np.ndarray,
    at_w: float,
    power_error: float = POWER_ERROR,
) -> IntensityFit:
    """Fit noise = dark + a P + b P^2, and return rho = b P / a at P = `at_w`.

    The arrays have shape (readings,). The noise is a power in any unit, and P = 0 is the dark.
    `power_error` is the relative standard error of the ratio of two powers. It counts as an error
    of each power alone or as a tilt of them all, whichever moves rho more. Residuals beyond the
    errors widen the result's. For two powers of ratio r, whose noises above the dark have the
    ratio s, rho = (s - r) / (r^2 - s) at the power in the denominator.

    >>> power_w, noise = np.array([0, 8e-3, 4e-3]), np.array([1.0, 12.0, 6.25])
    >>> round(fit_intensity(power_w, noise, noise / 1000, 8e-3).ratio, 6)
    0.1
    """
    if np.unique(lo_power_w).size < 3 or not (np.all(noise_stderr > 0) and noise.max() > 0):
        raise ValueError("The fit needs noise with errors at three powers, of which one may be 0.")
    unit = float(noise.max())
    x, y, counting = _pooled(lo_power_w / at_w, noise / unit, noise_stderr / unit)
    design, each = np.vander(x, 3, increasing=True), power_error / math.sqrt(2)
    slope = y - y.min()  # d noise / d ln P
    for _ in range(3):
        sigma = np.hypot(counting, each * slope)
        solver = np.linalg.pinv(design / sigma[:, None]) / sigma
        dark, a, b = solver @ y
        slope = a * x + 2 * b * x**2
    spare = x.size - 3
    misfit = float(np.sum(((y - design @ (dark, a, b)) / sigma) ** 2))
    chance = float(stats.chi2.sf(misfit, spare)) if spare else 1.0
    widening = math.sqrt(max(misfit / spare, 1)) if spare else 1.0
    terms = float(a * unit / at_w), float(b * unit / at_w**2)
    if not min(a, a + b) > _RESOLVED_SIGMAS * np.linalg.norm(solver[1] * sigma):
        return IntensityFit(math.nan, math.nan, *terms, chance)

    ratio, lit = b / a, x > 0
    gradient = (solver[2] - ratio * solver[1]) / a
    # Where rho is wanted at a measured power, it follows that power's own error.
    per_power = (gradient * slope - ratio * (x == 1))[lit]
    tilt = np.log(x[lit]) / math.log(x[-1] / x[lit][0])
    from_power = max(each * np.linalg.norm(per_power), power_error * abs(per_power @ tilt))
    stderr = widening * math.hypot(np.linalg.norm(gradient * counting), from_power)
    return IntensityFit(float(ratio), stderr, *terms, chance)

"""Choosing the sub-channels that carry data."""

import numpy as np

from calibration.estimation.gains import Gains


def noise_to_gain(gains: Gains) -> np.ndarray:
    """Return nu = N0 / (2 |h|^2): all noise per quadrature, referred to Alice, in her units."""
    squared = np.abs(gains.gain) ** 2
    return np.divide(
        gains.noise, 2 * squared, out=np.full(squared.shape, np.inf), where=squared > 0
    )


def below_threshold(ratio: np.ndarray, threshold: float) -> np.ndarray:
    """Return the mask of sub-channels whose noise-to-gain ratio is at most the threshold."""
    return np.isfinite(ratio) & (ratio <= threshold)


def best(ratio: np.ndarray, count: int) -> np.ndarray:
    """Return the mask of the `count` sub-channels with the least noise-to-gain ratio."""
    chosen = np.zeros(ratio.size, bool)
    chosen[np.argsort(ratio, kind="stable")[:count]] = True
    return chosen & np.isfinite(ratio)

"""Sub-channel gains from pilots."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gains:
    """Complex gains h with their mean squared error, and each sub-channel's complex noise N0."""

    gain: np.ndarray
    error: np.ndarray
    noise: np.ndarray


def learn_prior(measured: Gains) -> float:
    """Return s2 = E|h|^2 as the mean of |S|^2 - N0 / E over the measured sub-channels."""
    seen = np.isfinite(measured.error)
    if not seen.any():
        raise ValueError("No sub-channel carried a pilot, so there is nothing to estimate from.")
    return max(float(np.mean(np.abs(measured.gain[seen]) ** 2 - measured.error[seen])), 0.0)


def mmse(measured: Gains, prior: float) -> Gains:
    """Return the linear MMSE estimate s2 E / (s2 E + N0) * S and its error s2 N0 / (s2 E + N0).

    `measured` holds the statistic S with error N0 / E, and `prior` is s2 = E|h|^2.
    """
    total = prior + measured.error
    shrink = np.divide(prior, total, out=np.zeros(total.shape), where=total > 0)
    return Gains(shrink * measured.gain, prior * (1 - shrink), measured.noise)

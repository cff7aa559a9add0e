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
    """Return s2 = E|h|^2 as the mean of |S|^2 - N0 / E over the measured sub-channels.

    A power lost in the noise is not known to be 0, so s2 is at least the standard error that the
    noise gives this mean. Only noiseless pilots that all measure 0 give 0.
    """
    seen = _seen(measured)
    if not seen.any():
        raise ValueError("No sub-channel carried a pilot, so there is nothing to estimate from.")
    error = measured.error[seen].astype(float)
    power = np.mean(np.abs(measured.gain[seen]) ** 2 - error)
    return float(max(power, np.hypot.reduce(error) / error.size))


def mmse(measured: Gains, prior: float) -> Gains:
    """Return the linear MMSE estimate s2 E / (s2 E + N0) * S and its error s2 N0 / (s2 E + N0).

    `measured` holds the statistic S with error N0 / E, and `prior` is s2 = E|h|^2. A sub-channel
    without a pilot has an infinite error, and gets the gain 0 with error s2.
    """
    if not 0 <= prior < np.inf:
        raise ValueError(f"The prior E|h|^2 must be finite and at least 0, not {prior}.")
    seen = _seen(measured)
    total = prior + measured.error
    shrink = np.divide(prior, total, out=np.ones(total.shape), where=total > 0)
    # The equal form s2 (1 - shrink) would round a small error to 0.
    error = np.multiply(shrink, measured.error, out=np.full(total.shape, float(prior)), where=seen)
    return Gains(shrink * np.where(seen, measured.gain, 0), error, measured.noise)


def _seen(measured: Gains) -> np.ndarray:
    """Return the mask of the sub-channels that carried a pilot, or refuse the measurements."""
    shapes = measured.gain.shape, measured.error.shape, measured.noise.shape
    if len(set(shapes)) > 1:
        raise ValueError(f"Gains, errors and noises need one shape, not {shapes}.")
    if not (measured.error >= 0).all():
        raise ValueError("The gains' errors must be at least 0, or infinite where unlit; not NaN.")
    seen = np.isfinite(measured.error)
    if not np.isfinite(measured.gain[seen]).all():
        raise ValueError("The measured gains hold NaN or infinity; give those an infinite error.")
    return seen

"""Sharing Alice's power among the sub-channels for the greatest key rate."""

import dataclasses

import numpy as np

from calibration.security.key_rate import Protocol

# Variances on offer, relative to the band's mean. None stands out enough to leak on neighbours.
_CHOICES = np.r_[0.0, 2.0 ** np.linspace(-6, 2, 129)]


def allocate(
    protocol: Protocol,
    transmittance: np.ndarray,
    excess_noise: np.ndarray,
    phase_variance: float,
    mean_variance: float,
) -> np.ndarray:
    """Return V_i >= 0 that maximise sum K(V_i, T_i, xi_i + phase_variance V_i), shape (n,).

    The mean of V_i stays within `mean_variance`, which the modulator's range was set for. Each
    sub-channel maximises K - price V, at the least price that keeps within it.
    """
    electronic = np.nan_to_num(np.asarray(protocol.electronic_noise, float)).clip(0, None)
    protocol = dataclasses.replace(protocol, electronic_noise=electronic)

    def rate(variance: np.ndarray) -> np.ndarray:
        noise = excess_noise.clip(0, None) + phase_variance * variance
        found = np.nan_to_num(protocol.rate(variance, transmittance.clip(0, 1), noise))
        return np.where(variance > 0, found, 0.0)

    offered = mean_variance * _CHOICES[:, None]
    rates = rate(offered)

    def demand(price: float) -> np.ndarray:
        return offered[np.argmax(rates - price * offered, axis=0), 0]

    low, high = 0.0, float(np.max(rates[1:] / offered[1:]))
    if demand(low).mean() <= mean_variance:
        return demand(low)
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if demand(middle).mean() <= mean_variance else (middle, high)
    # Between the two prices, sub-channels switch off at a jump; try it with and without them.
    either = (demand(price) for price in (low, high))
    scaled = [np.minimum(v * mean_variance / v.mean(), offered[-1]) for v in either if v.any()]
    return max(scaled, key=lambda variance: rate(variance).sum())

"""Sharing Alice's power among the sub-channels for the greatest key rate."""

import dataclasses

import numpy as np

from calibration.security.key_rate import Protocol

# Variances on offer, relative to the band's mean. None stands out enough to leak on neighbours.
_CHOICES = 2.0 ** np.linspace(-6, 2, 129)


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
    offered = mean_variance * _CHOICES[:, None]
    electronic = np.nan_to_num(np.asarray(protocol.electronic_noise, float)).clip(0, None)
    rates = dataclasses.replace(protocol, electronic_noise=electronic).rate(
        offered, transmittance.clip(0, 1), excess_noise.clip(0, None) + phase_variance * offered
    )
    rates = np.vstack([np.zeros(transmittance.size), np.nan_to_num(rates)])
    offered = np.vstack([[0.0], offered])

    def demand(price: float) -> np.ndarray:
        return offered[np.argmax(rates - price * offered, axis=0), 0]

    low, high = 0.0, float(np.max(rates[1:] / offered[1:]))
    if demand(low).mean() <= mean_variance:
        return demand(low)
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if demand(middle).mean() <= mean_variance else (middle, high)
    return demand(high)

"""Finite-size rates, after Leverrier, Grosshans and Grangier (2010)."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from calibration.security.key_rate import Protocol


def deviations(failure_probability: float) -> float:
    """Return z such that a Gaussian estimate misses by over z errors with this probability."""
    return -NormalDist().inv_cdf(failure_probability / 2)


def privacy_penalty(kept: float, failure_probability: float) -> float:
    """Return Delta = 7 sqrt(log2(2 / eps) / n) + 2 / n log2(1 / eps), in bits per real value."""
    bits = -math.log2(failure_probability)
    return 7 * math.sqrt((bits + 1) / kept) + 2 * bits / kept


@dataclass(frozen=True)
class Pool:
    """Sub-channels that are rated with their common excess noise. Arrays have shape (l,)."""

    variance: np.ndarray
    transmittance: np.ndarray
    excess_noise: float  # the mean, weighted by T and by the values
    values: np.ndarray  # real values received
    gain_error: np.ndarray  # relative standard error of T from the calibrations
    shot_noise_error: float  # standard error of the pool's shot-noise level, in shot-noise units

    def asymptotic_rate(self, protocol: Protocol) -> np.ndarray:
        """Return bits per symbol. Neither negative noise nor T above 1 earns key."""
        transmittance = self.transmittance.clip(0, 1)
        return protocol.rate(self.variance, transmittance, max(self.excess_noise, 0))

    def worst_case_rate(self, protocol: Protocol, disclosed: float, z: float) -> np.ndarray:
        """Return beta I_AB - chi_BE(t_min, v_max) in bits per symbol, for y = t x + noise.

        With m disclosed values, t_min = t - z sqrt(v / (m V_A)) for each sub-channel and
        v_max = v (1 + z sqrt(2 / m)) for the pool. The calibrations' errors add in quadrature.
        """
        per_t = protocol.efficiency / protocol.split
        transmittance, excess = self.transmittance.clip(0, 1), max(self.excess_noise, 0)
        gain, shown = per_t * transmittance, disclosed * self.values
        noise = 1 + np.asarray(protocol.electronic_noise) + gain * excess
        t_variance = noise / (shown * self.variance) + gain * self.gain_error**2 / 4
        least_gain = np.maximum(np.sqrt(gain) - z * np.sqrt(t_variance), 1e-9) ** 2
        weight = shown / shown.sum()
        noise_error = math.sqrt(np.sum(weight**2 * 2 * noise**2 / shown) + self.shot_noise_error**2)
        most_excess = excess + z * noise_error / max(weight @ gain, 1e-18)
        # The same noise, referred through the least gain.
        holevo = protocol.holevo_bound(
            self.variance, least_gain / per_t, most_excess * gain / least_gain
        )
        information = protocol.mutual_information(self.variance, transmittance, excess)
        worst = np.where(least_gain > 1e-17, protocol.beta * information - holevo, 0.0)
        return np.minimum(worst, self.asymptotic_rate(protocol))

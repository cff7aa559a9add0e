"""Finite-size rates, after Leverrier, Grosshans and Grangier (2010)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from calibration.security.key_rate import Protocol

_POINTS, _ZOOMS = 5, 14
# Over a smaller relative range chi_BE is a straight line, and its ends will do.
_NARROW = 0.004


def deviations(failure_probability: float) -> float:
    """Return z such that a Gaussian estimate misses by over z errors with this probability."""
    return -NormalDist().inv_cdf(failure_probability / 2)


def privacy_penalty(kept: float, failure_probability: float) -> float:
    """Return Delta = 7 sqrt(log2(2 / eps) / n) + 2 / n log2(1 / eps), in bits per real value."""
    bits = -math.log2(failure_probability)
    return 7 * math.sqrt((bits + 1) / kept) + 2 * bits / kept


@dataclass(frozen=True)
class Pool:
    """Sub-channels whose excess noise is estimated together. Arrays have shape (l,)."""

    variance: np.ndarray
    transmittance: np.ndarray
    excess_noise: float | np.ndarray  # the mean, weighted by T and by the values; or each one's
    values: np.ndarray  # real values received
    gain_error: np.ndarray  # relative standard error of eta T V_A, from the shot-noise unit
    shot_noise_error: float  # standard error of the pool's shot-noise level, in shot-noise units
    variance_error: float = 0.0  # relative standard error of V_A
    efficiency_error: float = 0.0  # the same of eta

    def asymptotic_rate(self, protocol: Protocol) -> np.ndarray:
        """Return bits per symbol. Neither negative noise nor T above 1 earns key."""
        transmittance = self.transmittance.clip(0, 1)
        return protocol.rate(self.variance, transmittance, np.maximum(self.excess_noise, 0))

    def worst_case_rate(self, protocol: Protocol, disclosed: float, z: float) -> np.ndarray:
        """Return beta I_AB, as measured, less the greatest chi_BE that the data allow.

        For y = t x + noise of variance v, and m disclosed values, each t lies within
        z sqrt(v / (m V_A)) of its estimate, and the pool's v below v (1 + z sqrt(2 / m)). The errors
        of the shot-noise unit add in quadrature. V_A and eta each lie within z errors, and T follows
        from t^2 V_A = eta T V_A / m, which is what Bob saw. At a fixed v, chi_BE rises with T up to
        about 0.7 and then falls, so the worst t may lie anywhere. The result is in bits per symbol.
        """
        transmittance, excess = self.transmittance.clip(0, 1), np.maximum(self.excess_noise, 0)
        gain, shown = protocol.efficiency / protocol.split * transmittance, disclosed * self.values
        noise = 1 + np.asarray(protocol.electronic_noise) + gain * excess
        t_error = np.sqrt(noise / (shown * self.variance) + gain * self.gain_error**2 / 4)
        weight = shown / shown.sum()
        noise_error = math.sqrt(np.sum(weight**2 * 2 * noise**2 / shown) + self.shot_noise_error**2)
        most_added = gain * (excess + z * noise_error / max(weight @ gain, 1e-18))

        def holevo(t: np.ndarray, scale: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
            # No channel amplifies: beyond T = 1, the rest of the gain is Alice's or the detector's.
            seen = np.minimum(t**2 / scale, efficiency / protocol.split)
            true = replace(protocol, efficiency=efficiency)  # type: ignore[arg-type]
            passed = protocol.split * seen / efficiency
            return true.holevo_bound(self.variance * scale, passed, most_added / seen)

        middles = np.sqrt(gain), 1.0, protocol.efficiency
        errors = t_error, self.variance_error, self.efficiency_error * protocol.efficiency
        sides = np.array([[-z], [z]]) * np.ones(gain.size)
        box = np.array([m + sides * e for m, e in zip(middles, errors, strict=True)]).clip(1e-6)
        box[2] = box[2].clip(None, 1)
        information = protocol.mutual_information(self.variance, transmittance, excess)
        worst = protocol.beta * information - _greatest(holevo, box)
        return np.minimum(np.where(gain > 0, worst, 0.0), self.asymptotic_rate(protocol))


def _greatest(function: Callable[..., np.ndarray], box: np.ndarray) -> np.ndarray:
    """Return the maxima of l smooth functions of three values, each in its box, shape (3, 2, l).

    A coarse grid closes in on its best point.
    """
    counts = [2 if np.all(high < low * (1 + _NARROW)) else _POINTS for low, high in box]
    shares = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in counts))).reshape(3, -1, 1)
    low, high, each = box[:, :1], box[:, 1:], np.arange(box.shape[2])
    best = np.full(each.size, -np.inf)
    for _ in range(_ZOOMS):
        points = low + shares * (high - low)
        values = function(*points)
        best = np.maximum(best, values.max(axis=0))
        middle = points[:, values.argmax(axis=0), each][:, np.newaxis]
        step = (high - low) / (_POINTS - 1)
        low, high = np.maximum(middle - step, box[:, :1]), np.minimum(middle + step, box[:, 1:])
    return best


def block_rate(
    protocol: Protocol, pool: Pool, disclosed: float, failure_probability: float
) -> float:
    """Return one channel's finite-size rate in bits for each symbol sent; it may be negative.

    The failure probability of the estimation is split over t, v, V_A and eta.
    """
    kept = (1 - disclosed) * float(pool.values[0])
    penalty = privacy_penalty(kept, failure_probability) * protocol.split
    worst = pool.worst_case_rate(protocol, disclosed, deviations(failure_probability / 4))
    return (1 - disclosed) * (float(worst[0]) - penalty)

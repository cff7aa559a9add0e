"""Errors of sub-channel estimation and of pilot detection (Theorem 1 and Lemma 1).

N0 is the complex noise variance. `snr` is |p|^2 / N0 for a pilot p with equal x and p, and
`scaled_snr` is half of it (58). An error is a wrong sign of one quadrature. Arguments other than
counts may be arrays, and broadcast.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from calibration.theory.domain import count, non_negative, positive


def mmse_error(prior: ArrayLike, energy: ArrayLike, noise_variance: ArrayLike) -> np.ndarray:
    """Return s2 N0 / (s2 E + N0), the least mean squared error of a gain (28).

    `prior` is s2 = E|h|^2, and the pilot energy E = k |p|^2 has the units of N0.

    >>> round(float(mmse_error(0.5, 9.0, 1.0)), 3)
    0.091
    """
    variance = non_negative(prior, "prior")
    ratio = non_negative(energy, "pilot energy") / positive(noise_variance, "noise variance")
    return variance / (1 + variance * ratio)


def single_carrier_error(prior: float, pilots: ArrayLike, noise_variance: float) -> np.ndarray:
    """Return s2 N0 / (s2 |q|^2 + N0) for one gain seen through the pilots q of shape (l,) (43)."""
    if np.ndim(pilots) != 1:
        raise ValueError(f"The pilots need shape (l,), not {np.shape(pilots)}.")
    return mmse_error(prior, np.sum(np.abs(np.asarray(pilots, complex)) ** 2), noise_variance)


def spreading_mmse_error(
    prior: ArrayLike, window_energy: ArrayLike, noise_variance: ArrayLike, repeats: int = 1
) -> np.ndarray:
    """Return s2 N0 / (s2 k |P|^2 + N0) for a window of energy |P|^2 = g |p|^2, sent k times.

    At s2 = 1 this is (85).
    """
    energy = count(repeats, "repeats") * non_negative(window_energy, "window energy")
    return mmse_error(prior, energy, noise_variance)


def conditional_pilot_error(scaled_snr: ArrayLike, total_gain: ArrayLike) -> np.ndarray:
    """Return Q(sqrt(2 |h|^2 scaled_snr)) for known gains with |h|^2 = sum |h_i|^2 (59)."""
    product = non_negative(scaled_snr, "SNR") * non_negative(total_gain, "total gain")
    return special.erfc(np.sqrt(product)) / 2


def pilot_error(scaled_snr: ArrayLike, subchannels: int) -> np.ndarray:
    """Return (57): the mean of (59) over l known Rayleigh gains, each of variance 1.

    For a total gain of 1, as (77) assumes, pass scaled_snr / l.
    """
    snr, order = non_negative(scaled_snr, "SNR"), count(subchannels, "sub-channels")
    mu = np.sqrt(snr / (1 + snr))
    # This is ln((1 - mu) / 2), without the subtraction that loses every digit at high SNR.
    log_miss = -np.log1p(snr) - np.log(2 * (1 + mu))
    i = np.arange(order)
    terms = _log_binomial(order - 1 + i, i) + np.multiply.outer(np.log((1 + mu) / 2), i)
    return np.exp(order * log_miss + special.logsumexp(terms, axis=-1))


def pilot_error_asymptote(scaled_snr: ArrayLike, subchannels: int) -> np.ndarray:
    """Return C(2l - 1, l) / (4 scaled_snr)^l (60), which (57) nears from below once SNR >> l."""
    snr, order = positive(scaled_snr, "SNR"), count(subchannels, "sub-channels")
    with np.errstate(over="ignore"):
        return np.exp(_log_binomial(2 * order - 1, order) - order * (np.log(4) + np.log(snr)))


def deep_fade_probability(scaled_snr: ArrayLike, subchannels: int) -> np.ndarray:
    """Return the exact probability of (61), that sum |h_i|^2 < 1 / scaled_snr over l gains."""
    return special.gammainc(count(subchannels, "sub-channels"), 1 / positive(scaled_snr, "SNR"))


def deep_fade_asymptote(scaled_snr: ArrayLike, subchannels: int) -> np.ndarray:
    """Return 1 / (l! scaled_snr^l), the high-SNR form (63). It has the slope of (57) only."""
    snr, order = positive(scaled_snr, "SNR"), count(subchannels, "sub-channels")
    with np.errstate(over="ignore"):
        return np.exp(-special.gammaln(order + 1) - order * np.log(snr))


def spreading_error(snr: ArrayLike, repeats: int = 1) -> np.ndarray:
    """Return Q(sqrt(k snr)) for a total gain of 1: (78) for one scan, and (87) for k."""
    return conditional_pilot_error(non_negative(snr, "SNR") / 2, count(repeats, "repeats"))


def _log_binomial(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

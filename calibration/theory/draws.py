"""Random noise and gains for the Monte Carlo trials."""

import numpy as np


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], variance: float | np.ndarray = 1.0
) -> np.ndarray:
    """Return circular Gaussian values with E|z|^2 = `variance`."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(variance / 2)


def rayleigh_gains(
    rng: np.random.Generator, trials: int, subchannels: int, variance: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return gains (trials, l), and the weights (trials,) that give them unit variance in a mean.

    Errors at high SNR come from rare deep fades. Drawing with a small `variance` makes those
    common, and the weight, a ratio of the two densities, keeps the mean unbiased.
    """
    gains = complex_normal(rng, (trials, subchannels), variance)
    total = np.sum(np.abs(gains) ** 2, axis=1)
    return gains, np.exp(subchannels * np.log(variance) + total * (1 / variance - 1))

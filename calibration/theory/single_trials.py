"""Single detection, measured against Proposition 1."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy import fft

from calibration.detection.single import detect_single
from calibration.theory.checks import Check, Measured, equality
from calibration.theory.draws import complex_normal


def unequal_gains(rng: Generator) -> Iterator[Check]:
    power, noise, shape = 3.0, 0.4, (20_000, 8)
    gains = np.linspace(0.2, 1.1, shape[1]) * np.exp(0.9j * np.arange(shape[1]))
    sent = complex_normal(rng, shape, power)
    received = gains * fft.ifft(sent, norm="ortho") + complex_normal(rng, shape, noise)
    detected, size = detect_single(received, gains), np.abs(gains)
    # The leak ties the values of one symbol together, so a symbol is one sample.
    yield equality(
        "(95) single detection, mean gain",
        Measured.mean_of(np.mean((detected * sent.conj()).real, axis=1) / power),
        size.mean(),
    )
    yield equality(
        "(95) single detection, leak and noise",
        Measured.mean_of(np.mean(np.abs(detected - size.mean() * sent) ** 2, axis=1)),
        size.var() * power + noise,
    )

"""Alice's random values."""

import os

import numpy as np


class SymbolSource:
    """Draws from the operating system's cryptographic generator, or from a seed for tests."""

    def __init__(self, seed: int | None = None) -> None:
        self._bytes = os.urandom if seed is None else np.random.default_rng(seed).bytes

    def _words(self, shape: tuple[int, ...]) -> np.ndarray:
        count = int(np.prod(shape))
        return np.frombuffer(self._bytes(4 * count), "<u4", count).reshape(shape)

    def uniform(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return values inside the open interval (0, 1)."""
        return (self._words(shape) + 0.5) / 2**32

    def gaussian(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return x + jp with variance 1 in each quadrature, by the Box-Muller transform."""
        radius = np.sqrt(-2 * np.log(self.uniform(shape))).astype(np.float32)
        angle = (2 * np.pi * self.uniform(shape)).astype(np.float32)
        values = np.empty(shape, np.complex64)
        values.real, values.imag = radius * np.cos(angle), radius * np.sin(angle)
        return values

    def choice(self, count: int, shape: tuple[int, ...]) -> np.ndarray:
        """Return whole numbers below `count`."""
        return (self._words(shape).astype(np.int64) * count) >> 32

    def qpsk(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return x + jp with x and p each +1 or -1."""
        points = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], np.complex64)
        return points[self._words(shape) & 3]

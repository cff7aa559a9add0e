"""The asymptotic rate beta I_AB - chi_BE with reverse reconciliation, in bits per symbol."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def _entropy(eigenvalue: np.ndarray) -> np.ndarray:
    """Return (n + 1) log2(n + 1) - n log2 n for n = (eigenvalue - 1) / 2 photons."""
    photons = np.maximum((eigenvalue - 1) / 2, 1e-300)
    return (np.log1p(photons) + photons * np.log1p(1 / photons)) / np.log(2)


def _pair_entropy(gap: np.ndarray, product: np.ndarray) -> np.ndarray:
    """Return the entropy of two symplectic eigenvalues, from their difference and product."""
    # Rounding in the gap must not take the smaller one below vacuum.
    smaller = np.maximum(2 * product / (np.sqrt(gap**2 + 4 * product) + np.abs(gap)), 1)
    return _entropy(smaller) + _entropy(product / smaller)


@dataclass(frozen=True)
class Protocol:
    """All but the channel. Noises are in shot-noise units, and arguments broadcast.

    `leak` is the power of the copies that Bob discards, over the signal's: prefix and image.
    """

    homodyne: bool
    efficiency: float
    electronic_noise: ArrayLike
    beta: float
    trusted: bool = True
    leak: float = 0.0

    @property
    def split(self) -> int:
        """m: the quadratures that are measured of each mode."""
        return 1 if self.homodyne else 2

    def mutual_information(
        self, variance: ArrayLike, transmittance: ArrayLike, excess_noise: ArrayLike
    ) -> np.ndarray:
        """Return m / 2 log2(1 + g V_A / (1 + v_el + g xi)), with g = eta T / m."""
        gain = self.efficiency * np.asarray(transmittance) / self.split
        noise = 1 + np.asarray(self.electronic_noise) + gain * excess_noise
        return self.split / 2 * np.log1p(gain * variance / noise) / np.log(2)

    def holevo_bound(
        self, variance: ArrayLike, transmittance: ArrayLike, excess_noise: ArrayLike
    ) -> np.ndarray:
        """Return chi_BE = S(AB) - S(A and the detector's modes, given Bob's outcome)."""
        modulation = np.asarray(variance, float) * (1 + self.leak)
        passed = np.asarray(transmittance, float) / (1 + self.leak)
        added = np.multiply(transmittance, excess_noise)  # T xi, which the leak leaves alone
        electronic = self.split * np.asarray(self.electronic_noise)
        if self.trusted:
            detector = (self.split + electronic) / self.efficiency - 1
        else:
            passed, added = self.efficiency * passed, self.efficiency * added + electronic
            detector = np.asarray(self.split - 1.0)

        # The covariance matrix is [[a, c], [c, b]], with root = a b - c^2.
        a, b = modulation + 1, 1 + passed * modulation + added
        root = a * (1 - passed + added) + passed
        gap = (1 - passed) * modulation - added
        total = b + detector
        if self.homodyne:
            product = np.sqrt(root * (a + root * detector) / total)
            squares = ((gap**2 + 2 * root) * detector + a * root + b) / total
            given_gap = np.sqrt(np.maximum(squares - 2 * product, 0))
        else:
            product = (a + root * detector) / total
            given_gap = (gap * detector + root - 1) / total
        return np.maximum(_pair_entropy(gap, root) - _pair_entropy(given_gap, product), 0)

    def rate(
        self, variance: ArrayLike, transmittance: ArrayLike, excess_noise: ArrayLike
    ) -> np.ndarray:
        """Return beta I_AB - chi_BE, which may be negative."""
        channel = variance, transmittance, excess_noise
        return self.beta * self.mutual_information(*channel) - self.holevo_bound(*channel)

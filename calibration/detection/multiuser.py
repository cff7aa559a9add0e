"""Detecting one user's codewords in y = H z + noise, where z holds all users' (Theorem 3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibration.detection.collective import detect_codewords


@dataclass(frozen=True)
class Detector:
    """A linear map after which a user sees (y - offset) filter^T = gains * codeword + noise.

    Shapes: filter (r, d), offset (d,), gains (r,) and codebook (N, r). The noise is taken to be
    white with variance 1, so Theorem 2 applies.
    """

    filter: np.ndarray
    offset: np.ndarray
    gains: np.ndarray
    codebook: np.ndarray

    @property
    def noise_variance(self) -> np.ndarray:
        return np.ones(self.gains.size)

    def values(self, received: np.ndarray) -> np.ndarray:
        return (received - self.offset) @ self.filter.T

    def decide(self, received: np.ndarray) -> np.ndarray:
        values = self.values(received)
        return detect_codewords(values, self.gains, self.noise_variance, self.codebook)


class SharedChannel:
    """H of shape (d, d), each output's noise variance, and each user's codebook (N_k, r_k)."""

    def __init__(
        self, matrix: np.ndarray, noise_variance: np.ndarray, codebooks: Sequence[np.ndarray]
    ) -> None:
        self._owner = np.repeat(np.arange(len(codebooks)), [c.shape[1] for c in codebooks])
        if matrix.shape != (noise_variance.size, self._owner.size):
            raise ValueError(
                f"A channel of shape {matrix.shape} does not fit {noise_variance.size} outputs and "
                f"codewords of {self._owner.size} dimensions in all."
            )
        if not (np.isfinite(matrix).all() and np.all(noise_variance > 0)):
            raise ValueError("The gains must be finite and the noise variances positive.")
        self.matrix, self.noise_variance, self.codebooks = matrix, noise_variance, codebooks
        self._whitening = np.diag(noise_variance**-0.5)

    def _diagonal(self, user: int, whitening: np.ndarray, offset: np.ndarray) -> Detector:
        own = whitening @ self.matrix[:, self._owner == user]
        left, gains, right = np.linalg.svd(own, full_matrices=False)
        return Detector(left.conj().T @ whitening, offset, gains, self.codebooks[user] @ right.T)

    def maximum_likelihood(self, user: int) -> Detector:
        """(145)-(148). Other users' light counts as Gaussian noise with their codebooks' moments."""
        covariance = np.diag(self.noise_variance).astype(self.matrix.dtype)
        offset = np.zeros(len(covariance), covariance.dtype)
        for other, codebook in enumerate(self.codebooks):
            if other != user:
                arriving = codebook @ self.matrix[:, self._owner == other].T
                offset = offset + arriving.mean(axis=0)
                centred = arriving - arriving.mean(axis=0)
                covariance = covariance + centred.T @ centred.conj() / len(centred)
        return self._diagonal(user, np.linalg.inv(np.linalg.cholesky(covariance)), offset)

    def decorrelator(self, user: int) -> Detector:
        """(153), (154): project on the null space of the other users' channels."""
        others = self._whitening @ self.matrix[:, self._owner != user]
        null = linalg.null_space(others.conj().T) if others.size else np.eye(len(others))
        return self._diagonal(user, null.conj().T @ self._whitening, np.zeros(len(null)))

    def inversion(self, user: int) -> Detector:
        """(149): undo the channel, then take the nearest codeword without weights."""
        inverse = np.linalg.pinv(self.matrix)[self._owner == user]
        zero, ones = np.zeros(len(self.matrix)), np.ones(len(inverse))
        return Detector(inverse, zero, ones, self.codebooks[user])

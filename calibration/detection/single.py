"""Single adaptive quadrature detection (Proposition 1)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.estimation.gains import Gains


def detect_single(received: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return z' = FFT(y conj(h) / |h|) = A z + leak + noise, with A the mean of |h|.

    Each sub-channel is turned by its own phase before the unitary FFT; gains of different phase
    would otherwise cancel in A. Shapes: (symbols, l) and (l,).
    """
    turn = np.exp(-1j * np.angle(gains)).astype(received.dtype)
    return fft.fft(received * turn, axis=1, norm="ortho", overwrite_x=True)


@dataclass(frozen=True)
class SingleDetection:
    """Powers summed over detected values, for z' = A z + leak + noise."""

    values: int = 0
    signal: float = 0.0  # |A z|^2 with A fitted to the disclosed z
    error: float = 0.0  # |z' - A z|^2
    predicted_signal: float = 0.0
    predicted_leak: float = 0.0
    predicted_noise: float = 0.0

    @classmethod
    def of(cls, sent: np.ndarray, detected: np.ndarray, gains: Gains) -> "SingleDetection":
        """Compare z' with z, and with what the gains predict: A = mean |h|, leak var|h| E|z|^2."""
        sent, detected = sent.astype(complex), detected.astype(complex)
        energy = np.vdot(sent, sent).real
        signal = abs(np.vdot(sent, detected)) ** 2 / energy
        size = np.abs(gains.gain)
        return cls(
            values=sent.size,
            signal=signal,
            error=np.vdot(detected, detected).real - signal,
            predicted_signal=size.mean() ** 2 * energy,
            predicted_leak=size.var() * energy,
            predicted_noise=gains.noise.mean() * sent.size,
        )

    def __add__(self, other: "SingleDetection") -> "SingleDetection":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return SingleDetection(*(mine + theirs for mine, theirs in pairs))

"""The sums over symbols from which every sub-channel estimate follows."""

from dataclasses import dataclass

import numpy as np

from calibration.jit import kernel


@dataclass(frozen=True)
class Moments:
    """For y = h a + noise: sum |a|^2, sum conj(a) y and sum |y|^2 over `count` symbols."""

    count: int
    energy: np.ndarray
    cross: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, sent: np.ndarray, received: np.ndarray) -> "Moments":
        """Sum arrays of shape (symbols, sub-channels) over the symbols."""
        if sent.ndim != 2 or sent.shape != received.shape:
            raise ValueError(
                f"Sent and received symbols need one shape (symbols, sub-channels), "
                f"not {sent.shape} and {received.shape}."
            )
        energy, real, imag, power = _sums(sent, received)
        if not np.isfinite(energy + power).all():
            raise ValueError("The symbols hold NaN or infinity; leave those symbols out.")
        return cls(len(sent), energy, real + 1j * imag, power)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.count + other.count,
            self.energy + other.energy,
            self.cross + other.cross,
            self.power + other.power,
        )

    @property
    def lit(self) -> np.ndarray:
        return self.energy > 0

    @property
    def gain(self) -> np.ndarray:
        """The sufficient statistic and least-squares gain S = sum conj(a) y / E; 0 where unlit."""
        return self.cross / np.where(self.lit, self.energy, 1)

    @property
    def noise(self) -> np.ndarray:
        """The unbiased complex noise variance N0 = sum |y - S a|^2 / (count - 1)."""
        residual = self.power - (self.gain.conj() * self.cross).real
        return np.clip(residual, 0, None) / np.maximum(self.count - self.lit, 1)

    @property
    def gain_variance(self) -> np.ndarray:
        """E|S - h|^2 = N0 / E; infinite where unlit."""
        return np.where(self.lit, self.noise / np.where(self.lit, self.energy, 1), np.inf)


@kernel
def _sums(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    sums = np.zeros((4, sent.shape[1]))
    energy, real, imag, power = sums[0], sums[1], sums[2], sums[3]
    for row in range(sent.shape[0]):
        for column in range(sent.shape[1]):
            a, y = np.complex128(sent[row, column]), np.complex128(received[row, column])
            energy[column] += a.real * a.real + a.imag * a.imag
            real[column] += a.real * y.real + a.imag * y.imag
            imag[column] += a.real * y.imag - a.imag * y.real
            power[column] += y.real * y.real + y.imag * y.imag
    return sums

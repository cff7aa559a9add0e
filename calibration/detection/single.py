"""Single adaptive quadrature detection (Proposition 1)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.estimation.gains import Gains
from calibration.estimation.moments import Moments


def detect_single(received: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return z' = FFT(y conj(h) / |h|) = A z + leak + noise, with A the mean of |h|.

    Each sub-channel is turned by its own phase before the unitary FFT; gains of different phase
    would otherwise cancel in A. Shapes: (symbols, l) and (l,).
    """
    received, gains = np.asarray(received), np.asarray(gains)
    if received.ndim != 2 or gains.shape != received.shape[1:] or not gains.size:
        raise ValueError(
            f"Give received as (symbols, l) and gains as (l,), not {received.shape} and "
            f"{gains.shape}."
        )
    if not (np.isfinite(received).all() and np.isfinite(gains).all()):
        raise ValueError("The received values or the gains hold NaN or infinity; leave those out.")
    turn = np.exp(-1j * np.angle(gains)).astype(np.result_type(received, np.complex64))
    return fft.fft(received * turn, axis=1, norm="ortho", overwrite_x=True)


@dataclass(frozen=True)
class SingleDetection:
    """Powers summed over detected values, for z' = A z + leak + noise."""

    power: float = 0.0  # |z'|^2
    signal: float = 0.0  # |A z|^2, with A fitted to the disclosed z
    common_signal: float = 0.0  # the same if no sub-channel is turned: one common gain
    predicted_signal: float = 0.0
    predicted_leak: float = 0.0
    predicted_noise: float = 0.0

    @classmethod
    def of(cls, data: Moments, gains: Gains, variance: np.ndarray) -> "SingleDetection":
        """Compare z' of `detect_single` with z, and with A = mean |h| and leak var|h| E|z|^2.

        The FFT is unitary, so these sums are those of the sub-channels. Alice sent
        sqrt(variance) IFFT(z), which makes sqrt(variance) a part of each gain.
        """
        used = variance > 0
        amplitude = np.sqrt(variance[used])
        energy = np.sum(data.energy[used] / variance[used])
        cross, gain = data.cross[used] / amplitude, gains.gain[used] * amplitude
        size = np.abs(gain)
        return cls(
            power=data.power[used].sum(),
            signal=abs(np.sum(cross * np.exp(-1j * np.angle(gain)))) ** 2 / energy,
            common_signal=abs(cross.sum()) ** 2 / energy,
            predicted_signal=size.mean() ** 2 * energy,
            predicted_leak=size.var() * energy,
            predicted_noise=gains.noise[used].sum() * data.count,
        )

    def __add__(self, other: "SingleDetection") -> "SingleDetection":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return SingleDetection(*(mine + theirs for mine, theirs in pairs))

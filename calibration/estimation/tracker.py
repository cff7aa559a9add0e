"""Following the gains from frame to frame."""

import numpy as np
from scipy import fft

from calibration.estimation.gains import Gains

_MOVED_SIGMAS = 5.0


def alignment(reference: np.ndarray, gain: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return exp(j (phase + slope k)) that best turns `reference` into `gain`, shape (n,).

    Each frame is locked on its own, so a common phase and a timing offset differ between frames.
    """
    product = weight * reference.conj() * gain
    index = np.arange(product.size)
    slopes = 2 * np.pi * fft.fftfreq(16 * product.size)
    slope = slopes[np.argmax(np.abs(fft.fft(product, slopes.size)))]
    strength = weight * np.abs(reference) ** 2
    if np.count_nonzero(strength) > 1:
        centred = index - np.average(index, weights=strength)
        for _ in range(3):
            turned = product * np.exp(-1j * slope * index)
            turned *= np.exp(-1j * np.angle(turned.sum()))
            curvature = np.sum(centred**2 * turned.real)
            if curvature > 0:
                slope += np.sum(centred * turned.imag) / curvature
    ramp = np.exp(1j * slope * index)
    return ramp * np.exp(1j * np.angle(np.sum(product * ramp.conj())))


class GainTracker:
    """A Kalman filter for each gain, kept in the phase reference of the latest frame."""

    def __init__(self, first: Gains, symbols: int) -> None:
        self.state = first
        self.turn: np.ndarray | float = (
            1.0  # by which the last update brought the gains to its frame
        )
        self._symbols = symbols

    def update(self, measured: Gains, symbols: int) -> bool:
        """Take in one frame's pilots; return whether the gains moved by more than their error."""
        state = self.state
        spread = state.error + measured.error
        self.turn = alignment(state.gain, measured.gain, 1 / spread)
        gain = state.gain * self.turn
        change = np.abs(measured.gain - gain) ** 2
        moved = np.mean(change / spread) > 1 + _MOVED_SIGMAS / np.sqrt(spread.size)
        error = state.error
        if moved:
            common = max(float(np.mean(change - spread)), 0.0)
            error = error + np.maximum(common, change - _MOVED_SIGMAS * spread)
        weight = error / (error + measured.error)
        self._symbols += symbols
        noise = state.noise + (measured.noise - state.noise) * symbols / self._symbols
        self.state = Gains(gain + weight * (measured.gain - gain), weight * measured.error, noise)
        return bool(moved)

"""Joining the two outputs of a 90-degree hybrid."""

from dataclasses import dataclass

import numpy as np

from calibration.estimation.moments import Moments
from calibration.estimation.tracker import alignment
from calibration.modem.trace import Rejected

_SIGNIFICANT = 5.0
_MAX_PHASE_ERROR = np.pi / 4


@dataclass(frozen=True)
class Mismatch:
    """The second output against the first: h2 / h1 = gain exp(j (phase - 2 pi f delay))."""

    gain: float
    phase_rad: float
    delay_s: float

    @classmethod
    def measure(cls, first: Moments, second: Moments, frequencies_hz: np.ndarray) -> "Mismatch":
        """Fit it to both outputs' pilots, at the subcarriers' frequencies on the scope."""
        lit = first.lit
        powers = []
        for moments in (first, second):
            error = moments.gain_variance[lit]
            powers.append(np.sum(np.abs(moments.gain[lit]) ** 2 - error))
            if not powers[-1] > _SIGNIFICANT * np.linalg.norm(error):
                raise Rejected(
                    "the pilots are too weak on one of the hybrid's outputs to match the two; "
                    "check the light and both cables, or raise frame.pilot_symbols"
                )
        turn = alignment(first.gain, second.gain, lit.astype(float))
        slope = np.angle(turn[1] / turn[0]) / (frequencies_hz[1] - frequencies_hz[0])
        phase = np.angle(turn[0] * np.exp(-1j * slope * frequencies_hz[0]))
        found = cls(
            float(np.sqrt(powers[1] / powers[0])), float(phase), float(-slope / (2 * np.pi))
        )
        # The phase at 0 Hz lies far outside a narrow band, and is the less sure for it.
        variance = sum(
            m.gain_variance[lit].sum() / p for m, p in zip((first, second), powers, strict=True)
        )
        lever = 1 + frequencies_hz.mean() ** 2 / frequencies_hz.var()
        stderr = np.sqrt(variance / (2 * lit.sum()) * lever)
        if abs(found.phase_error_rad) > _MAX_PHASE_ERROR + 4 * stderr:
            raise Rejected(
                f"the two channels are {np.degrees(abs(phase)):.0f} degrees apart, where a hybrid "
                "gives 90; check that they are its two outputs"
            )
        return found

    @property
    def phase_error_rad(self) -> float:
        """The distance from 90 degrees, whichever output leads."""
        return abs(self.phase_rad) - np.pi / 2

    def weights(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """Return w for y = w1 y1 + w2 y2, shape (2, subcarriers). The image band cancels in y."""
        ratio = self.gain * np.exp(
            1j * (self.phase_rad - 2 * np.pi * frequencies_hz * self.delay_s)
        )
        return np.array([np.ones(ratio.size), 1 / ratio]) / 2

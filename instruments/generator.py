"""What all waveform generators share."""

from typing import ClassVar

import numpy as np

from instruments.driver import Driver
from instruments.errors import InstrumentError
from instruments.roles import GeneratorLimits


class Generator(Driver):
    limits: ClassVar[GeneratorLimits]

    def check_settings(self, sample_rate_hz: float, amplitude_v: float) -> None:
        self.check_range("a sample rate", sample_rate_hz, self.limits.sample_rates_hz, "Sa/s")
        self.check_range("an amplitude", amplitude_v, self.limits.amplitudes_v, "V")

    def check_rate(self, found_hz: float, wanted_hz: float) -> None:
        if abs(found_hz / wanted_hz - 1) > 1e-7:
            raise InstrumentError(
                f"{self.name}: it plays {found_hz:.9g} Sa/s instead of {wanted_hz:.9g}; set "
                "awg.sample_rate_hz to a rate that it has"
            )

    def channels_of(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return I and Q, checked before a cast to integers could wrap them silently."""
        self.check_range("a length", samples.size, self.limits.lengths, "samples")
        if samples.size % self.limits.length_multiple:
            raise InstrumentError(
                f"{self.name}: a waveform's length must be a multiple of "
                f"{self.limits.length_multiple}, and {samples.size} is not"
            )
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if not -1 <= parts.min() <= parts.max() <= 1:
            raise InstrumentError(f"{self.name}: I and Q must lie within +-1")
        return parts[0::2], parts[1::2]

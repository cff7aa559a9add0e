"""What a simulated oscilloscope's input does to a signal, and to the AWG's marker."""

import math
from dataclasses import dataclass

import numpy as np

MARKER_V = 0.5  # the edge rises from 0 V to this, into 50 ohm
_HYSTERESIS = 0.04  # of the range: the least edge that a trigger notices
_FILTER_TAPS = 255


@dataclass(frozen=True)
class Input:
    """One channel's settings. Its volts are those on the screen."""

    range_v: float  # the ADC's span
    centre_v: float = 0.0  # at code 0
    probe: float = 1.0
    is_50_ohm: bool = True
    is_ac: bool = False
    is_inverted: bool = False
    is_grounded: bool = False
    averages: int = 1
    bandwidth_hz: float = math.inf  # of a filter behind the ADC

    @property
    def gain(self) -> float:
        """A 50 ohm source doubles its voltage into 1 Mohm."""
        sign = 0 if self.is_grounded else -1 if self.is_inverted else 1
        return sign * self.probe * (1 if self.is_50_ohm else 2)

    @property
    def reach_v(self) -> float:
        """The span about 0 V, at the connector, beyond which the ADC sees no difference."""
        return (self.range_v + 2 * abs(self.centre_v)) / (abs(self.gain) or 1)

    def digitise(self, codes: np.ndarray, span_v: float, bits: int) -> np.ndarray:
        """Return the ADC's codes, given those of a plain input that spans `span_v`."""
        is_plain = self.gain == 1 and self.averages == 1 and not (self.is_ac or self.centre_v)
        if is_plain and self.range_v == span_v:
            return codes
        volts = codes * (self.gain * span_v / 65536)
        # Only the mean repeats from one record to the next, since the beat's phase does not.
        mean_v = volts.mean()
        volts = (volts - mean_v) / math.sqrt(self.averages) + (0 if self.is_ac else mean_v)
        top = 2 ** (bits - 1)
        levels = np.clip(np.rint((volts - self.centre_v) / self.range_v * 2 * top), -top, top - 1)
        return np.asarray(levels * (2**15 // top), np.int16)

    def filtered(self, codes: np.ndarray, rate_hz: float) -> np.ndarray:
        """Return the codes behind a one-pole low-pass, which smears out those that clipped."""
        if self.bandwidth_hz == math.inf:
            return codes
        taps = np.exp(-2 * np.pi * self.bandwidth_hz / rate_hz * np.arange(_FILTER_TAPS))
        smooth = np.convolve(codes, taps[taps > 1e-5] / taps.sum())[: codes.size]
        return np.asarray(np.rint(smooth), np.int16)

    def fires(self, level_v: float, is_rising: bool) -> bool:
        """Return whether the marker's leading edge fires an edge trigger on this input."""
        edge_v = self.gain * MARKER_V
        return (
            (edge_v > 0) == is_rising
            and min(edge_v, 0) < level_v < max(edge_v, 0)
            and abs(level_v - self.centre_v) < self.range_v / 2
            and abs(edge_v) > _HYSTERESIS * self.range_v
        )


AUXILIARY = Input(range_v=10.0)

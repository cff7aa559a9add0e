"""Where everything lies in a frame, in time and in frequency."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FramePlan:
    """A frame is guard, preamble, pilot, data and guard symbols, under two continuous tones.

    Frequencies are bins of the transmitter's FFT. The guards hold the tones alone, so that the
    phase tracker has settled where the symbols begin. Arrays of symbols have one row for each
    preamble, pilot and data symbol, and one column for each subcarrier. For homodyne there are
    two lanes of such arrays: x(t) and p(t) each carry a real OFDM signal.
    """

    sample_rate_hz: float
    fft_size: int
    prefix_samples: int
    first_bin: int
    subcarriers: int
    phase_tone_bin: int
    clock_tone_bin: int
    guard_symbols: int
    preamble_symbols: int
    pilot_symbols: int
    data_symbols: int
    lanes: int = 1

    @property
    def spacing_hz(self) -> float:
        return self.sample_rate_hz / self.fft_size

    @property
    def bins(self) -> np.ndarray:
        return np.arange(self.first_bin, self.first_bin + self.subcarriers)

    @property
    def centre_bin(self) -> int:
        return self.first_bin + self.subcarriers // 2

    @property
    def frequencies_hz(self) -> np.ndarray:
        return self.bins * self.spacing_hz

    @property
    def phase_tone_hz(self) -> float:
        return self.phase_tone_bin * self.spacing_hz

    @property
    def clock_tone_hz(self) -> float:
        return self.clock_tone_bin * self.spacing_hz

    @property
    def tones_hz(self) -> tuple[float, float]:
        return self.phase_tone_hz, self.clock_tone_hz

    @property
    def symbol_samples(self) -> int:
        """Samples of one symbol with its prefix."""
        return self.fft_size + self.prefix_samples

    @property
    def symbol_s(self) -> float:
        """Duration of one symbol with its prefix."""
        return self.symbol_samples / self.sample_rate_hz

    @property
    def known_symbols(self) -> int:
        """Rows at the head of every frame that are public: preamble and pilots."""
        return self.preamble_symbols + self.pilot_symbols

    @property
    def rows(self) -> int:
        return self.known_symbols + self.data_symbols

    @property
    def samples(self) -> int:
        return (self.rows + 2 * self.guard_symbols) * self.symbol_samples

    @property
    def duration_s(self) -> float:
        return self.samples / self.sample_rate_hz

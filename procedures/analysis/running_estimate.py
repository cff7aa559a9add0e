"""The running estimate of T and xi from one class of symbols."""

import numpy as np

from calibration.estimation.channel import FrameSums, Ratios
from calibration.estimation.moments import Moments
from calibration.estimation.noise import NoiseLedger
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum


class RunningEstimate:
    """Pilots and data are estimated apart: an eavesdropper can treat them differently."""

    def __init__(self, subchannels: int) -> None:
        self.sums = FrameSums(subchannels)
        self.ledger = NoiseLedger(subchannels)
        self.frames = 0
        self._variance_sums = np.zeros(subchannels)

    def add(
        self,
        moments: Moments,
        used: np.ndarray,
        time_s: float,
        read: NoiseReader,
        dark: NoiseSpectrum,
    ) -> np.ndarray:
        weight = self.sums.add(moments, used)
        self.ledger.add_frame(weight, time_s, read, dark)
        self.frames += 1
        return weight

    def add_data(
        self,
        moments: Moments,
        variance: np.ndarray,
        time_s: float,
        read: NoiseReader,
        dark: NoiseSpectrum,
    ) -> None:
        self._variance_sums += variance * self.add(moments, variance > 0, time_s, read, dark)

    @property
    def modulation_variance(self) -> np.ndarray:
        """Each sub-channel's mean V_A in its data frames; NaN if it carried none."""
        return self._variance_sums / np.where(self.sums.symbols > 0, self.sums.symbols, np.nan)

    def ratios(self) -> Ratios:
        return Ratios.of(self.sums, *self.ledger.levels())


Account = RunningEstimate  # its released name

"""The running estimate of T and xi from one class of symbols."""

import numpy as np

from calibration.estimation.channel import FrameSums, Ratios
from calibration.estimation.moments import Moments
from calibration.estimation.noise import NoiseLedger
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum


class Account:
    """Pilots and data keep separate accounts: an eavesdropper can treat them differently."""

    def __init__(self, subchannels: int) -> None:
        self.sums = FrameSums(subchannels)
        self.ledger = NoiseLedger(subchannels)
        self.frames = 0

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

    def ratios(self) -> Ratios:
        return Ratios.of(self.sums, *self.ledger.levels())

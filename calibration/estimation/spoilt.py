"""Finding the sub-channels that a line spoils, where it was too unsteady to be subtracted."""

from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Level

_NEIGHBOURS = 2  # on each side; noise that is wider than this many sub-channels is a band
_SURE = 6.0  # standard errors
_LEAST = 0.02
_TOLERATED = 0.002  # of a sub-channel's noise


@dataclass(frozen=True)
class Peak:
    subchannel: int
    height: float  # the line's power over a sub-channel's noise
    reach: int  # sub-channels on each side that go with it

    def leak(self, count: int) -> np.ndarray:
        """Return the most that it adds to each sub-channel's noise: height / (pi d)^2."""
        distance = np.maximum(np.abs(np.arange(count) - self.subchannel) - 0.5, 1 / np.pi)
        return self.height / (np.pi * distance) ** 2

    def mask(self, count: int) -> np.ndarray:
        return np.abs(np.arange(count) - self.subchannel) <= self.reach


def find_peaks(level: Level, band: np.ndarray) -> list[Peak]:
    """Return the narrow peaks of a noise power, among the sub-channels of the mask `band`."""
    places = np.flatnonzero(band & (level.mean > 0))
    if places.size < 4 * _NEIGHBOURS:
        return []
    power = level.mean[places]
    padded = np.pad(power, _NEIGHBOURS, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    usual = np.sort(windows)[:, _NEIGHBOURS]
    # The neighbours' median has an error too.
    error = np.sqrt(1.4 * level.variance[places]) / power
    is_peak = np.log(power / usual) > np.maximum(_SURE * error, _LEAST)
    peaks = []
    for index in np.flatnonzero(is_peak & (power == windows.max(axis=1))):
        noise = np.median(power[max(index - 16, 0) : index + 17])
        height = float(np.sum(windows[index, 1:-1] / min(noise, usual[index]) - 1))
        reach = min(int(np.sqrt(max(height, 0) / _TOLERATED) / np.pi), band.size // 4)
        peaks.append(Peak(int(places[index]), height, max(reach, 1)))
    return peaks

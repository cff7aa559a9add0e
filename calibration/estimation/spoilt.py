"""What lines leave in the sub-channels' noise, if they were too unsteady or weak to subtract."""

from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Level

_NEIGHBOURS = 2  # on each side; noise that is wider than this many sub-channels is a band
_SURE = 6.0  # standard errors
_AROUND, _ROUGH = 4, 4.5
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


def _bumps(level: Level, places: np.ndarray) -> np.ndarray:
    """Return each level's distance from its neighbours' mean, in standard errors, within +-5."""
    logs = np.log(level.mean[places])
    kernel = np.r_[np.ones(_AROUND), -2 * _AROUND, np.ones(_AROUND)] / (-2 * _AROUND)
    error = (np.sqrt(level.variance[places]) / level.mean[places])[_AROUND:-_AROUND]
    return np.clip(np.convolve(logs, kernel, "valid") / error / np.linalg.norm(kernel), -5, 5)


def hidden_lines(shot: Level, residual: Level, used: np.ndarray) -> float:
    """Return the rms by which a shot-noise spectrum is rougher than the frames' own, as a share.

    Many lines, each too weak to be found, raise the unit and so hide noise. Unless they touch
    over half of the sub-channels, their mean is below this rms. It is 0 unless they surely show.
    """
    places = np.flatnonzero(used & (shot.mean > 0) & (residual.mean > 0))
    if places.size < 8 * _AROUND:
        return 0.0
    own, shared = _bumps(shot, places), _bumps(residual, places)
    if np.mean(own**2) < 1 + _ROUGH * np.sqrt(2.6 / own.size):
        return 0.0
    counting = np.mean(shot.variance[places] / shot.mean[places] ** 2)
    frames = np.mean(residual.variance[places] / residual.mean[places] ** 2)
    excess = (np.mean(own**2) - 1) * counting - np.mean(own * shared) * np.sqrt(counting * frames)
    # The detector's own ripple is in both spectra.
    return float(np.sqrt(excess)) if excess > (np.mean(own**2) - 1) * counting / 2 else 0.0

"""The spurs of a whole capture: those that were subtracted, and the sub-channels still spoilt."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Level, Ratios
from calibration.estimation.spoilt import Peak, find_peaks
from calibration.modem.spurs import Spur
from procedures.analysis.result import SpurSummary

_LISTED = 32
_SAME_HZ = 1e5


class Subtracted:
    """Keeps the strongest lines, each once."""

    def __init__(self) -> None:
        self.spurs: list[SpurSummary] = []

    def add(self, spurs: Iterable[Spur]) -> None:
        for spur in spurs:
            same = [s for s in self.spurs if abs(s.frequency_hz - spur.frequency_hz) < _SAME_HZ][:1]
            volts, hz = max([(s.amplitude_v, s.frequency_hz) for s in same], default=(0.0, 0.0))
            volts, hz = max((volts, hz), (spur.amplitude_v, spur.frequency_hz))
            records = 1 + sum(each.records for each in same)
            merged = SpurSummary(hz, True, volts, records, ())
            others = [each for each in self.spurs if each not in same]
            self.spurs = sorted([merged, *others], key=lambda s: -s.amplitude_v)[:_LISTED]


@dataclass(frozen=True)
class Spoilt:
    """Peaks that remain in the frames' noise, and in the noise records that give the unit."""

    count: int
    in_frames: tuple[Peak, ...] = ()
    in_unit: tuple[Peak, ...] = ()

    @classmethod
    def of(
        cls, residuals: Sequence[Level], units: Sequence[Level], bands: Sequence[np.ndarray]
    ) -> "Spoilt":
        """Each user's band has its own noise, so frames are searched band by band."""
        whole = np.ones(bands[0].size, bool)
        in_frames = [p for level in residuals for band in bands for p in find_peaks(level, band)]
        in_unit = [peak for level in units for peak in find_peaks(level, whole)]
        return cls(whole.size, _distinct(in_frames), _distinct(in_unit))

    @property
    def peaks(self) -> tuple[Peak, ...]:
        return _distinct([*self.in_frames, *self.in_unit])

    def _mask(self, peaks: Iterable[Peak]) -> np.ndarray:
        return np.any([np.zeros(self.count, bool), *(p.mask(self.count) for p in peaks)], axis=0)

    @property
    def mask(self) -> np.ndarray:
        return self._mask([*self.in_frames, *self.in_unit])

    def leak(self) -> float:
        """Return the most that the peaks add to the other sub-channels' mean noise, as a share."""
        rest = ~self.mask
        return sum(float(p.leak(self.count)[rest].mean()) for p in self.peaks if rest.any())

    def set_aside(self, ratios: Ratios) -> Ratios:
        """Keep spoilt sub-channels out of every mean. Without a unit they have no values either."""
        if not self.peaks:
            return ratios
        return dataclasses.replace(
            ratios,
            symbols=np.where(self.mask, 0, ratios.symbols),
            gain=np.where(self._mask(self.in_unit), np.nan, ratios.gain),
        )

    def summaries(self, scope_hz: np.ndarray) -> list[SpurSummary]:
        """`scope_hz` is where each sub-channel lies on the scope."""
        return [
            SpurSummary(
                float(scope_hz[peak.subchannel]),
                False,
                np.nan,
                0,
                tuple(np.flatnonzero(peak.mask(self.count)).tolist()),
            )
            for peak in self.peaks
        ]


def _distinct(peaks: Iterable[Peak]) -> tuple[Peak, ...]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda each: -each.height):
        if all(abs(peak.subchannel - other.subchannel) > 1 for other in kept):
            kept.append(peak)
    return tuple(kept)

"""The latest frames of a link, since it last changed."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.changes import Series, Spread, has_fallen
from calibration.estimation.channel import Ratios
from calibration.estimation.moments import Moments
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum
from procedures.analysis.running_estimate import RunningEstimate

_REFERENCE_FRAMES = 8
_PILOT_FRAMES = 8  # whose own pilots watch the sub-channels that carry no data
_LOST_FRAMES = 3


@dataclass(frozen=True)
class DataFrame:
    """What an account takes of a data frame, and the frame's own estimates."""

    body: Moments
    variance: np.ndarray
    time_s: float
    read: NoiseReader
    dark: NoiseSpectrum
    alone: Ratios
    pilots_alone: Ratios
    lane: int
    played_before: int  # frames of any kind up to the data frame before this one

    @functools.cached_property
    def by_lane(self) -> Ratios:
        """The frame's estimates with columns for each lane, so that x is compared with x alone."""
        both = Ratios(*(np.tile(values, 2) for values in vars(self.alone).values()))
        is_own = np.repeat(np.arange(2) == self.lane, self.variance.size)
        return replace(both, symbols=both.symbols * is_own)


@dataclass(frozen=True)
class _Shot:
    spectrum: NoiseSpectrum
    time_s: float


class Window:
    def __init__(self, length: int) -> None:
        self._length = length
        self._items: list[DataFrame | _Shot] = []
        self._reference: list[Ratios] = []
        self._since_pilots: list[Ratios] = []
        self._lost = 0
        self._spreads = Spread(), Spread()  # homodyne's x and p differ by the modulator's arms
        self.is_whole = True  # no data frame has left it
        self.changes = 0
        self.noise_has_changed = False  # since the last pilots
        self.loss_change_db = 0.0  # since the first frames; 0 unless it is sure

    @property
    def frames(self) -> list[DataFrame]:
        return [item for item in self._items if isinstance(item, DataFrame)]

    @property
    def change(self) -> tuple[float, float] | None:
        """Over all frames: the rms of gain and noise, if the link has changed."""
        if not (self.changes or any(spread.wanders for spread in self._spreads)):
            return None
        of_gain, of_noise = np.max([spread.rms for spread in self._spreads], axis=0).tolist()
        return of_gain, of_noise

    def add_shot(self, spectrum: NoiseSpectrum, time_s: float) -> None:
        # Without frames, as while the lock is lost, only the latest records can be of use.
        if all(isinstance(item, _Shot) for item in self._items[-_LOST_FRAMES:]):
            del self._items[-_LOST_FRAMES : 1 - _LOST_FRAMES]
        self._items.append(_Shot(spectrum, time_s))

    def add_pilots(self) -> None:
        self._since_pilots, self.noise_has_changed, self._lost = [], False, 0

    def add_lost(self) -> None:
        """What a link was before it went dark is not what it is."""
        self._lost += 1
        if self._lost >= _LOST_FRAMES and self.frames:
            self._keep(0)

    def add(self, frame: DataFrame, scatter: float) -> None:
        """`scatter` is the relative error of one frame's unit, beyond its counting error."""
        earlier, self._lost = self.frames, 0
        self._items.append(frame)
        self._spreads[frame.lane].add(frame.alone.pooled(frame.variance > 0))
        self._since_pilots = [*self._since_pilots[1 - _PILOT_FRAMES :], frame.pilots_alone]
        each = [f.by_lane for f in (*earlier, frame)]
        of_gain = Series.gains(each, scatter).changed_at()
        of_noise = Series.noises(each, scatter).changed_at()
        self.changes += bool(of_gain or of_noise)
        self.noise_has_changed |= bool(of_noise)
        kept = min(len(each) - max(of_gain, of_noise), self._length)
        if earlier and not np.array_equal(earlier[-1].variance > 0, frame.variance > 0):
            kept = 1  # sub-channels that were dropped are not in use now
        if kept < len(each):
            self._keep(kept)
        self._compare_loss(each[-kept:], scatter)

    def _keep(self, count: int) -> None:
        """Keep the last data frames, with the shot-noise records since the one before them."""
        places = [place for place, item in enumerate(self._items) if isinstance(item, DataFrame)]
        first = places[-count - 1] + 1
        if not any(isinstance(item, _Shot) for item in self._items[first : first + 1]):
            shots = [item for item in self._items[:first] if isinstance(item, _Shot)]
            self._items[first:first] = shots[-1:]
        self._items, self.is_whole = self._items[first:], False

    def _compare_loss(self, now: list[Ratios], scatter: float) -> None:
        if not self.changes and len(self._reference) < _REFERENCE_FRAMES:
            self._reference.append(now[-1])
            return
        steps = Series.gains([*self._reference, *now], scatter).steps()
        after, before, sureness = (part[len(self._reference) - 1] for part in steps)
        if not before.any():  # no sub-channel was in use both then and now
            return
        is_sure = sureness > 1 and before.sum() > 0
        ratio = max(after.sum() / before.sum(), 1e-6) if is_sure else 1.0
        self.loss_change_db = -10 * math.log10(ratio)

    def has_become_quieter(self, pilots: Ratios, levels: np.ndarray) -> bool:
        """Return whether noise that the pilot phase saw has gone, in a stretch or everywhere."""
        edges = np.flatnonzero(np.diff(levels, prepend=-1, append=-1))
        place = np.arange(levels.size)
        stretches = [(a <= place) & (place < b) for a, b in itertools.pairwise(edges)]
        return bool(self._since_pilots) and any(
            has_fallen(self._since_pilots, pilots, stretch) for stretch in stretches
        )

    def account(self, subchannels: int) -> RunningEstimate:
        account = RunningEstimate(subchannels)
        for item in self._items:
            if isinstance(item, _Shot):
                account.ledger.add_shot(item.spectrum, item.time_s)
            else:
                account.add_data(item.body, item.variance, item.time_s, item.read, item.dark)
        return account

"""The latest frames of a link, since it last changed."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.estimation.changes import SURE_DRIFT, Reading, Series, Spread, has_fallen
from calibration.estimation.channel import Ratios
from calibration.estimation.moments import Moments
from calibration.modem.demodulator import NoiseReader, NoiseSpectrum
from procedures.analysis.running_estimate import RunningEstimate

_REFERENCE_FRAMES = 8
_PILOT_FRAMES = 8  # whose own pilots watch the sub-channels that carry no data
_LOST_FRAMES = 3
_LIKELY_DRIFT = 2.5  # standard errors, from which a drift widens the errors


@dataclass(frozen=True)
class DataFrame:
    """What a running estimate takes of a data frame, and the frame's own estimates."""

    body: Moments
    variance: np.ndarray
    time_s: float
    read: NoiseReader
    dark: NoiseSpectrum
    alone: Reading  # with columns for two lanes
    pilots_alone: Reading
    by_user: tuple[np.ndarray, ...]  # the means of `alone`, as rows of a `Spread`
    lane: int
    played_before: int  # frames of any kind up to the data frame before this one


@dataclass(frozen=True)
class _Shot:
    spectrum: NoiseSpectrum
    time_s: float


class Window:
    def __init__(self, length: int, bands: Sequence[np.ndarray]) -> None:
        """Each of the users' `bands` is a link of its own, and may change alone."""
        self._length, self._bands = length, bands
        self._lane_bands = [np.tile(band, 2) for band in bands]
        self._items: list[DataFrame | _Shot] = []
        self.reference: list[Reading] = []  # the first frames, against which the loss is held
        self._is_reference_open = True
        self._since_pilots: list[Reading] = []
        self._lost, self._scatter = 0, 0.0
        self._spreads = self._new_spreads()
        self._has_stepped = False
        self._since_drift = math.inf  # data frames
        self.is_whole = True  # no data frame has left it
        self.noise_has_changed = False  # since the last pilots
        self.loss_change_db = 0.0  # of the user whose loss has moved most; 0 unless it is sure

    def _new_spreads(self) -> list[list[Spread]]:
        """Return one for each lane and user: homodyne's x and p differ by the modulator's arms."""
        return [[Spread() for _ in self._bands] for _ in range(2)]

    def take_over(self, earlier: "Window") -> None:
        """Go on holding the loss against the first frames of an earlier capture."""
        self.reference, self._is_reference_open = earlier.reference, not earlier.reference

    @property
    def frames(self) -> list[DataFrame]:
        return [item for item in self._items if isinstance(item, DataFrame)]

    @property
    def change(self) -> np.ndarray | None:
        """Over all frames, if the link has changed: each user's rms of gain and noise, shape (users, 2)."""
        each = [spread for lane in self._spreads for spread in lane]
        if not (self._has_stepped or any(spread.wanders(self._scatter) for spread in each)):
            return None
        return np.max([[spread.rms for spread in lane] for lane in self._spreads], axis=0)

    def lag(self, sure: float | None = None) -> np.ndarray:
        """Return how far a drift has left the window's means behind, shape (users, 2)."""
        if sure is None:  # a link that has just drifted may well go on
            sure = 0.0 if self._since_drift < self._length else _LIKELY_DRIFT
        spreads, frames = self._new_spreads(), self.frames
        for lane, own in enumerate(spreads):
            by_user = zip(*(frame.by_user for frame in frames if frame.lane == lane), strict=True)
            for spread, rows in zip(own, by_user, strict=False):
                spread.extend(rows)
        return np.max(
            [[each.lag(sure, self._scatter) for each in lane] for lane in spreads], axis=0
        )

    def add_shot(self, spectrum: NoiseSpectrum, time_s: float) -> None:
        # Without frames, as while the lock is lost, only the latest records can be of use.
        if all(isinstance(item, _Shot) for item in self._items[-_LOST_FRAMES:]):
            del self._items[-_LOST_FRAMES : 1 - _LOST_FRAMES]
        self._items.append(_Shot(spectrum, time_s))

    def add_pilots(self) -> None:
        self._since_pilots, self.noise_has_changed, self._lost = [], False, 0

    def begin_afresh(self, length: int) -> None:
        self._length, self._lost = length, 0
        if self.frames:
            self._keep(0)

    def add_lost(self) -> None:
        """What a link was before it went dark is not what it is."""
        self._lost += 1
        if self._lost >= _LOST_FRAMES and self.frames:
            self._keep(0)

    def add(self, frame: DataFrame, scatter: float) -> None:
        """`scatter` is the relative error of one frame's unit, beyond its counting error."""
        earlier, self._lost, self._scatter = self.frames, 0, scatter
        self._items.append(frame)
        for spread, row in zip(self._spreads[frame.lane], frame.by_user, strict=True):
            spread.extend([row])
        self._since_pilots = [*self._since_pilots[1 - _PILOT_FRAMES :], frame.pilots_alone]
        each = [f.alone for f in (*earlier, frame)]
        of_gain = Series.gains(each, scatter).changed_at(self._lane_bands)
        of_noise = Series.noises(each, scatter).changed_at(self._lane_bands, may_be_narrow=True)
        drifts = self.lag(SURE_DRIFT).max(axis=0) > 0
        self._has_stepped |= bool(of_gain or of_noise or drifts.any())
        self.noise_has_changed |= bool(of_noise or drifts[1])
        kept = min(len(each) - max(of_gain, of_noise), self._length)
        self._since_drift += 1
        if drifts.any():
            self._since_drift = 0
            kept = min(kept, max(len(each) // 4, 1))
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

    def _compare_loss(self, now: list[Reading], scatter: float) -> None:
        self._is_reference_open &= not self._has_stepped and len(self.reference) < _REFERENCE_FRAMES
        if self._is_reference_open:
            self.reference.append(now[-1])
            return
        series, changes_db = Series.gains([*self.reference, *now], scatter), []
        for band in self._lane_bands:
            after, before, sureness, _ = (p[len(self.reference) - 1] for p in series.steps(band))
            if before > 0:  # else no sub-channel was in use both then and now
                changes_db.append(-10 * math.log10(max(after / before, 1e-6)) * (sureness > 1))
        self.loss_change_db = float(max(changes_db, key=abs, default=self.loss_change_db))

    def has_become_quieter(self, pilots: Ratios, levels: np.ndarray) -> bool:
        """Return whether noise that the pilot phase saw has gone, in a stretch or everywhere."""
        edges = np.flatnonzero(np.diff(levels, prepend=-1, append=-1))
        place = np.arange(levels.size)
        stretches = [(a <= place) & (place < b) for a, b in itertools.pairwise(edges)]
        return bool(self._since_pilots) and any(
            has_fallen(self._since_pilots, pilots, stretch) for stretch in stretches
        )

    def estimate(self, subchannels: int) -> RunningEstimate:
        estimate = RunningEstimate(subchannels)
        for item in self._items:
            if isinstance(item, _Shot):
                estimate.ledger.add_shot(item.spectrum, item.time_s)
            else:
                estimate.add_data(item.body, item.variance, item.time_s, item.read, item.dark)
        return estimate

"""Whether a link has changed, from the estimates of its frames one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.estimation.channel import Ratios
from calibration.jit import brief

# Standard errors. Each frame offers some thirty places for a step, and each sub-channel its own.
_SURE, _SURE_ALONE = 5.5, 6.5
_SURE_FALL = 4.5  # a false one costs only a round of pilots
SURE_DRIFT, _DRIFT_FRAMES = 4.5, 6
_WANDERING = 3.0  # frames' errors


class Reading(NamedTuple):
    """One frame's row of each `Series`: used, value and variance, shape (3, lanes * sub-channels)."""

    gain: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, frame: Ratios, lane: int = 0, lanes: int = 1) -> "Reading":
        """Each lane has its own columns, so that homodyne's x is compared with x alone."""
        rows = np.zeros((2, 3, lanes, frame.symbols.size))
        gain = frame.gain, frame.fit_variance + frame.unit_variance
        for row, (value, variance) in zip(
            rows, (gain, (frame.excess, frame.excess_variance)), strict=True
        ):
            used = (frame.symbols > 0) & np.isfinite(value + variance)
            row[:, lane] = np.where(used, (used, value, variance), 0.0)
        return cls(*rows.reshape(2, 3, -1))


@dataclass(frozen=True)
class Series:
    """One quantity of successive frames. Arrays have shape (frames, sub-channels), 0 where unused."""

    used: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    shared: np.ndarray  # (frames,): the variance of an error that a frame's sub-channels share

    @classmethod
    def gains(cls, frames: Sequence[Reading], scatter: float) -> "Series":
        """`scatter` is the relative error of each frame's shot-noise unit, beyond counting."""
        used, value, variance = np.array([frame.gain for frame in frames]).swapaxes(0, 1)
        return cls(used, value, variance, (scatter * value.sum(1) / used.sum(1).clip(1)) ** 2)

    @classmethod
    def noises(cls, frames: Sequence[Reading], scatter: float) -> "Series":
        used, value, variance = np.array([frame.noise for frame in frames]).swapaxes(0, 1)
        return cls(used, value, variance, np.full(len(frames), float(scatter) ** 2))

    def steps(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Compare the frames from 1, 2, ... on with those before, where both use a mask's columns.

        Return the summed means after and before, and how surely they differ: together, and in the
        surest sub-channel alone. All have shape (frames - 1,), and a sureness of 1 is sure.
        """
        frames = len(self.used)
        out = np.zeros((6, max(frames - 1, 0)))
        used, value, variance = map(np.ascontiguousarray, (self.used, self.value, self.variance))
        _steps(used, value, variance, self.shared, np.flatnonzero(band & used.any(axis=0)), out)
        now, then, own, shared, alone, change = out
        together = np.abs(change) / np.maximum(np.sqrt(own + shared**2), 1e-300)
        return now, then, together / _SURE, np.sqrt(alone) / _SURE_ALONE

    def changed_at(self, bands: Sequence[np.ndarray], may_be_narrow: bool = False) -> int:
        """Return the first frame after the surest step in any band; 0 if there is none."""
        if len(self.used) < 2:
            return 0
        each = [self.steps(band)[2 : 3 + may_be_narrow] for band in bands]
        sureness = np.max(each, axis=(0, 1))
        return int(sureness.argmax()) + 1 if sureness.max() > 1 else 0


@brief
def _steps(
    used: np.ndarray,
    value: np.ndarray,
    variance: np.ndarray,
    shared: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the rows of `out` as `Series.steps` names them; `alone` is a square."""
    for k in columns:
        count = total = own = common = 0.0
        for n in range(len(used)):
            count, total = count + used[n, k], total + value[n, k]
            own, common = own + variance[n, k], common + used[n, k] * shared[n]
        early = early_total = early_common = 0.0
        for n in range(len(used) - 1):
            early, early_total = early + used[n, k], early_total + value[n, k]
            early_common += used[n, k] * shared[n]
            if 0 < early < count:
                a, b = 1 / early, 1 / (count - early)
                now, then = (total - early_total) * b, early_total * a
                # A frame's own variance follows its own value, and would make a low one look too sure.
                single = own / count * (a + b)
                joint = abs(common - early_common) * b * b + early_common * a * a
                out[0, n] += now
                out[1, n] += then
                out[2, n] += single
                out[3, n] += np.sqrt(joint)
                out[4, n] = max(out[4, n], (now - then) ** 2 / max(single + joint, 1e-200))
                out[5, n] += now - then


class Spread:
    """How the frames' mean gain g and noise w vary beyond their errors, and whether they drift."""

    def __init__(self) -> None:
        self._products = np.zeros((4, 4))  # of 1, g, w and the frame's number
        self._variances = np.zeros(2)

    @staticmethod
    def row(pooled: Ratios) -> np.ndarray:
        """Return a frame's means as `extend` takes them."""
        variances = pooled.fit_variance + pooled.unit_variance, pooled.excess_variance
        return np.array([1, pooled.gain, pooled.excess, 0, *variances])

    def extend(self, rows: Sequence[np.ndarray]) -> None:
        table = np.array(rows).reshape(-1, 6)
        table = table[np.isfinite(table[:, :4]).all(axis=1)]
        table[:, 3] = self._products[0, 0] + np.arange(len(table))
        self._products += np.einsum("ni,nj->ij", table[:, :4], table[:, :4])
        self._variances += table[:, 4:].sum(axis=0)

    def _moments(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the count, the covariance of g, w and number, the errors' variances, and units."""
        frames = max(self._products[0, 0], 1)
        gain, noise, _ = means = self._products[0, 1:] / frames
        covariance = self._products[1:, 1:] / frames - np.outer(means, means)
        # Noise that follows the gain is one and the same xi.
        lever = np.eye(3)
        lever[1, 0] = -noise / gain if gain > 0 else 0
        per_unit = np.array([1 / gain if gain > 0 else 0, 1])
        return frames, lever @ covariance @ lever.T, self._variances / frames, per_unit

    @property
    def rms(self) -> np.ndarray:
        """The relative rms of the gain, and the rms of the noise in Bob's shot-noise units."""
        _, covariance, own, per_unit = self._moments()
        return np.maximum(
            np.sqrt((covariance.diagonal()[:2] - own).clip(0)) * per_unit, self.lag(0) / 3**0.5
        )

    def lag(self, sure: float, scatter: float = 0.0) -> np.ndarray:
        """Return how far a drift has taken gain and noise from their means, in the units of `rms`.

        Each is 0 unless its slope stands `sure` standard errors high. `scatter` is the relative
        error of each frame's unit, beyond counting.
        """
        if self._products[0, 0] < _DRIFT_FRAMES:
            return np.zeros(2)
        frames, covariance, own, per_unit = self._moments()
        if not per_unit[0]:
            return np.zeros(2)
        slope = np.abs(covariance[:2, 2]) / covariance[2, 2]
        stderr = np.sqrt((own + (scatter / per_unit) ** 2) / (frames * covariance[2, 2]))
        return np.asarray(slope * (frames - 1) / 2 * per_unit * (slope > sure * stderr))

    def wanders(self, scatter: float) -> bool:
        """Return whether the link has surely moved, however slowly."""
        frames, covariance, own, _ = self._moments()
        is_wide = frames >= _DRIFT_FRAMES and covariance[0, 0] > (1 + _WANDERING**2) * own[0]
        return bool(is_wide or self.lag(SURE_DRIFT, scatter).any())


def has_fallen(frames: Sequence[Reading], before: Ratios, stretch: np.ndarray) -> bool:
    """Return whether a stretch's noise in the last few frames lies surely below what it was."""
    series = Series.noises(frames, 0.0)
    used = series.used[::-1] * (stretch & (before.symbols > 0))
    was, was_variance = np.nan_to_num(before.excess), np.nan_to_num(before.excess_variance)
    fall = np.cumsum((used * (was - series.value[::-1])).sum(axis=1))
    variance = np.cumsum((used * series.variance[::-1]).sum(axis=1))
    variance += used.cumsum(axis=0) ** 2 @ was_variance
    return bool(np.any(fall > _SURE_FALL * np.sqrt(variance)))

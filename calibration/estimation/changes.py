"""Whether a link has changed, from the estimates of its frames one by one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Ratios

# Standard errors. Each frame offers some thirty places for a step, and each sub-channel its own.
_SURE, _SURE_ALONE = 5.5, 6.5
_SURE_FALL = 4.5  # a false one costs only a round of pilots
_WANDERING = 3.0  # frames' errors


@dataclass(frozen=True)
class Series:
    """One quantity of successive frames. Arrays have shape (frames, sub-channels), 0 where unused."""

    used: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    shared: np.ndarray  # (frames,): the variance of an error that a frame's sub-channels share

    @classmethod
    def gains(cls, frames: Sequence[Ratios], scatter: float) -> "Series":
        """`scatter` is the relative error of each frame's shot-noise unit, beyond counting."""
        used, value, variance = _columns(
            frames, [(f.gain, f.fit_variance + f.unit_variance) for f in frames]
        )
        return cls(used, value, variance, (scatter * value.sum(1) / used.sum(1).clip(1)) ** 2)

    @classmethod
    def noises(cls, frames: Sequence[Ratios], scatter: float) -> "Series":
        columns = _columns(frames, [(f.excess, f.excess_variance) for f in frames])
        return cls(*columns, np.full(len(frames), scatter**2))

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compare the frames from 1, 2, ... on with those before, on the sub-channels of both.

        Return the means after and before, shape (frames - 1, sub-channels), and how surely they
        differ, shape (frames - 1,), where 1 is sure.
        """
        parts = np.array([self.used, self.value, self.variance, self.used * self.shared[:, None]])
        before = parts.cumsum(axis=1)[:, :-1]
        after = parts.sum(axis=1, keepdims=True) - before
        both = (before[0] > 0) & (after[0] > 0)
        early, late = (both / part[0].clip(1) for part in (before, after))
        step = after[1] * late - before[1] * early
        own, shared = (after[n] * late**2 + before[n] * early**2 for n in (2, 3))
        overall = np.sqrt(own.sum(axis=1) + np.sqrt(shared).sum(axis=1) ** 2).clip(1e-300)
        alone = np.abs(step) / np.sqrt(own + shared).clip(1e-300)
        sureness = np.maximum(
            np.abs(step.sum(axis=1)) / overall / _SURE, alone.max(1) / _SURE_ALONE
        )
        return after[1] * late, before[1] * early, sureness

    def changed_at(self) -> int:
        """Return the first frame after the surest step; 0 if there is none."""
        if len(self.used) < 2:
            return 0
        sureness = self.steps()[2]
        return int(sureness.argmax()) + 1 if sureness.max() > 1 else 0


def _columns(
    frames: Sequence[Ratios], pairs: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    value, variance = np.transpose(pairs, (1, 0, 2))
    used = np.array([frame.symbols > 0 for frame in frames]) & np.isfinite(value + variance)
    return used.astype(float), np.where(used, value, 0), np.where(used, variance, 0)


class Spread:
    """How far the frames' mean gains g and noises w scatter beyond their errors."""

    def __init__(self) -> None:
        self._products = np.zeros((3, 3))  # of 1, g and w
        self._variances = np.zeros(2)

    def add(self, pooled: Ratios) -> None:
        values = np.array([1, pooled.gain, pooled.excess])
        if np.isfinite(values).all():
            self._products += np.outer(values, values)
            self._variances += pooled.fit_variance + pooled.unit_variance, pooled.excess_variance

    def _excess(self) -> tuple[float, np.ndarray, np.ndarray]:
        frames = max(self._products[0, 0], 1)
        gain, noise = means = self._products[0, 1:] / frames
        covariance = self._products[1:, 1:] / frames - np.outer(means, means)
        # Noise that follows the gain is one and the same xi.
        lever = np.array([-noise / gain if gain > 0 else 0, 1])
        own = self._variances / frames
        return gain, np.array([covariance[0, 0], lever @ covariance @ lever]) - own, own

    @property
    def wanders(self) -> bool:
        """Whether the gain has moved far, however slowly."""
        _, excess, own = self._excess()
        return bool(self._products[0, 0] > 8 and excess[0] > _WANDERING**2 * own[0])

    @property
    def rms(self) -> tuple[float, float]:
        """The relative rms of the gain, and the rms of the noise in Bob's shot-noise units."""
        gain, excess, _ = self._excess()
        of_gain, of_noise = np.sqrt(excess.clip(0)).tolist()
        return (of_gain / gain if gain > 0 else 0.0), of_noise


def has_fallen(frames: Sequence[Ratios], before: Ratios, stretch: np.ndarray) -> bool:
    """Return whether a stretch's noise in the last few frames lies surely below what it was."""
    series = Series.noises(frames, 0.0)
    used = series.used[::-1] * (stretch & (before.symbols > 0))
    was, was_variance = np.nan_to_num(before.excess), np.nan_to_num(before.excess_variance)
    fall = np.cumsum((used * (was - series.value[::-1])).sum(axis=1))
    variance = np.cumsum((used * series.variance[::-1]).sum(axis=1))
    variance += used.cumsum(axis=0) ** 2 @ was_variance
    return bool(np.any(fall > _SURE_FALL * np.sqrt(variance)))

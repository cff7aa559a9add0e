"""Whether the shot-noise unit scatters from record to record by more than it must."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import special

# Second differences that overlap are worth this many independent ones each.
_OVERLAP = 18 / 35


class ShotScatter:
    """Takes each record's unit over the first one's, in constant memory.

    Where records have times, each is held against the line through its neighbours, since the
    analysis follows a drift too. Without times they are held against their mean.
    """

    def __init__(self, has_times: bool) -> None:
        self._has_times = has_times
        self._last: deque[tuple[float, float, float]] = deque(maxlen=3)
        self.records = 0
        self._weights = self._mean = 0.0
        self._misfit = self._precision = 0.0

    @classmethod
    def joined(cls, parts: Sequence["ShotScatter"]) -> "ShotScatter":
        """Return the scatter of several series with times, as if they were one. Add no more to it."""
        whole = cls(has_times=True)
        whole.records = 2 + sum(max(part._terms, 0) for part in parts)
        whole._misfit = sum(part._misfit for part in parts)
        whole._precision = sum(part._precision for part in parts)
        return whole

    def add(self, unit: float, variance: float, time_s: float) -> None:
        """`variance` is that of `unit` from counting alone."""
        self.records += 1
        self._last.append((unit, variance, time_s))
        if not self._has_times:
            step = unit - self._mean
            self._weights += 1 / variance
            self._mean += step / (variance * self._weights)
            self._misfit += step * (unit - self._mean) / variance
            self._precision += 1 / variance
        elif len(self._last) == 3:
            (early, v_early, early_s), (own, v_own, own_s), _ = self._last
            share = (own_s - early_s) / (time_s - early_s) if time_s > early_s else 0.5
            spread = v_own + (1 - share) ** 2 * v_early + share**2 * variance
            self._misfit += (own - early - share * (unit - early)) ** 2 / spread
            self._precision += 1 / v_own

    @property
    def _terms(self) -> int:
        return self.records - 1 - self._has_times

    @property
    def chance(self) -> float:
        """The probability that counting alone scatters the records this much."""
        if self._terms < 1:
            return 1.0
        freedom = self._freedom(self._terms)
        return float(special.chdtrc(freedom, freedom * self._misfit / self._terms))

    def _freedom(self, terms: np.ndarray | float) -> np.ndarray | float:
        return _OVERLAP * terms / (1 - (1 - _OVERLAP) / terms) if self._has_times else terms

    def upper_limit(self, excess: float | None = None, more: np.ndarray | int = 0) -> np.ndarray:
        """Return the greatest `excess` that the records allow, at 99%.

        With an `excess`, return the limit to expect of such an LO after `more` records.
        """
        if self._terms < 1:
            return np.full(np.shape(more), np.inf)
        ratio = self._misfit / self._terms if excess is None else 1 + (excess / self.counting) ** 2
        freedom = self._freedom(np.maximum(self._terms + more, 1))
        return self.counting * np.sqrt(
            (ratio * freedom / special.chdtri(freedom, 0.99) - 1).clip(0)
        )

    @property
    def counting(self) -> float:
        """The relative standard error that one record has from counting."""
        return math.sqrt((self._terms + (not self._has_times)) / self._precision)

    @property
    def excess(self) -> float:
        """The relative rms scatter of one record beyond that."""
        if self._terms < 1:
            return 0.0
        return self.counting * math.sqrt(max(self._misfit / self._terms - 1, 0))

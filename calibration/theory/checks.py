"""A measurement beside its prediction, and the rule that says whether they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

STANDARD_ERRORS = 4  # a right prediction misses this once in 16,000 comparisons


@dataclass(frozen=True)
class Measured:
    """A Monte Carlo mean with its standard error."""

    value: float
    stderr: float

    @classmethod
    def mean_of(cls, samples: np.ndarray | Sequence[float]) -> "Measured":
        """Average independent samples."""
        return cls(float(np.mean(samples)), float(np.std(samples, ddof=1) / np.sqrt(len(samples))))

    def times(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.stderr * factor)


@dataclass(frozen=True)
class Check:
    """One comparison. A measurement without scatter saw nothing, and never passes."""

    name: str
    kind: Literal["equality", "bound", "asymptote"]
    measured: float
    predicted: float
    stderr: float
    passed: bool


def equality(name: str, measured: Measured, predicted: float | np.ndarray) -> Check:
    """Pass within four standard errors."""
    passed = _agrees(measured, float(predicted))
    return Check(name, "equality", measured.value, float(predicted), measured.stderr, passed)


def bound(name: str, measured: Measured, limit: float) -> Check:
    """Pass unless the measurement is more than four standard errors above the limit."""
    holds = measured.value - limit <= STANDARD_ERRORS * measured.stderr
    passed = bool(holds and 0 < measured.stderr < np.inf)
    return Check(name, "bound", measured.value, limit, measured.stderr, passed)


def asymptote(name: str, approach: Sequence[tuple[Measured, float | np.ndarray]]) -> Check:
    """Pass if each step towards the limit narrows the relative gap, and the last one agrees.

    `approach` pairs measurements with the limiting form. The last pair is reported.
    """
    gaps = [abs(measured.value / float(form) - 1) for measured, form in approach]
    last, predicted = approach[-1][0], float(approach[-1][1])
    passed = bool((np.diff(gaps) < 0).all()) and _agrees(last, predicted)
    return Check(name, "asymptote", last.value, predicted, last.stderr, passed)


def _agrees(measured: Measured, predicted: float) -> bool:
    close = abs(measured.value - predicted) <= STANDARD_ERRORS * measured.stderr
    return bool(close and 0 < measured.stderr < np.inf)

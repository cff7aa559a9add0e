"""The sums over symbols from which every sub-channel estimate follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibration.jit import inner, kernel
from calibration.lanes import prefetch

_SHORT_ROWS = 128
_AHEAD, _LINE = 1024, 16  # values that are fetched before their turn, and at a time


@dataclass(frozen=True)
class Moments:
    """For y = h a + noise: sum |a|^2, sum conj(a) y and sum |y|^2 over `count` symbols."""

    count: int
    energy: np.ndarray
    cross: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, sent: np.ndarray, received: np.ndarray) -> "Moments":
        """Sum arrays of shape (symbols, sub-channels) over the symbols, in double precision."""
        return Spans.of(np.asarray(sent, complex), received, np.array([0, len(sent)])).total(
            slice(None)
        )

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.count + other.count,
            self.energy + other.energy,
            self.cross + other.cross,
            self.power + other.power,
        )

    @cached_property
    def lit(self) -> np.ndarray:
        return self.energy > 0

    @cached_property
    def gain(self) -> np.ndarray:
        """The sufficient statistic and least-squares gain S = sum conj(a) y / E; 0 where unlit."""
        return self.cross / np.where(self.lit, self.energy, 1)

    @cached_property
    def noise(self) -> np.ndarray:
        """The unbiased complex noise variance N0 = sum |y - S a|^2 / (count - 1)."""
        residual = self.power - (self.gain.conj() * self.cross).real
        return np.clip(residual, 0, None) / np.maximum(self.count - self.lit, 1)

    @cached_property
    def gain_variance(self) -> np.ndarray:
        """E|S - h|^2 = N0 / E; infinite where unlit."""
        return np.where(self.lit, self.noise / np.where(self.lit, self.energy, 1), np.inf)


class Spans(NamedTuple):
    """The moments of the symbols from each edge to the next, one row for each span."""

    counts: np.ndarray
    energy: np.ndarray
    cross: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, sent: np.ndarray, received: np.ndarray, edges: np.ndarray) -> "Spans":
        if sent.ndim != 2 or sent.shape != received.shape:
            raise ValueError(
                f"Sent and received symbols need one shape (symbols, sub-channels), "
                f"not {sent.shape} and {received.shape}."
            )
        single = sent.dtype == received.dtype == np.complex64
        kind, part = (np.complex64, np.float32) if single else (np.complex128, np.float64)
        a, y = (np.ascontiguousarray(values, kind).view(part) for values in (sent, received))
        energy, cross, power, is_finite = _sums(a, y, edges)
        if not is_finite:
            raise ValueError("The symbols hold NaN or infinity; leave those symbols out.")
        return cls(edges[1:] - edges[:-1], energy, cross, power)

    def total(self, spans: slice) -> Moments:
        count, energy, cross, power = (np.add.reduce(each[spans]) for each in self)
        return Moments(int(count), energy, cross, power)


@inner
def _products(a: np.ndarray, y: np.ndarray, row: int, k: int) -> tuple[float, float, float, float]:
    ax, ap, yx, yp = a[row, 2 * k], a[row, 2 * k + 1], y[row, 2 * k], y[row, 2 * k + 1]
    return ax * ax + ap * ap, ax * yx + ap * yp, ax * yp - ap * yx, yx * yx + yp * yp


@inner
def _add_rows(a: np.ndarray, y: np.ndarray, first: int, last: int, sums: np.ndarray) -> None:
    """Two rows at a time halve the traffic to `sums`."""
    width = a.shape[1]
    for row in range(first, last - 1, 2):
        for at in range(row * width + _AHEAD, (row + 2) * width + _AHEAD, _LINE):
            prefetch(a, at)
            prefetch(y, at)
        for k in range(sums.shape[1]):
            one, two = _products(a, y, row, k), _products(a, y, row + 1, k)
            sums[0, k] += one[0] + two[0]
            sums[1, k] += one[1] + two[1]
            sums[2, k] += one[2] + two[2]
            sums[3, k] += one[3] + two[3]
    for k in range(sums.shape[1] if (last - first) % 2 else 0):
        for part, value in enumerate(_products(a, y, last - 1, k)):
            sums[part, k] += value


@kernel
def _sums(
    sent: np.ndarray, received: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Real and imaginary parts alternate. A few rows are summed in their own precision."""
    shape = edges.size - 1, sent.shape[1] // 2
    energy, cross, power = np.zeros(shape), np.zeros(shape, np.complex128), np.zeros(shape)
    short = np.zeros((4, shape[1]), sent.dtype)
    aa, real, imag, yy = short[0], short[1], short[2], short[3]
    total = 0.0
    for span in range(shape[0]):
        last = min(edges[span + 1], len(sent))
        for first in range(max(edges[span], 0), last, _SHORT_ROWS):
            _add_rows(sent, received, first, min(first + _SHORT_ROWS, last), short)
            for k in range(shape[1]):
                energy[span, k] += aa[k]
                cross[span, k] += complex(real[k], imag[k])
                power[span, k] += yy[k]
                total += aa[k] + yy[k]
                aa[k] = real[k] = imag[k] = yy[k] = 0
    return energy, cross, power, np.isfinite(total)

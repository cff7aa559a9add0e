"""Bringing a waveform to a faster DAC of few bits."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

_SPAN = 64  # samples that enter each interpolated one
_KAISER_BETA = 9.6
_BLOCK = 2048  # samples of one transform


@functools.lru_cache(maxsize=4)
def _responses(factor: int) -> np.ndarray:
    """Return the transforms over n of h(n - S / 2 + p / factor), with S the span.

    Row p < factor makes the p-th sample after each old one. The shape is (factor, block / 2 + 1).
    """
    lags = np.arange(_SPAN) - _SPAN / 2 + np.arange(factor)[:, None] / factor
    taps = np.sinc(lags) * np.i0(_KAISER_BETA * np.sqrt(1 - (2 * lags / _SPAN) ** 2))
    taps /= taps.sum(axis=1, keepdims=True)
    return np.asarray(fft.rfft(taps, _BLOCK), np.complex64)


def interpolated(period: np.ndarray, factor: int) -> Iterator[np.ndarray]:
    """Yield in pieces y[m] = sum_n x[n mod N] h(m / factor - n), for m < N factor.

    x is `period`, real with shape (N,) and in any unit; h is a sinc under a Kaiser window. Up to
    0.45 of x's rate, the gain is 1 and the images are 0 within 1e-4. Between the samples, y can
    exceed x.

    >>> round(float(next(interpolated(np.array([1, 1, -1, -1]), 2)).max()), 3)
    1.414
    """
    for first in range(0, period.size, _BLOCK - _SPAN):
        block = period[(np.arange(_BLOCK) + first - _SPAN // 2) % period.size].astype(np.float32)
        phases = fft.irfft(fft.rfft(block) * _responses(factor))
        # The first span has wrapped around the block.
        yield phases[:, _SPAN : _SPAN + period.size - first].T.ravel()


def rounded(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the whole numbers c[m] = round(s[m]) - round(s[m - 1]), with s[m] = y[0] + ... + y[m].

    y comes in pieces of shape (any,), in steps of the DAC, and c is y rounded up or down. Each
    error is carried into the next sample, which scales its spectrum by 2 sin(pi f / rate). Plain
    rounding would instead give a weak tone a gain that depends on its size.
    """
    carried = 0.0
    for piece in pieces:
        sums = np.cumsum(piece, dtype=np.float64)
        sums += carried
        whole = np.rint(sums)
        carried = sums[-1] - whole[-1]
        yield np.diff(whole, prepend=0.0)

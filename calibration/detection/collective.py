"""Collective detection of d-dimensional codewords (Theorem 2), for y = h z + noise.

`noise_variance` is E|noise|^2 of one value: the complex N0 if the received values, the gains or
the codewords are complex, and the real variance if all are real. Any units will do, as long as
y and h z share one and the variance has its square.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from calibration.detection import distances
from calibration.jit import has_narrow_vectors

_PRODUCTS_PER_THREAD = 20_000_000  # below this a thread costs more to start than it saves
_MAX_THREADS = 8
_NOT_FINITE = "The received values hold NaN, infinity or an overflow; leave those blocks out."


def detect_codewords(
    received: ArrayLike, gains: ArrayLike, noise_variance: ArrayLike, codebook: ArrayLike
) -> np.ndarray:
    """Return each block's maximum-likelihood index: the n of least sum |y - h z_n|^2 / N0.

    Shapes: (blocks, d), (d,), (d,) and (N, d). `noise_variance` is E|noise|^2 of one value, and
    one number stands for all d. Dimensions of zero gain are ignored, but one gain must not be
    zero. Of codewords that look alike through the gains, the lowest index is returned.

    Single precision only screens: wherever its rounding could matter, the block is decided in
    double precision. The result does not depend on the number of threads.

    >>> detect_codewords([[0.4, -0.1], [-0.2, 0.3]], [0.5, 0.1], [1, 1], [[1, 1], [-1, -1]])
    array([0, 1])
    """
    values, gain, noise, words = _checked(received, gains, noise_variance, codebook)
    if not gain.any():
        raise ValueError("Every gain is zero, so the received values say nothing of the codeword.")
    origin, scale, points = _whitened(gain, noise / noise.min(), words)
    # A power of two brings any units into single precision's range without rounding.
    shift = -np.frexp(np.abs(points).max())[1]
    points, scale = np.ldexp(points, shift), np.ldexp(scale, shift) * points.any(axis=0)
    distinct = _first_occurrences(points)
    points = points[distinct]
    weights, bias = distances.screening_tables(points)
    indices = np.empty(len(values), np.intp)
    blocked = distances.decide_narrow if has_narrow_vectors() else distances.decide

    def decide(part: slice) -> bool:
        return blocked(values[part], origin, scale, points, weights, bias, distinct, indices[part])

    parts = _parts(len(values), points.size)
    if len(parts) == 1:
        finite = decide(parts[0])
    else:
        with ThreadPoolExecutor(len(parts) - 1) as pool:
            others = pool.map(decide, parts[1:])
            finite = all([decide(parts[0]), *others])
    if not finite:
        raise ValueError(_NOT_FINITE)
    return indices


def log_likelihoods(
    received: ArrayLike, gains: ArrayLike, noise_variance: ArrayLike, codebook: ArrayLike
) -> np.ndarray:
    """Return the natural logarithm of the density p(y | z_n), with shape (blocks, N).

    Complex: -sum (|y - h z|^2 / N0 + ln(pi N0)). Real: -sum ((y - h z)^2 / v + ln(2 pi v)) / 2.
    Shapes as for `detect_codewords`.
    """
    values, gain, noise, words = _checked(received, gains, noise_variance, codebook)
    origin, scale, points = _whitened(gain, quadrature_variance(noise, words), words)
    peak = float(np.sum(np.log(scale / np.sqrt(2 * np.pi))))
    result = np.empty((len(values), len(words)))
    distances.log_densities(values, origin, scale, np.ascontiguousarray(points.T), peak, result)
    if not np.isfinite(result).all():
        raise ValueError(_NOT_FINITE)
    return result


def project(
    received: ArrayLike,
    gains: ArrayLike,
    noise_variance: ArrayLike,
    first: ArrayLike,
    second: ArrayLike,
) -> np.ndarray:
    """Return the two-codeword statistic of (113) and (114), positive for `first`: (blocks,).

    After whitening, the midpoint is removed and the rest projected on the unit vector along
    h (first - second). The noise then has variance 1 and the mean is +-D / 2, with
    D = |h (first - second) / sigma|, so D times the statistic is the log-likelihood ratio.
    """
    values, gain, noise, words = _checked(received, gains, noise_variance, pair(second, first))
    origin, scale, points = _whitened(gain, quadrature_variance(noise, words), words)
    distance = float(np.hypot.reduce(points[1], initial=0.0))
    if distance == 0:
        raise ValueError("The two codewords look alike through these gains; no axis parts them.")
    statistic = distances.along(values, origin, scale * (points[1] / distance)) - distance / 2
    if not np.isfinite(statistic).all():
        raise ValueError(_NOT_FINITE)
    return statistic


def checked_link(
    gains: ArrayLike, noise_variance: ArrayLike, codebook: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return gains (d,), noise (d,) and codebook (N, d) in double precision, or refuse them.

    The gains and the codebook come back both complex or both real.
    """
    gain, noise = _numbers(gains, "gains"), _numbers(noise_variance, "noise variance")
    words = checked_codebook(codebook)
    shape = words.shape[1:]
    if gain.shape != shape or noise.shape not in (shape, ()):
        raise ValueError(
            f"Codewords of {shape[0]} dimensions need gains and noise variances of shape {shape}, "
            f"not {gain.shape} and {noise.shape}."
        )
    if not np.isfinite(gain).all():
        raise ValueError("The gains hold NaN or infinity.")
    if np.iscomplexobj(noise) or not (np.isfinite(noise).all() and (noise > 0).all()):
        raise ValueError("Every noise variance must be real, finite and above zero.")
    kind = complex if np.iscomplexobj(gain) or np.iscomplexobj(words) else float
    return gain.astype(kind), np.full(shape, noise, float), words.astype(kind)


def checked_codebook(codebook: ArrayLike) -> np.ndarray:
    """Return a finite codebook (N, d) in double precision, or refuse it."""
    words = _numbers(codebook, "codebook")
    if words.ndim != 2 or words.size == 0:
        raise ValueError(f"A codebook needs shape (N, d), both at least 1, not {words.shape}.")
    if not np.isfinite(words).all():
        raise ValueError("The codebook holds NaN or infinity.")
    return words.astype(complex if np.iscomplexobj(words) else float, order="C")


def pair(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Return two codewords as a codebook of shape (2, d)."""
    one, other = _numbers(first, "codeword"), _numbers(second, "codeword")
    if one.ndim != 1 or one.shape != other.shape:
        raise ValueError(f"Two codewords need one shape (d,), not {one.shape} and {other.shape}.")
    return np.stack([one, other])


def quadrature_variance(noise: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Return sigma^2, the noise of one real number: N0 / 2 if the codewords are complex."""
    return noise / 2 if np.iscomplexobj(words) else noise


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"The {name} must have no masked values; leave those out.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The {name} must have a regular shape, with equal rows.") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"The {name} must be numbers, not {array.dtype}.")
    return array


def _checked(
    received: ArrayLike, gains: ArrayLike, noise_variance: ArrayLike, codebook: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the blocks as rows of real numbers (x and p alternate if complex), and the link."""
    gain, noise, words = checked_link(gains, noise_variance, codebook)
    blocks = _numbers(received, "received values")
    if blocks.shape == (0,):
        blocks = blocks.reshape(0, len(gain))
    if blocks.ndim != 2 or blocks.shape[1] != len(gain):
        raise ValueError(
            f"The received values need shape (blocks, {len(gain)}), not {blocks.shape}."
        )
    single = blocks.dtype in (np.float32, np.complex64)
    real = kind = np.dtype(np.float32 if single else np.float64)
    if np.iscomplexobj(blocks) or np.iscomplexobj(words):
        gain, words = gain.astype(complex), words.astype(complex)
        kind = np.promote_types(real, np.complex64)
    values = np.require(blocks, kind, ["C", "A"]).view(real)
    values.flags.writeable = False  # one compiled kernel then serves read-only input too
    return values, gain, noise, words


def _whitened(
    gain: np.ndarray, variance: np.ndarray, words: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return origin, scale and points, such that (y - origin) * scale = points[n] + white noise.

    The origin is the first codeword's image, so an offset common to the codebook costs no digits.
    """
    scale = np.repeat(1 / np.sqrt(variance), 2 if np.iscomplexobj(words) else 1)
    with np.errstate(over="ignore", invalid="ignore"):
        origin = (gain * words[0]).view(float)
        points = (gain * (words - words[0])).view(float) * scale
    if not (np.isfinite(origin).all() and np.isfinite(points).all()):
        raise ValueError("Gains times codewords overflow; express them in other units.")
    return origin, scale, points


def _first_occurrences(points: np.ndarray) -> np.ndarray:
    """Return the indices of the distinct rows. A duplicate would make every block a close call."""
    first: dict[bytes, int] = {}
    for index, row in enumerate(points + 0.0):  # adding zero turns -0.0 into 0.0
        first.setdefault(row.tobytes(), index)
    return np.array(list(first.values()), np.intp)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _parts(blocks: int, products_per_block: int) -> list[slice]:
    worthwhile = blocks * products_per_block // _PRODUCTS_PER_THREAD
    threads = max(1, min(worthwhile, _cores(), _MAX_THREADS))
    return [slice(blocks * i // threads, blocks * (i + 1) // threads) for i in range(threads)]

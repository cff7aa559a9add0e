"""Error probabilities of collective detection (Theorems 2 and 3).

`noise_variance` is E|noise|^2 of one value: the complex N0 = 2 sigma^2 if the gains or the
codewords are complex, else the real sigma^2. To predict complex measurements of real codewords,
pass complex gains. Under Rayleigh fading every gain is independent, complex Gaussian and known
to the receiver, and `snr` is E|h|^2 / N0: one number, or one for each dimension.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from calibration.detection.collective import (
    checked_codebook,
    checked_link,
    pair,
    quadrature_variance,
)
from calibration.theory.domain import non_negative


def pair_error(
    gains: ArrayLike, noise_variance: ArrayLike, first: ArrayLike, second: ArrayLike
) -> float:
    """Return Q(|h (first - second) / sigma| / 2), the error between two codewords (127).

    All shapes are (d,). It holds for complex values too, where the printed (125) is 3 dB off.

    >>> round(pair_error([1.0], [1.0], [1.0], [-1.0]), 4)
    0.1587
    """
    return union_bound(gains, noise_variance, pair(first, second))


def conditional_error(gains: ArrayLike, noise_variance: float, difference: ArrayLike) -> float:
    """Return Q(|h M| / (2 sigma)), the error of a pair that differs by the matrix M (131).

    The receiver sees the row h M: shapes (d,) and (d, columns), with equal noise in each column.
    A diagonal M gives `pair_error`.
    """
    matrix = checked_codebook(difference)
    if np.ndim(noise_variance):
        raise ValueError("A difference matrix mixes the dimensions, so give one noise variance.")
    gain, _, columns = checked_link(gains, noise_variance, matrix.T)
    image = columns @ gain
    return pair_error(np.ones(len(image)), noise_variance, image, np.zeros(len(image)))


def inversion_pair_error(
    gains: ArrayLike, noise_variance: ArrayLike, first: ArrayLike, second: ArrayLike
) -> float:
    """Return Q(|u|^2 / (2 |u sigma / h|)) with u = first - second: the error of detector (149).

    All shapes are (d,). It is never below `pair_error`.
    """
    gain, noise, words = checked_link(gains, noise_variance, pair(first, second))
    if not gain.all():
        raise ValueError("A zero gain cannot be inverted; leave that dimension out.")
    step = np.abs(words[0] - words[1])
    if not step.any():
        return 0.5
    length = np.linalg.norm(step)
    spread = np.linalg.norm(step / length * np.sqrt(quadrature_variance(noise, words)) / gain)
    return float(special.ndtr(-length / (2 * spread)))


def union_bound(gains: ArrayLike, noise_variance: ArrayLike, codebook: ArrayLike) -> float:
    """Return (127) summed over rivals and averaged over codewords, or 1 if that is less.

    It bounds the maximum-likelihood error of equally likely codewords for known gains, and is
    exact for N = 2. Shapes: (d,), (d,) and (N, d).
    """
    gain, noise, words = checked_link(gains, noise_variance, codebook)
    weight = np.abs(gain) / np.sqrt(quadrature_variance(noise, words))
    total = 0.0
    for index in range(1, len(words)):
        distance = np.linalg.norm((words[:index] - words[index]) * weight, axis=1)
        total += special.ndtr(-distance / 2).sum()
    return min(float(2 * total / len(words)), 1.0)


def difference_eigenvalues(difference: ArrayLike) -> np.ndarray:
    """Return the lambda^2 of (133), the eigenvalues of M M', with shape (d,).

    M is (d, columns) and need not be Hermitian. A vector z_A - z_B stands for the diagonal M.
    """
    if np.ndim(difference) == 1:
        return np.abs(checked_codebook(np.atleast_2d(difference))[0]) ** 2
    matrix = checked_codebook(difference)
    singular = np.linalg.svd(matrix, compute_uv=False)
    singular[singular < singular[0] * max(matrix.shape) * np.finfo(float).eps] = 0
    return np.pad(singular**2, (0, len(matrix) - len(singular)))


def rayleigh_pair_error(snr: ArrayLike, eigenvalues: ArrayLike) -> float:
    """Return one pair's exact error under Rayleigh fading, for the lambda^2 of shape (d,).

    It is 1/pi times the integral over (0, pi/2) of prod 1 / (1 + snr lambda^2 / (4 sin^2 t)).
    """
    strength = _strength(snr, eigenvalues)
    share = strength / (1 + strength)

    # With the bound (135) taken out, the integrand is at most 1 however small the result is.
    # Substituting cot t = e^u gives its features one width, wherever the SNR puts them.
    def integrand(u: float) -> float:
        return np.exp(-np.log1p(share * np.exp(2 * u)).sum()) / (2 * np.cosh(u))

    area = integrate.quad(integrand, -45, 45, points=range(-10, 40, 5), epsabs=0, epsrel=1e-11)[0]
    return float(np.exp(np.log(area / np.pi) - np.log1p(strength).sum()))


def rayleigh_pair_bound(snr: ArrayLike, eigenvalues: ArrayLike) -> float:
    """Return prod 1 / (1 + snr lambda^2 / 4), which bounds one pair's error (135).

    With one user's SNR and r_k eigenvalues it is (155).
    """
    return float(np.exp(-np.log1p(_strength(snr, eigenvalues)).sum()))


def rayleigh_pair_asymptote(snr: ArrayLike, eigenvalues: ArrayLike) -> float:
    """Return prod 4 / (snr lambda^2), the high-SNR form (136) of the bound (135).

    Dimensions in which the pair does not differ add no diversity and are left out. It always
    lies above the bound, and at low SNR above 1.
    """
    strength = _strength(snr, eigenvalues)
    with np.errstate(over="ignore"):
        return float(np.exp(-np.log(strength[strength > 0]).sum()))


def rayleigh_union_bound(snr: ArrayLike, codebook: ArrayLike) -> float:
    """Return (135) or (155) summed over rivals and averaged over codewords, or 1 if that is less.

    The codebook is (N, d), and the measurements are complex.
    """
    words = checked_codebook(codebook)
    amplitude = np.sqrt(_strength(snr, np.ones(words.shape[1])))
    total = 0.0
    for index in range(1, len(words)):
        strength = np.abs(amplitude * (words[:index] - words[index])) ** 2
        total += np.exp(-np.log1p(strength).sum(axis=1)).sum()
    return min(float(2 * total / len(words)), 1.0)


def _strength(snr: ArrayLike, eigenvalues: ArrayLike) -> np.ndarray:
    ratio, squares = non_negative(snr, "SNR"), non_negative(eigenvalues, "eigenvalues")
    if squares.ndim != 1 or ratio.shape not in ((), squares.shape):
        raise ValueError(
            f"Give one SNR, or one for each of d dimensions, not shape {ratio.shape} "
            f"for {squares.shape}."
        )
    return ratio * squares / 4

"""Reverse reconciliation in eight dimensions, by the product of octonions.

Bob publishes m = u conj(y) / sqrt(8) for eight values y and eight secret signs u. Its norm is |y|,
and its direction is the rotation that takes y / |y| to u / sqrt(8). Arrays have shape (groups, 8),
and the bit 0 stands for the sign +1.
"""

import numpy as np

DIMENSION = 8
_CONJUGATE = np.array([1] + [-1] * 7, np.float32)
_BATCH = 4096  # groups, which stay in the cache


def _doubled(signs: np.ndarray) -> np.ndarray:
    """Return s in e_i e_j = s[i, j] e_(i xor j), for (a, b)(c, d) = (a c - d* b, d a + b c*)."""
    conjugate = _CONJUGATE[: len(signs)]
    return np.block([[signs, signs.T], [signs * conjugate, -signs.T * conjugate]])


_SIGNS = _doubled(_doubled(_doubled(np.ones((1, 1), np.float32))))
_PARTNERS = np.arange(DIMENSION)[:, None] ^ np.arange(DIMENSION)
_PARTNER_SIGNS = np.take_along_axis(_SIGNS, _PARTNERS, axis=1)[..., None]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.empty(left.shape, np.float32)
    for first in range(0, len(out), _BATCH):
        a, b = (
            np.ascontiguousarray(v[first : first + _BATCH].T, np.float32) for v in (left, right)
        )
        out[first : first + _BATCH] = np.einsum("in,ikn->kn", a, b[_PARTNERS] * _PARTNER_SIGNS).T
    return out


def _unit(bits: np.ndarray) -> np.ndarray:
    return (1 - 2 * bits.astype(np.float32)) * np.float32(DIMENSION**-0.5)


def publish(y: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return m, which says nothing of the bits if y is isotropic."""
    return product(_unit(bits), y * _CONJUGATE)


def likelihoods(published: np.ndarray, x: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """Return ln P(0) / P(1) = 2 sqrt(snr (1 + snr) / 8) m x for each bit.

    x and y have unit variance, and `snr` is each group's, per real value, shape (groups,).
    """
    weight = 2 * np.sqrt(snr * (1 + snr) / DIMENSION)
    return product(published, x) * weight.astype(np.float32)[:, None]


def recover(published: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return y = conj(m) u / sqrt(8), once the bits are known."""
    return product(published * _CONJUGATE, _unit(bits))

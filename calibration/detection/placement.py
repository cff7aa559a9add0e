"""Where codewords lie on the sub-channels. Alice and Bob both work from this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft


def gaussian_codebook(count: int, dimension: int, seed: int, real: bool) -> np.ndarray:
    """Return `count` Gaussian codewords, shape (count, dimension), normalised."""
    parts = np.random.default_rng(seed).standard_normal((2, count, dimension))
    return normalised(parts[0] if real else parts[0] + 1j * parts[1])


def normalised(codebook: np.ndarray) -> np.ndarray:
    """Scale a codebook to a mean square of 1 per quadrature."""
    quadratures = 2 if np.iscomplexobj(codebook) else 1
    codebook = codebook / np.abs(codebook).max()
    return codebook * np.sqrt(quadratures / np.mean(np.abs(codebook) ** 2))


@dataclass(frozen=True)
class Group:
    """d sub-channels on which each symbol holds one codeword of each of `users`.

    Real codewords travel in pairs, one in the real and one in the imaginary part.
    """

    subchannels: np.ndarray
    users: tuple[int, ...]
    codebooks: tuple[np.ndarray, ...]

    @property
    def is_real(self) -> bool:
        return not any(map(np.iscomplexobj, self.codebooks))

    @property
    def spreading(self) -> np.ndarray:
        """The unitary matrix from the users' dimensions to the sub-channels, shape (d, d)."""
        identity = np.eye(self.subchannels.size)
        if len(self.users) == 1:
            return identity
        return (fft.idct if self.is_real else fft.ifft)(identity, axis=0, norm="ortho")

    @property
    def scramble(self) -> np.ndarray:
        """A chirp, so that a codebook's mean does not add up to a pulse."""
        return np.exp(1j * np.pi * (np.sqrt(5) - 1) / 2 * self.subchannels**2)

    def blocks(self, symbols: int) -> int:
        return 2 * symbols if self.is_real else symbols

    def spread(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the blocks that carry each user's codewords, shape (blocks, d)."""
        words = [book[index] for book, index in zip(self.codebooks, indices, strict=True)]
        return np.hstack(words) @ self.spreading.T

    def to_symbols(self, blocks: np.ndarray) -> np.ndarray:
        paired = blocks[0::2] + 1j * blocks[1::2] if self.is_real else blocks
        return paired * self.scramble

    def to_blocks(self, symbols: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Invert `to_symbols` for all sub-channels' symbols, turning each by its gain's phase."""
        turn = np.exp(-1j * np.angle(gains[self.subchannels] * self.scramble))
        turned = symbols[:, self.subchannels] * turn
        if not self.is_real:
            return turned
        return np.stack([turned.real, turned.imag], axis=1).reshape(-1, self.subchannels.size)


def place(
    bands: Sequence[np.ndarray], codebooks: Sequence[np.ndarray], shared: bool
) -> list[Group]:
    """Cut each user's sub-channels into groups that span the band, so that fades average out.

    With `shared`, a group takes r_k sub-channels from each band and mixes all users over them.
    Sub-channels that are left over stay dark, and a user with too few gets no group.
    """
    counts = [band.size // book.shape[1] for band, book in zip(bands, codebooks, strict=True)]
    if shared:
        counts = [min(counts)] * len(counts)
    combs = [
        band[: count * book.shape[1]].reshape(book.shape[1], count).T
        for band, book, count in zip(bands, codebooks, counts, strict=True)
    ]
    if shared:
        users = tuple(range(len(bands)))
        return [Group(row, users, tuple(codebooks)) for row in np.hstack(combs)]
    return [Group(row, (k,), (codebooks[k],)) for k, comb in enumerate(combs) for row in comb]

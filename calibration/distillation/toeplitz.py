"""The Toeplitz hash: out[i] = sum_j seed[i + n - 1 - j] bits[j] mod 2, for n bits.

A seed of n + length - 1 uniform bits makes it two-universal. Inputs are read a stretch at a time,
so the memory does not grow with n.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

# Gives bits[first : first + count] as uint8, with zeros outside.
Reader = Callable[[int, int], np.ndarray]

_BLOCK = 2**20
_HELD = 12  # blocks of the output that one pass over the input serves
_FEW = 512  # outputs, up to which sums of integers are faster
_MOST_ROUNDING = 0.05


def toeplitz_hash(
    bits: Reader,
    count: int,
    seed: Reader,
    length: int,
    progress: Callable[[float], None] = lambda _: None,
    block: int = _BLOCK,
) -> Iterator[np.ndarray]:
    """Yield the `length` bits of the hash of `count` bits, in consecutive parts."""
    if length <= min(_FEW, block):
        yield _by_integers(bits, count, seed, length, progress, 8 * block)
        return
    block = min(block, fft.next_fast_len(length, real=True))
    inputs, outputs = -(-count // block), -(-length // block)
    passes = -(-outputs // _HELD)

    def seed_spectrum(lag: int) -> np.ndarray:
        """Output block a meets input block b through the seed's stretch number a - b."""
        return fft.rfft(seed(count - 1 + (lag - 1) * block, 2 * block).astype(float))

    for turn, own in enumerate(np.array_split(np.arange(outputs), passes)):
        sums, term = np.zeros((own.size, block + 1), complex), np.empty(block + 1, complex)
        seeds = deque(map(seed_spectrum, own[1:].tolist()), maxlen=own.size)
        for index in range(inputs):
            seeds.appendleft(seed_spectrum(int(own[0]) - index))
            part = bits(index * block, min(block, count - index * block))
            spectrum = fft.rfft(part.astype(float), 2 * block)
            for total, stretch in zip(sums, seeds, strict=True):
                total += np.multiply(stretch, spectrum, out=term)
            progress((turn + (index + 1) / inputs) / passes)
        for number, total in zip(own.tolist(), sums, strict=True):
            yield _parities(fft.irfft(total)[block:][: length - number * block])


def _parities(sums: np.ndarray) -> np.ndarray:
    whole = np.rint(sums)
    if not np.abs(sums - whole).max() < _MOST_ROUNDING:
        raise ArithmeticError("The hash's FFT has rounded too far to be exact.")
    return (whole.astype(np.int64) & 1).astype(np.uint8)


def _by_integers(
    bits: Reader,
    count: int,
    seed: Reader,
    length: int,
    progress: Callable[[float], None],
    block: int,
) -> np.ndarray:
    out = np.zeros(length, np.uint8)
    for first in range(0, count, block):
        size = min(block, count - first)
        backwards = np.packbits(bits(first, size)[::-1])
        stretch = seed(count - first - size, 8 * backwards.size + length)
        shifted = [np.packbits(stretch[shift:]) for shift in range(min(8, length))]
        for row in range(length):
            common = shifted[row % 8][row // 8 :][: backwards.size] & backwards
            out[row] ^= int(np.bitwise_xor.reduce(common)).bit_count() & 1
        progress((first + size) / count)
    return out

"""Reading a chunk past HDF5's own checksum and conversions, which are slow and hold up other threads."""

import math

import h5py
import numpy as np

from calibration.jit import kernel

_MODULUS = 65535
_WORDS = 256  # whose weighted sum still fits 32 bits


@kernel
def _sums(words: np.ndarray) -> tuple[int, int]:
    """Return Fletcher's sum of the words, and his sum of those sums modulo 65535."""
    first = second = 0
    for start in range(0, words.size, _WORDS):
        block = words[start : start + _WORDS]
        plain, weighted, size = np.uint32(0), np.uint32(0), np.uint32(block.size)
        for index in range(block.size):
            plain = np.uint32(plain + block[index])
            weighted = np.uint32(weighted + np.uint32(size - index) * block[index])
        second = (second + block.size * first + int(weighted)) % _MODULUS
        first += int(plain)
    return first, second


def read_chunk(dataset: h5py.Dataset, number: int) -> tuple[np.ndarray, bool]:
    """Return `dataset[number]`, which is one chunk, and whether it is all zeros.

    Raise `ValueError` if it fails its checksum.
    """
    shape = dataset.shape[1:]
    stored = np.empty(math.prod(shape) * dataset.dtype.itemsize + 4, np.uint8)
    skipped, found = dataset.id.read_direct_chunk((number, *(0,) * len(shape)), out=stored)
    first, second = _sums(stored[:-4].view("<u2"))
    # HDF5 reads the words big-endian, which multiplies both sums by 256.
    low, high = stored[-4:].view("<u2").tolist()
    if (
        skipped
        or len(found) != stored.size
        or (256 * first - low) % _MODULUS
        or (256 * second - high) % _MODULUS
    ):
        raise ValueError("checksum")
    return stored[:-4].view(dataset.dtype).reshape(shape)[()], not first

"""Reading and writing chunks past HDF5's own checksum, which is slow and holds up other threads."""

import math

import h5py
import numpy as np

from calibration.jit import kernel

_LARGE_BYTES = 2**16  # from here on, our own checksum saves time in writing
_MODULUS = 65535
_WORDS, _ROWS = 256, 256  # a table of words whose weighted sums still fit 32 bits


@kernel
def _sums(words: np.ndarray) -> tuple[int, int]:
    """Return Fletcher's sum of the words, and his sum of those sums modulo 65535."""
    first = second = 0
    plain, weighted = np.empty(_WORDS, np.uint32), np.empty(_WORDS, np.uint32)
    whole = words.size - words.size % (2 * _WORDS)
    for start in range(0, whole, _ROWS * _WORDS):
        stop = min(start + _ROWS * _WORDS, whole)
        for column in range(_WORDS):
            plain[column] = weighted[column] = 0
        # Each column keeps Fletcher's sums of its own, which takes no multiplication.
        for at in range(start, stop, 2 * _WORDS):
            one, two = words[at : at + _WORDS], words[at + _WORDS : at + 2 * _WORDS]
            for column in range(one.size):
                upper = np.uint32(plain[column] + one[column])
                lower = np.uint32(upper + two[column])
                plain[column] = lower
                weighted[column] += np.uint32(upper + lower)
        second += (stop - start) * (first % _MODULUS)
        for column in range(_WORDS):
            second += _WORDS * int(weighted[column]) - column * int(plain[column])
            first += int(plain[column])
        second %= _MODULUS
    for index in range(whole, words.size):
        first += int(words[index])
        second += first
    return first, second % _MODULUS


class Chunks:
    """A dataset whose rows are its chunks. h5py is slow to tell a shape, so that is kept here."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._id, self._shape, self._dtype = dataset.id, dataset.shape[1:], dataset.dtype
        self.row_bytes = math.prod(self._shape) * self._dtype.itemsize

    def read(self, number: int) -> tuple[np.ndarray, bool]:
        """Return `dataset[number]`, and whether it is all zeros.

        Raise `ValueError` if it fails its checksum.
        """
        stored = np.empty(self.row_bytes + 4, np.uint8)
        skipped, found = self._id.read_direct_chunk((number, *(0,) * len(self._shape)), out=stored)
        expected = checksum(stored[:-4]).tobytes()
        if skipped or len(found) != stored.size or expected != stored[-4:].tobytes():
            raise ValueError("checksum")
        return stored[:-4].view(self._dtype).reshape(self._shape)[()], not any(expected)


def read_chunk(dataset: h5py.Dataset, number: int) -> tuple[np.ndarray, bool]:
    return Chunks(dataset).read(number)


def checksum(data: np.ndarray) -> np.ndarray:
    """Return the four bytes that HDF5's Fletcher filter appends to an even number of bytes."""
    first, second = _sums(data.view("<u2"))
    # HDF5 reads the words big-endian, and keeps a sum of zero for a chunk of zeros.
    sums = [(256 * value - 1) % 65535 + 1 if first else 0 for value in (first, second)]
    return np.array(sums, "<u2").view(np.uint8)


def write_chunk(dataset: h5py.Dataset, number: int, values: np.ndarray) -> None:
    """Set `dataset[number]`, which is one chunk."""
    if values.nbytes < _LARGE_BYTES or values.shape != dataset.shape[1:]:
        dataset[number] = values
        return
    stored = np.empty(values.size * dataset.dtype.itemsize + 4, np.uint8)
    stored[:-4].view(dataset.dtype).reshape(values.shape)[:] = values
    stored[-4:] = checksum(stored[:-4])
    dataset.id.write_direct_chunk((number, *(0,) * values.ndim), stored)

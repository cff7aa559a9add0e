"""A long string of bits, in bounded memory."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from calibration.distillation.toeplitz import toeplitz_hash

_MEMORY_BYTES = 2**24
PIECE_BYTES = 2**21


class BitStore:
    """Past 16 MiB it moves to a file without a name, which only its owner can read."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
        self._lock = threading.Lock()
        self.size = 0  # in bits

    def close(self) -> None:
        self._file.close()

    def write(self, data: bytes, first_bit: int | None = None) -> None:
        """Write whole bytes, at the end unless told otherwise."""
        with self._lock:
            self._file.seek((self.size if first_bit is None else first_bit) // 8)
            self._file.write(data)
            self.size = max(self.size, 8 * self._file.tell())

    def read_bytes(self, first: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(first)
            return self._file.read(count)

    def read(self, first: int, count: int) -> np.ndarray:
        """Return `count` bits from `first` on, with zeros outside the string."""
        out, low, high = np.zeros(count, np.uint8), max(first, 0), min(first + count, self.size)
        if low < high:
            data = np.frombuffer(self.read_bytes(low // 8, -(-high // 8) - low // 8), np.uint8)
            out[low - first : high - first] = np.unpackbits(data)[low % 8 :][: high - low]
        return out

    def pieces(self, first_byte: int = 0) -> Iterator[bytes]:
        for first in range(first_byte, self.size // 8, PIECE_BYTES):
            yield self.read_bytes(first, PIECE_BYTES)

    def check(self, seed: "BitStore", length: int) -> np.ndarray:
        """Return a short Toeplitz hash."""
        return np.concatenate(list(toeplitz_hash(self.read, self.size, seed.read, length)))

    def hashed(
        self, seed: "BitStore", length: int, into: "BitStore", progress: Callable[[float], None]
    ) -> None:
        """Append the Toeplitz hash, whose `length` is a multiple of 8, to another store."""
        left = np.zeros(0, np.uint8)
        for part in toeplitz_hash(self.read, self.size, seed.read, length, progress):
            whole, left = np.split(np.r_[left, part], [(left.size + part.size) // 8 * 8])
            into.write(np.packbits(whole).tobytes())


def seed_bytes(count: int, length: int) -> int:
    """Return the size of the seed that hashes `count` bits to `length`."""
    return -(-(count + length - 1) // 8)

"""Samples within a deflated stream, which is never unpacked as a whole."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from procedures.formats.scope_files.recording import FormatError, Strided

_PIECE, _READ, _MARKS = 2**20, 2**14, 32
# Noise shrinks about tenfold at best, even if 8-bit codes are saved as doubles.
_FREE_BYTES, _MAX_RATIO = 2**28, 100


def check_inflation(path: Path, size: int) -> None:
    """Refuse a file whose contents are `size` bytes or more once unpacked, if that is too much."""
    if size > max(_FREE_BYTES, _MAX_RATIO * path.stat().st_size):
        raise FormatError(
            f"it would inflate past the limit, which is {_FREE_BYTES >> 20} MiB or {_MAX_RATIO} "
            "times its own size, whichever is more; save it uncompressed"
        )


class Inflated:
    """A deflated stream in a file. One pass checks it, and notes where reading can resume.

    A few marks spread over the stream, and a few where it was last read, keep reading in order
    linear in time and bounded in memory. `before` counts the bytes of the file's earlier streams.
    """

    def __init__(
        self, path: Path, start: int, stop: int, before: int = 0, is_raw: bool = False
    ) -> None:
        self._path, self._stop, self.size, self.crc = path, stop, 0, 0
        self._marks: dict[int, tuple[int, Any]] = {}
        self._recent: dict[int, tuple[int, Any]] = {}
        stream, spacing = zlib.decompressobj(-15 if is_raw else 15), 1
        while not stream.eof:
            if self.size // _PIECE % spacing == 0:
                self._marks[self.size // _PIECE] = start, stream.copy()
            if len(self._marks) > _MARKS:
                spacing *= 2
                self._marks = {n: mark for n, mark in self._marks.items() if n % spacing == 0}
            piece, start = self._inflate(start, stream, _PIECE)
            self.size, self.crc = self.size + len(piece), zlib.crc32(piece, self.crc)
            check_inflation(path, before + self.size)

    def _inflate(self, position: int, stream: Any, count: int) -> tuple[bytearray, int]:
        piece = bytearray()
        with self._path.open("rb") as file:
            while len(piece) < count and not stream.eof:
                file.seek(position)
                packed = file.read(min(_READ, self._stop - position))
                plain = stream.decompress(packed, count - len(piece))
                if not (packed or plain or stream.eof):
                    raise FormatError("a compressed variable is cut short; save it again")
                piece += plain
                position += len(packed) - len(stream.unconsumed_tail)
        return piece, position

    def read(self, offset: int, count: int) -> bytes:
        stop = offset + count
        if stop > self.size:
            raise FormatError("a compressed variable is shorter than it declares; save it again")
        marks, parts = self._marks | self._recent, []
        first = max(n for n in marks if n * _PIECE <= offset)
        position, stream = marks[first][0], marks[first][1].copy()
        for start in range(first * _PIECE, stop, _PIECE):
            self._recent.pop(start // _PIECE, None)
            self._recent[start // _PIECE] = position, stream.copy()
            if len(self._recent) > _MARKS:
                del self._recent[next(iter(self._recent))]
            piece, position = self._inflate(position, stream, min(_PIECE, stop - start))
            parts.append(piece[max(offset - start, 0) :])
        return b"".join(parts)


class Packed(Strided):
    """What `Mapped` is to a file, for a compressed variable."""

    def __init__(
        self, source: Inflated, offset: int, dtype: np.dtype, count: int, stride: int
    ) -> None:
        super().__init__(offset, dtype, count, stride)
        self._source = source

    def _fetch(self, offset: int, size: int) -> bytes:
        return self._source.read(offset, size)

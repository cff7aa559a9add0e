"""Samples within a zlib stream, which is never unpacked as a whole."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from procedures.formats.scope_files.recording import FormatError

_PIECE, _READ = 2**22, 2**14


class Inflated:
    """A zlib stream in a file. One pass checks it, and notes where reading can resume."""

    def __init__(self, path: Path, start: int, stop: int) -> None:
        self._path, self._stop, self.size = path, stop, 0
        self._marks: list[tuple[int, Any]] = []
        stream = zlib.decompressobj()
        while not stream.eof:
            self._marks.append((start, stream.copy()))
            piece, start = self._inflate(start, stream, _PIECE)
            self.size += len(piece)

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
        if offset + count > self.size:
            raise FormatError("a compressed variable is shorter than it declares; save it again")
        if not count:
            return b""
        (position, stream), skip = self._marks[offset // _PIECE], offset % _PIECE
        return bytes(memoryview(self._inflate(position, stream.copy(), skip + count)[0])[skip:])


class Packed:
    """What `Mapped` is to a file, for a compressed variable."""

    def __init__(
        self, source: Inflated, offset: int, dtype: np.dtype, count: int, stride: int
    ) -> None:
        self._source, self._offset, self._dtype = source, offset, dtype
        self._count, self._stride = count, stride

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(self._count)
        count = max(stop - start, 0)
        size = count and (count - 1) * self._stride + self._dtype.itemsize
        data = self._source.read(self._offset + start * self._stride, size) if count else b""
        values: np.ndarray = np.ndarray(count, self._dtype, data, strides=self._stride)
        return values.astype(self._dtype.newbyteorder("="))

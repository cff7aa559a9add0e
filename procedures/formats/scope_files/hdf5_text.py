"""Text of variable length in HDF5, which is how h5py saves a `str`.

It lies in a heap without a checksum. The library loops for ever on a damaged heap, and allocates
whatever length a reference declares, so both are checked before it sees them.
"""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from procedures.formats.scope_files.recording import FormatError, read_bytes

_MAX_TEXT_BYTES, _MAX_BLOCK_BYTES = 2**20, 2**26
_ATTRIBUTE, _CONTINUATION, _VARIABLE_LENGTH = 0x0C, 0x10, 9
_MAX_BLOCKS = 4096
_REFERENCE_BYTES = 16


def _damaged() -> FormatError:
    return FormatError("its texts or attributes are damaged; save or copy it again")


def _padded(size: int) -> int:
    return size + -size % 8


def _check_heap(path: Path, start: int) -> None:
    (size,) = struct.unpack("<Q", read_bytes(path, start + 8, 8))
    if size > _MAX_BLOCK_BYTES:
        raise _damaged()
    heap, position = read_bytes(path, start, size), 16
    while position + 16 <= size:
        index, length = struct.unpack_from("<H6xQ", heap, position)
        step = 16 + _padded(length) if index else length  # object 0 is the free space
        position += step
        if step < 16 or position > size:
            raise _damaged()


class Guarded(io.FileIO):
    """A file for the library to read, which checks each heap as it is fetched."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._path = path

    def readinto(self, buffer: Any, /) -> int:
        start = self.tell()
        if len(buffer) > _MAX_BLOCK_BYTES:
            raise _damaged()
        count = super().readinto(buffer) or 0
        if bytes(memoryview(buffer)[:5]) == b"GCOL\1":
            _check_heap(self._path, start)
        return count


def _messages(path: Path, base: int, address: int) -> Iterator[tuple[int, bytes]]:
    """Yield those of an object's header in version 1. Later versions have a checksum."""
    version, size = struct.unpack("<B7xI", read_bytes(path, base + address, 12))
    blocks = [(address + 16, size)] if version == 1 else []
    for start, size in blocks:
        if len(blocks) > _MAX_BLOCKS or size > _MAX_BLOCK_BYTES:
            raise _damaged()
        block, position = read_bytes(path, base + start, size), 0
        while position + 8 <= size:
            kind, length = struct.unpack_from("<2H", block, position)
            body, position = block[position + 8 : position + 8 + length], position + 8 + length
            if kind == _CONTINUATION:
                blocks.append(struct.unpack_from("<2Q", body))
            yield kind, body


def check_attributes(path: Path, base: int, address: int) -> None:
    """Check the texts among the attributes of the object at `address`, counted from `base`."""
    for kind, body in _messages(path, base, address):
        if kind != _ATTRIBUTE:
            continue
        version, *sizes = struct.unpack_from("<Bx3H", body)
        name, datatype, space = map(_padded, sizes) if version == 1 else sizes
        start = 8 + (version == 3) + name
        if body[start] & 15 == _VARIABLE_LENGTH and body[start + 1] & 15 == 1:
            (letter,) = struct.unpack_from("<I", body, start + 12)
            if letter != 1:
                raise _damaged()
            references = body[start + datatype + space :]
            for at in range(0, max(len(references) - _REFERENCE_BYTES, 0) + 1, _REFERENCE_BYTES):
                check_reference(references[at : at + 4])


def check_reference(reference: bytes) -> None:
    if int.from_bytes(reference[:4], "little") > _MAX_TEXT_BYTES:
        raise _damaged()

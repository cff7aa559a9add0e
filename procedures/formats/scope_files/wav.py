"""WAV and its long form, RF64. It has no scale to volts, so integers stay codes."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Mapped,
    Recording,
    Samples,
    cut_short,
    read_bytes,
    text_of,
)

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {(_INTEGER, 1): "u1", (_INTEGER, 2): "<i2", (_INTEGER, 3): "", (_INTEGER, 4): "<i4"}
_TYPES |= {(_INTEGER, 8): "<i8", (_FLOAT, 4): "<f4", (_FLOAT, 8): "<f8"}
_GUID = bytes.fromhex("000000001000800000aa00389b71")  # follows the type of an extensible file
_OPEN = 0xFFFFFFFF  # a size that RF64 states elsewhere, or that a stream's writer did not know
_MAX_CHUNKS = 4096


def matches(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


class _Triples:
    """Integers of 24 bits, for which NumPy has no type."""

    def __init__(self, path: Path, offset: int, count: int, stride: int) -> None:
        # The byte before each sample, which always exists, fills the word and is shifted out.
        self._words = Mapped(path, offset - 1, "<i4", count, stride, may_overlap=True)

    def __len__(self) -> int:
        return len(self._words)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        return self._words[span] >> 8


def _chunks(path: Path, notes: list[str]) -> Iterator[tuple[bytes, int, int]]:
    """Yield the name, start and size of each chunk."""
    total, position, data_size = path.stat().st_size, 12, None
    mark, size = struct.unpack("<4sI", read_bytes(path, 0, 8))
    if mark != b"RIFF":
        name, size, data_size = struct.unpack("<4s4x2Q", read_bytes(path, 12, 24))
        if name != b"ds64":
            raise FormatError("it is RF64 and lacks the chunk of sizes; save it again")
    # Some writers count the first eight bytes, or a last byte of padding that they leave out.
    end = total if size in (_OPEN, total, total - 7) else size + 8
    if end > total:
        raise cut_short(path, end)
    for _ in range(_MAX_CHUNKS):
        if position + 8 > end:
            break
        name, size = struct.unpack("<4sI", read_bytes(path, position, 8))
        if name == b"data" and size == _OPEN:
            size = end - position - 8 if data_size is None else data_size
            if data_size is None:
                notes.append("The file does not state its length; it was read to its end.")
        if not all(32 <= letter < 127 for letter in name):
            raise FormatError(f"its chunk at byte {position} is damaged; save or copy it again")
        if position + 8 + size > total:
            raise cut_short(path, position + 8 + size)
        yield name, position + 8, size
        position += 8 + size
        # Python's own writer does not pad a chunk of odd size.
        position += size % 2 and position < total and read_bytes(path, position, 1) == b"\0"
    if position < total and read_bytes(path, position, min(3, total - position)) not in (
        b"ID3",
        b"TAG",
    ):
        raise FormatError(
            f"its header accounts for {position} of its {total} bytes, as when a recording is "
            "broken off; save it again"
        )


def read(path: Path) -> Recording:
    notes: list[str] = []
    chunks = list(_chunks(path, notes))
    formats, data = ([c[1:] for c in chunks if c[0] == name] for name in (b"fmt ", b"data"))
    if len(formats) != 1 or len(data) != 1 or formats[0][1] < 16:
        raise FormatError("it needs one chunk 'fmt ' and one chunk 'data'; save it again")
    fields, (start, size) = read_bytes(path, formats[0][0], min(formats[0][1], 40)), data[0]
    kind, count, rate_hz, byte_rate, row, bits = struct.unpack_from("<2H2I2H", fields)
    if kind == _EXTENSIBLE and fields[26:] == _GUID:
        (kind,) = struct.unpack_from("<H", fields, 24)
    width = -(-bits // 8)
    if (kind, width) not in _TYPES:
        raise FormatError(
            f"its samples are compressed or unusual (type {kind}, {bits} bits); save them as PCM "
            "or floats"
        )
    # At a digitiser's rate, the bytes per second overflow their field.
    is_timed = rate_hz and (byte_rate == rate_hz * row or rate_hz * row > _OPEN)
    if not (0 < count <= MAX_CHANNELS and row == count * width and is_timed) or size % row:
        raise FormatError(
            f"its header contradicts itself: {count} channels of {bits} bits at {rate_hz} Sa/s, "
            f"with {byte_rate} bytes a second and {size} in all; save it again"
        )

    def samples(offset: int) -> Samples:
        if dtype := _TYPES[kind, width]:
            return Mapped(path, offset, dtype, size // row, row)
        return _Triples(path, offset, size // row, row)

    notes.append("WAV states no scale to volts, so the values are as stored.")
    if width == 1:
        notes.append("Its codes are unsigned: 128 stands for zero.")
    others = [name for name, _, _ in chunks if name not in (b"fmt ", b"data", b"ds64", b"fact")]
    if others:
        notes.append(f"Passed over as no samples: the chunks {', '.join(map(text_of, others))}.")
    if b"auxi" in others and count == 2:
        notes.append("A software radio wrote it, so its channels are likely I and Q of one signal.")
    channels = [Channel(str(c + 1), [samples(start + c * width)]) for c in range(count)]
    return Recording("wav", 1 / rate_hz, channels, tuple(notes))

"""LeCroy's .trc: one channel, perhaps as a sequence of segments."""

import struct
from pathlib import Path

from procedures.formats.scope_files.recording import (
    Channel,
    FormatError,
    Recording,
    mapped_segments,
    not_a_trace,
    read_bytes,
    text_of,
    unrounded,
)

_MARK = b"WAVEDESC\0"
_MAX_PREFIX = 512
_DESCRIPTOR_BYTES = 346
_NOT_TRACES = {
    2: "a histogram",
    3: "a graph",
    4: "filter coefficients",
    5: "complex values",
    6: "an envelope",
    9: "peak-detect pairs",
}


def matches(head: bytes) -> bool:
    return _MARK in head[:_MAX_PREFIX]


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        start = file.read(_MAX_PREFIX).index(_MARK)
    header = read_bytes(path, start, _DESCRIPTOR_BYTES)
    if (template := text_of(header[16:32])) != "LECROY_2_3":
        raise FormatError(f"its template is {template!r} and not LECROY_2_3; save it as CSV")
    order = "<" if header[34] else ">"
    (is_word,) = struct.unpack_from(order + "h", header, 32)
    *blocks, size, second_size = struct.unpack_from(order + "8I", header, 36)
    points, _, first, last, _, sparsing, _, segments = struct.unpack_from(order + "8i", header, 116)
    gain, offset = struct.unpack_from(order + "2f", header, 156)
    (interval_s,) = struct.unpack_from(order + "f", header, 176)
    (kind,) = struct.unpack_from(order + "h", header, 316)
    (source,) = struct.unpack_from(order + "h", header, 344)
    if kind in _NOT_TRACES or second_size:
        raise not_a_trace(_NOT_TRACES.get(kind, "pairs of values"))
    if text_of(header[244:292]).lower() not in ("s", ""):
        raise not_a_trace(f"values against {text_of(header[244:292])}")
    if sparsing > 1:
        raise FormatError(f"it keeps one sample in {sparsing}; save it without sparsing")
    width, segments = 1 + is_word, segments or 1
    if (
        is_word not in (0, 1)
        or points * width != size
        or points % segments
        or blocks[0] < len(header)
    ):
        raise FormatError(
            f"its header is damaged: it declares {points} samples in {segments} segments and {size} bytes"
        )
    start, count, dtype = start + sum(blocks), points // segments, f"{order}i{width}"
    traces = mapped_segments(path, start, dtype, count, segments, count * width)
    if segments == 1 and 0 <= first < last < points:  # the rest is padding
        traces = mapped_segments(path, start + first * width, dtype, last + 1 - first, 1, 0)
    name = f"C{source + 1}" if 0 <= source < 8 else "1"
    channel = Channel(name, traces, gain, -offset, text_of(header[196:244]))
    return Recording("lecroy-trc", unrounded(interval_s), [channel])

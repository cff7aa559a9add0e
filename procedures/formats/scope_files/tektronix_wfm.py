"""Tektronix's .wfm: one channel, perhaps as FastFrame segments."""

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
)

_ORDERS = {b"\x0f\x0f": "<", b"\xf0\xf0": ">"}
# By version, where the vertical axis, the time axis and the offsets into a frame are described.
_LAYOUTS = {b"001": (166, 478, 800), b"002": (168, 480, 802), b"003": (168, 488, 818)}
_TYPES = dict(enumerate(("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")))
_NOT_TRACES = {3: "a picture", 5: "a waveform database", 6: "logic data"}
_MAX_TRAILER_BYTES = 2**20


def matches(head: bytes) -> bool:
    return head[:2] in _ORDERS and head[2:7] == b":WFM#"


def read(path: Path) -> Recording:
    mark = read_bytes(path, 0, 10)
    order, version = _ORDERS[mark[:2]], mark[7:]
    if version not in _LAYOUTS:
        raise FormatError(f"its version, {text_of(version)}, is unknown; save it as .isf or CSV")
    vertical, horizontal, curve = _LAYOUTS[version]
    header = read_bytes(path, 0, curve + 20)
    width, start = struct.unpack_from(order + "Bi", header, 15)
    frames = struct.unpack_from(order + "I", header, 72)[0] + 1
    (content,) = struct.unpack_from(order + "i", header, 122)
    scale, offset, _, unit = struct.unpack_from(order + "2dI20s", header, vertical)
    kind, storage = struct.unpack_from(order + "2i", header, vertical + 72)
    interval_s, _, _, axis = struct.unpack_from(order + "2dI20s", header, horizontal)
    _, first, stop, _, step = struct.unpack_from(order + "5I", header, curve)
    with path.open("rb") as file:
        file.seek(min(max(start + frames * step, 0), path.stat().st_size))
        # Only the names in the trailer tell I and Q from a plain trace, or from peak-detect pairs.
        if b"IQ_" in file.read(_MAX_TRAILER_BYTES).partition(b"tekmeta!")[2]:
            raise not_a_trace("IQ pairs")
    if content in _NOT_TRACES:
        raise not_a_trace(_NOT_TRACES[content])
    if storage:
        raise not_a_trace("peak-detect or envelope pairs" if storage == 1 else "a histogram")
    if text_of(axis).lower() not in ("s", ""):
        raise not_a_trace(f"values against {text_of(axis)}")
    if frames > 1 and version != b"001" and any(header[154:156]):
        raise FormatError("one of its frames sums up the others; switch the summary frame off")
    if kind not in _TYPES or int(_TYPES[kind][1]) != width:
        raise FormatError(f"it declares samples of type {kind} and {width} bytes")
    if start < len(header) or (stop - first) % width or (frames > 1 and stop > step):
        raise FormatError("its header is damaged: the samples do not fit their frame")
    count = (stop - first) // width
    traces = mapped_segments(path, start + first, order + _TYPES[kind], count, frames, step)
    channel = Channel("1", traces, scale, offset, text_of(unit))
    return Recording("tektronix-wfm", interval_s, [channel])

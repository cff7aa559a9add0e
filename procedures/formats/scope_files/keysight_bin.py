"""The .bin of Keysight and Rigol: a chain of waveforms, each a segment of one channel."""

import re
import struct
from collections import Counter
from pathlib import Path

from procedures.formats.scope_files.recording import (
    MAX_SEGMENTS,
    Channel,
    FormatError,
    Mapped,
    Recording,
    cut_short,
    not_a_trace,
    read_bytes,
    text_of,
    unrounded,
)

NOT_TRACES = {2: "peak-detect pairs", 4: "a histogram", 5: "a histogram"}
LOGIC = 6
_WAVEFORM = struct.Struct("<4I16xd8x2i56x16s8xI")
_UNITS = {1: "V", 4: "A", 5: "dB", 6: "Hz"}
_VOLTS, _MAXIMA, _MINIMA = 1, 2, 3
_HERTZ = 6


def matches(head: bytes) -> bool:
    return bool(re.match(rb"(AG|RG)\d\d", head)) and 0 in head[:16]


def read(path: Path) -> Recording:
    mark, size = read_bytes(path, 0, 4), path.stat().st_size
    wide = "Q" if mark == b"RG03" else "I"
    opening, buffer = struct.Struct(f"<4x{wide}I"), struct.Struct(f"<I2H{wide}")
    _, waveforms = opening.unpack(read_bytes(path, 0, opening.size))  # Rigol's own size is wrong
    if waveforms > MAX_SEGMENTS:
        raise FormatError(f"it declares {waveforms} waveforms; the limit is {MAX_SEGMENTS}")
    traces: dict[tuple[str, str], list[Mapped]] = {}
    unnamed: Counter[int] = Counter()
    logic: dict[str, None] = {}
    position, intervals = opening.size, set()
    for _ in range(waveforms):
        fields = _WAVEFORM.unpack(read_bytes(path, position, _WAVEFORM.size))
        length, content, buffers, points, interval_s, axis, unit, label, segment = fields
        if content in NOT_TRACES or axis == _HERTZ:
            raise not_a_trace(NOT_TRACES.get(content, "a spectrum"))
        if length < _WAVEFORM.size or buffers > 16:
            raise FormatError(f"its waveform header at byte {position} is damaged")
        position += length
        for _ in range(buffers):
            length, kind, width, count = buffer.unpack(read_bytes(path, position, buffer.size))
            start, position = position + length, position + length + count
            if position > size:
                raise cut_short(path, position)
            if kind in (_MAXIMA, _MINIMA):
                raise not_a_trace("peak-detect pairs")
            if LOGIC in (kind, content):
                logic[text_of(label) or "a waveform without a name"] = None
                continue
            if kind != _VOLTS or width != 4 or count != 4 * points or length < buffer.size:
                raise FormatError(
                    f"its header contradicts its data: {points} samples of type {kind} and "
                    f"{width} bytes, in {count} bytes; save it as CSV"
                )
            unnamed[segment] += 1
            key = (text_of(label) or str(unnamed[segment]), _UNITS.get(unit, ""))
            traces.setdefault(key, []).append(Mapped(path, start, "<f4", points))
            intervals.add(interval_s)
    if size - position >= buffer.size:
        raise FormatError(
            f"its header accounts for {position} of its {size} bytes and cannot be trusted; save it as CSV"
        )
    if not traces:
        raise not_a_trace("logic data or nothing")
    if len(intervals) > 1 or len({len(segments) for segments in traces.values()}) > 1:
        raise FormatError("its waveforms differ in time base; save each channel by itself")
    channels = [Channel(name, segments, unit=unit) for (name, unit), segments in traces.items()]
    vendor = "keysight" if mark.startswith(b"AG") else "rigol"
    notes = (f"Passed over as logic lines: {', '.join(logic)}.",) if logic else ()
    return Recording(f"{vendor}-bin", unrounded(intervals.pop()), channels, notes)

"""Text exports of any make, read by their shape and their words."""

import csv
import re
from pathlib import Path

import numpy as np

from procedures.formats.scope_files import text_axis, text_channels
from procedures.formats.scope_files.recording import (
    MAX_SEGMENTS,
    FormatError,
    Recording,
    not_a_trace,
)
from procedures.formats.scope_files.text_header import Header
from procedures.formats.scope_files.text_kinds import FallingRecording
from procedures.formats.scope_files.text_labels import Unit
from procedures.formats.scope_files.text_layout import Layout, find_layout
from procedures.formats.scope_files.text_rows import Rows

_SPECTRUM = "it holds a spectrum; save the trace against time"
_HEXADECIMAL = re.compile(r"0x[\da-f]+|[\da-f]+h|0b[01]+", re.IGNORECASE)


def read(path: Path) -> Recording:
    try:
        layout = find_layout(path)
        header = Header(layout)
        # Before the rows, whose faults would hide the true cause.
        _check_axis(header, layout)
        rows = Rows(path, layout)
        notes = [*layout.notes, *rows.notes, *_on_words(layout)]
        notes += [f"Column {name!r} is empty and was left out." for name in header.unfilled]
    except (csv.Error, UnicodeError) as error:
        raise FormatError(f"it is not a table of text ({error}); save it as CSV") from error
    with np.errstate(all="ignore"):
        roles = text_axis.roles(header.columns, rows, max(layout.words, default=0) > 0)
        if "channel" not in roles:
            if any(map(_HEXADECIMAL.fullmatch, layout.first_words().values())):
                raise not_a_trace(text_channels.CONTENT["logic"])
            raise FormatError("it has a time or an index, but no column of samples; save a channel")
        if rows.count < 2:
            raise FormatError("it holds only one whole row; save one sample per row, and all rows")
        axes = [c for role in ("time", "index") for c, own in enumerate(roles) if own == role]
        if rows.gap and not axes:
            raise FormatError(
                f"line {rows.gap} holds no sample, and no time column shows whether one is "
                "missing; fill or remove that line"
            )
        falling = [c for c in axes if text_axis.falls(rows, c)]
        for c in falling:
            rows.negate(c)
        length = _segment_length(header, rows, roles, axes, notes)
        channels = text_channels.channels(header, rows, roles, length, notes)
        interval_s = _interval_s(header, rows, roles, length, notes)
    has_levels = any(channel.unit.lower().startswith("db") for channel in channels)
    # Hertz step by far more than any scope's seconds.
    has_span = header.is_marked("spectrum") and (interval_s or 0) > 1
    _check_levels(header, roles, bool(axes))
    is_guessed = axes and not (header.columns[axes[0]].role or header.interval())
    if is_guessed and (has_levels or has_span):
        raise FormatError(f"{_SPECTRUM}, or name its first column 'Time (s)' if it is one")
    notes += [
        f"Column {c + 1} steps evenly and was taken as {text_axis.WORDS[roles[c]]}. If it is a "
        "channel, name it CH1 or give it a unit."
        for c in axes
        if not header.columns[c].role and not (roles[c] == "time" and header.interval())
    ]
    if is_falling := bool(axes) and axes[0] in falling:
        notes.append(f"Its {roles[axes[0]]} runs backwards, so its rows may be in reverse order.")
    return (FallingRecording if is_falling else Recording)(
        "csv", interval_s, channels, tuple(notes)
    )


def _check_levels(header: Header, roles: list[str], has_axis: bool) -> None:
    if any(column.role == "time" for column in header.columns):
        return
    levels = [x for x, role in zip(header.columns, roles, strict=True) if role == "channel"]
    if any(x.is_density for x in levels) or (has_axis and all(x.is_spectral for x in levels)):
        raise FormatError(f"{_SPECTRUM}, or name its first column 'Time (s)' if it is one")


def _check_axis(header: Header, layout: Layout) -> None:
    unit = header.time_unit()
    is_timed = any(column.role == "time" for column in header.columns)
    # A name alone does not make an axis: "freq_error" may be a channel.
    in_hertz = any(
        column.is_frequency and ((column.unit and column.unit.base == "Hz") or layout.is_steady(c))
        for c, column in enumerate(header.columns[: 1 if is_timed else None])
    )
    if in_hertz or (unit and unit.base == "Hz"):
        raise FormatError(_SPECTRUM)


def _on_words(layout: Layout) -> list[str]:
    return [
        f"Column {c + 1} holds {'logic levels' if _HEXADECIMAL.fullmatch(cell) else 'text'}, such "
        f"as {cell[:30]!r}, and was left out."
        for c, cell in layout.first_words().items()
    ]


def _is_rounded(header: Header, rows: Rows, column: int, length: int) -> bool:
    """Tell whether a time column is the stated interval's, but for its last digit."""
    stated, unit = header.interval(), header.columns[column].unit
    if not stated or (unit and unit.base != "s"):
        return False
    step = stated.value / (unit.scale if unit else 1)
    starts = range(0, rows.count, length)
    return all(text_axis.follows(rows, column, at, at + length, step) for at in starts)


def _segment_length(
    header: Header, rows: Rows, roles: list[str], axes: list[int], notes: list[str]
) -> int:
    declared, segments = header.count("length"), header.count("segments")
    count, length = int(segments.value) if segments else 1, rows.count
    if segments and count > 1:
        if rows.count % count or count > MAX_SEGMENTS:
            raise FormatError(
                f"line {segments.line} declares {count} segments, which its {rows.count} rows do "
                "not fill; save or copy it again"
            )
        length = rows.count // count
    elif axes and not _is_rounded(header, rows, axes[0], length):
        length = text_axis.segment_length(rows, axes[0])
        if length < rows.count:
            notes.append(
                f"Its {roles[axes[0]]} jumps after every {length} rows, so it was taken as "
                f"{rows.count // length} segments."
            )
    if declared:
        in_all = rows.count <= declared.value <= rows.count + rows.incomplete
        if not (in_all or declared.value == length):
            raise FormatError(
                f"line {declared.line} declares {declared.value * count:.0f} samples, and it holds "
                f"{rows.count}; save or copy it again, or mend that line if you cut it on purpose"
            )
    return length


def _interval_s(
    header: Header, rows: Rows, roles: list[str], length: int, notes: list[str]
) -> float | None:
    stated, found = header.interval(), list[float]()
    for c, role in enumerate(roles):
        if role == "channel" or length < 2:
            continue
        if stated and role == "time" and _is_rounded(header, rows, c, length):
            found.append(stated.value)
            continue
        step, error = text_axis.even_step(rows, c, length, stated is not None)
        if role == "index":
            if stated and step != 1 and "time" not in roles:
                raise FormatError(
                    f"its index steps by {step:g}, so the interval in line {stated.line} may not "
                    "be that of its rows; export every sample"
                )
            continue
        own = header.columns[c].unit
        # A setting's unit may be the screen's, so a stated interval overrules it.
        unit = own or (None if stated else header.time_unit())
        if unit and unit.base != "s":
            raise FormatError(f"its time is in {unit.base[:30]!r}; write s, ms, us or ns")
        is_seconds = header.is_marked("seconds") or abs(step) < 1e-8  # in ms, over 100 GS/s
        if not (unit or stated or found or is_seconds):
            notes.append(
                "Its times state no unit and were taken as seconds. If they are not, head their "
                "column with one, as in 'Time (ns)'."
            )
        scale = (unit or Unit("s")).scale
        step, error = step * scale, error * scale
        found.append(text_axis.reconcile(step, error, stated, own is not None) if stated else step)
        if abs(found[-1] - found[0]) > 2 * error:
            raise FormatError("its time columns step differently; save each channel alone")
    if found:
        return float(f"{found[0]:.13g}")  # further digits come from the subtraction
    return stated.value if stated else None

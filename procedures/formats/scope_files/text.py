"""Text exports of any make, read by their shape and their words."""

import csv
from pathlib import Path

import numpy as np

from procedures.formats.scope_files import text_axis
from procedures.formats.scope_files.recording import MAX_SEGMENTS, Channel, FormatError, Recording
from procedures.formats.scope_files.text_header import Header
from procedures.formats.scope_files.text_labels import Unit, parse_unit
from procedures.formats.scope_files.text_layout import find_layout
from procedures.formats.scope_files.text_rows import ColumnSamples, Rows


def read(path: Path) -> Recording:
    try:
        layout = find_layout(path)
        header = Header(layout)
        rows = Rows(path, layout)
    except (csv.Error, UnicodeError) as error:
        raise FormatError(f"it is not a table of text ({error}); save it as CSV") from error
    units = (header.columns[0].unit, header.time_unit())
    if any(unit and unit.base == "Hz" for unit in units):
        raise FormatError("it holds a spectrum; save the trace against time")
    with np.errstate(all="ignore"):
        roles = text_axis.roles(header.columns, rows)
        if "channel" not in roles:
            raise FormatError("it has a time or an index, but no column of samples; save a channel")
        axes = [c for role in ("time", "index") for c, own in enumerate(roles) if own == role]
        if rows.gap and not axes:
            raise FormatError(
                f"line {rows.gap} holds no sample, and no time column shows whether one is "
                "missing; fill or remove that line"
            )
        length = _segment_length(header, rows, axes)
        interval_s = _interval_s(header, rows, roles, length)
    return Recording("csv", interval_s, _channels(header, rows, roles, length))


def _segment_length(header: Header, rows: Rows, axes: list[int]) -> int:
    declared, segments = header.count("length"), header.count("segments")
    count = int(segments.value) if segments else 1
    if segments and count > 1:
        if rows.count % count or count > MAX_SEGMENTS:
            raise FormatError(
                f"line {segments.line} declares {count} segments, which its {rows.count} rows do "
                "not fill; save or copy it again"
            )
        length = rows.count // count
    else:
        length = text_axis.segment_length(rows, axes[0]) if axes else rows.count
    if declared:
        in_all = rows.count <= declared.value <= rows.count + rows.incomplete
        if not (in_all or declared.value == length):
            raise FormatError(
                f"line {declared.line} declares {declared.value * count:.0f} samples, and it holds "
                f"{rows.count}; save or copy it again, or mend that line if you cut it on purpose"
            )
    return length


def _interval_s(header: Header, rows: Rows, roles: list[str], length: int) -> float | None:
    stated, found = header.interval(), list[float]()
    for c, role in enumerate(roles):
        if role == "channel" or length < 2:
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
        if own and own.base != "s":
            raise FormatError(f"its time is in {own.base[:30]!r}; write s, ms, us or ns")
        # A setting's unit may be the screen's, so a stated interval overrules it.
        unit = own or (None if stated else header.time_unit()) or Unit("s")
        step, error = step * unit.scale, error * unit.scale
        found.append(text_axis.reconcile(step, error, stated, own is not None) if stated else step)
        if abs(found[-1] - found[0]) > 2 * error:
            raise FormatError("its time columns step differently; save each channel alone")
    if found:
        return float(f"{found[0]:.13g}")  # further digits come from the subtraction
    return stated.value if stated else None


def _channels(header: Header, rows: Rows, roles: list[str], length: int) -> list[Channel]:
    chosen = [c for c, role in enumerate(roles) if role == "channel"]
    names, units = (header.per_channel(kind, len(chosen)) for kind in ("names", "units"))
    channels: list[Channel] = []
    for n, c in enumerate(chosen):
        column = header.columns[c]
        unit = column.unit or parse_unit(units[n]) or Unit(units[n] or "V")
        # GW Instek's fast format holds screen codes, under a header that speaks of volts.
        if header.announces_codes() and "time" not in roles and not (rows.block(0, 99) % 1).any():
            unit = Unit("code")
        name = column.name or names[n] or f"CH{n + 1}"
        if any(name == other.name for other in channels):
            name = f"{name} {n + 1}"
        segments = [ColumnSamples(rows, c, at, length) for at in range(0, rows.count, length)]
        channels.append(Channel(name, segments, unit.scale, unit=unit.base))
    return channels

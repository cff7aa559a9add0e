"""LabVIEW measurement files (.lvm): one or several blocks of rows, each perhaps with a header."""

import csv
import itertools
import math
import re
from pathlib import Path

import numpy as np

from procedures.formats.files import encoding_of
from procedures.formats.scope_files import text_axis
from procedures.formats.scope_files.dialects.labview_blocks import Block, Table
from procedures.formats.scope_files.recording import Channel, FormatError, Recording, not_a_trace
from procedures.formats.scope_files.text_channels import CONTENT, doubts, meaning, with_pairs
from procedures.formats.scope_files.text_labels import Column, parse_label, parse_unit, stated_unit
from procedures.formats.scope_files.text_layout import is_steady
from procedures.formats.scope_files.text_lines import is_number
from procedures.formats.scope_files.text_store import ColumnSamples, Contents

_SIGNATURE = re.compile(r'^\W{0,4}LabVIEW Measurement[\s",;|]*?$', re.IGNORECASE | re.MULTILINE)
_SPECTRUM = "it holds a spectrum; save the trace against time"
_PROBE_ROWS = 200
_JOIN_STEPS = 0.35
_SURE_INTERVAL = 1e-4


def matches(head: bytes) -> bool:
    return bool(_SIGNATURE.search(head.decode(encoding_of(head), "replace").replace("\r", "\n")))


def _cell(table: Table, cells: list[str], column: int) -> str:
    """Return a channel's setting. Beside a time column of its own, it may stand in either."""
    own = "".join(cells[column : column + 1])
    is_shared = column > 1 and _is_time(table, column - 1)
    return own or ("".join(cells[column - 1 : column]) if is_shared else "")


def _setting(table: Table, key: str, column: int) -> str:
    return _cell(table, table.header.get(key, []), column)


def _is_time(table: Table, column: int) -> bool:
    return table.names[column].lower() == "x_value"


def _value(text: str, key: str) -> float:
    """Return NaN for a setting that is absent."""
    if text and not (is_number(text) and abs(float(text.replace(",", "."))) < 1e30):
        raise FormatError(f"its {key} is {text[:30]!r}, which is not a number; mend it")
    return float(text.replace(",", ".") or "nan")


def _declared(table: Table, block: Block, column: int) -> float:
    return _value(_cell(table, block.samples, column), "Samples")


def _columns(table: Table, contents: list[Contents], notes: list[str]) -> list[int]:
    """Return the columns that hold an analogue sample in every row."""
    columns = [c for c in range(len(table.names)) if not _is_time(table, c)]
    kept, others, first = [], set(), table.blocks[0]
    longest = max((_declared(table, first, c) for c in columns), default=0)
    for c in columns:
        name, kind = table.names[c], meaning(table.names[c], contents[c], table.names)
        if contents[c].missing == table.rows.count:
            notes.append(f"Channel {name!r} is empty or all NaN, and was left out.")
        elif c in table.empty and _declared(table, first, c) < longest:
            notes.append(f"Channel {name!r} has fewer samples than the others, and was left out.")
        elif c in table.empty:
            raise FormatError(
                f"line {table.empty[c][0]} lacks a sample of {name!r}; save or copy it again"
            )
        elif kind != "analogue":
            others.add(CONTENT[kind])
            notes.append(f"Channel {name!r} holds {CONTENT[kind]}, and was left out.")
        else:
            kept.append(c)
    if not kept and others:
        raise not_a_trace(" and ".join(sorted(others)))
    if not kept:
        raise FormatError("all its channels are empty or NaN; save it again")
    return kept


def _label(table: Table, column: int) -> Column:
    own, unit = parse_label(table.names[column]), _setting(table, "y_unit_label", column)
    return Column(own.name, stated_unit(unit)) if unit else own


def _own_axes(table: Table, columns: list[int], notes: list[str]) -> list[int]:
    """Return the times and indices that were saved as if they were channels."""
    head, labels = table.rows.block(0, _PROBE_ROWS), {c: _label(table, c) for c in columns}
    steady = [c for c in columns if is_steady(head[:, c].tolist())]
    # A channel's unit may be LabVIEW's default, so the name counts by itself too.
    named = {c: parse_label(table.names[c]) for c in columns}
    hertz = [c for c in columns if labels[c].is_frequency or named[c].is_frequency]
    axes = [c for c in steady if {labels[c].role, named[c].role} & {"time", "index"}]
    levels = [labels[c] for c in columns if c not in hertz and c not in axes]
    is_swept = not axes and any(c in steady for c in hertz)
    if (
        is_swept
        or any(x.is_density for x in levels)
        or (hertz and any(x.is_spectral for x in levels))
    ):
        raise FormatError(_SPECTRUM)
    if len(axes) == len(columns):
        raise FormatError("it has a time or an index, but no column of samples; save a channel")
    notes += [f"Column {table.names[c]!r} is a time or an index, and no channel." for c in axes]
    return axes


def _own_interval_s(table: Table, axes: list[int], length: int, notes: list[str]) -> float | None:
    """Return the step of a time that was saved as a channel."""
    for c in axes:
        label = _label(table, c)
        if length > 1 and "time" in (label.role, parse_label(table.names[c]).role):
            units = (label.unit, parse_label(table.names[c]).unit)
            unit = next((x for x in units if x and x.base == "s"), None)
            notes.append(
                f"The sample interval is that of column {table.names[c]!r}"
                + ("." if unit else ", which was taken as seconds.")
            )
            return text_axis.even_step(table.rows, c, length, False)[0] * (
                unit.scale if unit else 1
            )
    return None


def _time_scale(table: Table, column: int) -> float:
    """Return the seconds in one unit of the axis."""
    dimension, label = (_setting(table, key, column) for key in ("x_dimension", "x_unit_label"))
    unit = parse_unit(label)
    if dimension.lower() == "frequency" or (unit and unit.base == "Hz"):
        raise FormatError(_SPECTRUM)
    if unit and unit.base == "s":
        return unit.scale
    if dimension.lower() not in ("", "time") or not (unit or _is_plain(label)):
        raise not_a_trace(f"values against {(label or dimension)[:30]!r}")
    return 1.0


def _is_plain(label: str) -> bool:
    return not label or ((axis := parse_label(label)).role == "time" and not axis.unit)


def _check_lengths(table: Table, column: int, notes: list[str]) -> None:
    """`Samples` counts one block, and more may follow under the same header."""
    is_ragged = False
    for block in table.blocks:
        declared, held = _declared(table, block, column), block.stop - block.start
        if held < declared:
            raise FormatError(
                f"the header above line {block.line} declares {declared:.0f} samples, and {held} "
                "follow; save or copy it again, or mend Samples if you cut it on purpose"
            )
        if declared > 0 and held % declared and not is_ragged:
            is_ragged = True
            notes.append(
                f"The {held} rows below line {block.line} are no whole number of blocks of "
                f"{declared:.0f}, so rows may be missing."
            )


def _step(table: Table, columns: list[int]) -> tuple[float, float]:
    """Return Delta_X, and half the worth of its last digit if it has fixed decimals."""
    texts = [_setting(table, "delta_x", c) for c in columns]
    steps = np.nan_to_num([_value(text, "Delta_X") for text in texts])
    if np.ptp(steps) > 1e-6 * steps[0] or steps[0] < 0:
        raise FormatError(
            f"its channels have no common sample interval (Delta_X is {', '.join(texts)[:80]}); "
            "save each channel alone"
        )
    decimals = re.fullmatch(r"\d+[.,](\d{1,30})", texts[0])
    return float(steps[0]), 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0


def _joined(table: Table, column: int, step: float, doubt: float) -> tuple[list[int], float]:
    """Return the rows at which unbroken traces start, and the step that X0 shows."""
    blocks = [block for block in table.blocks if block.stop > block.start]
    starts = [0]
    for before, block in itertools.pairwise(blocks):
        x0, x1 = (_value(_cell(table, each.x0, column), "X0") for each in (before, block))
        count = before.stop - before.start
        error = abs(x1 - x0 - count * step)
        if step and error <= max(_JOIN_STEPS * step, count * doubt):
            if doubt and error > _SURE_INTERVAL * count * step:
                step = (x1 - x0) / count
            doubt = 0.0  # the blocks that follow must keep this pace
        else:
            starts.append(block.start)
    return starts, step


def _measured(
    table: Table, column: int, edges: list[int], step: float, doubt: float
) -> float | None:
    """Return the step that a time column shows in all traces, within the doubt of Delta_X."""
    rows, spans = table.rows, list(itertools.pairwise(edges))
    start, stop = max(spans, key=lambda span: span[1] - span[0])
    first, last = (rows.block(at, at + 1)[0, column] for at in (start, stop - 1))
    own = float(last - first) / max(stop - start - 1, 1)
    if step and all(text_axis.follows(rows, column, *span, step) for span in spans):
        return step
    if len({b - a for a, b in spans}) > 1:
        # Traces of several lengths: each must keep the longest one's pace.
        ends = ((b - a - 1, rows.block(a, a + 1), rows.block(b - 1, b)) for a, b in spans)
        if any(not abs((y - x)[0, column] - n * own) <= _JOIN_STEPS * own for n, x, y in ends):
            raise FormatError("its blocks' times step differently; save each in a file of its own")
    elif stop - start > 1:
        if not step and not (rows.block(start, start + 8)[:, column] > first).sum() > 3:
            return None  # too few digits
        own, error = text_axis.even_step(rows, column, stop - start, bool(step))
        doubt += error
    # LabVIEW writes a Delta_X of 1 for samples that came without their timing.
    if step not in (0, 1) and not abs(own - step) <= doubt + 1e-6 * step:
        raise FormatError(
            f"its Delta_X is {step:g}, and its times step by {own:g}; remove whichever is wrong"
        )
    return own or None


def _timing(table: Table, columns: list[int], notes: list[str]) -> tuple[list[int], float]:
    """Return the edges of the unbroken traces, and their step, which is 0 if unknown."""
    rows = table.rows
    stated, doubt = _step(table, columns)
    starts, step = _joined(table, columns[0], stated, doubt)
    axes = {max(c for c in range(column) if _is_time(table, c)) for column in columns}
    times = sorted(c for c in axes if table.empty.get(c, (0, 0))[1] < rows.count)
    for c in times:
        if c in table.empty:
            raise FormatError(f"line {table.empty[c][0]} lacks its time; save or copy it again")
    if table.gap and not times:
        raise FormatError(f"line {table.gap} holds no sample; fill or remove that line")
    is_one = times and step and len(starts) == 1
    if is_one and not text_axis.follows(rows, times[0], 0, rows.count, step):
        starts = list(range(0, rows.count, text_axis.segment_length(rows, times[0])))
    edges = [*starts, rows.count]
    if len(starts) > 1:
        notes.append(
            f"Its times do not show that each block continues the one before, so it was taken as "
            f"{len(starts)} segments."
        )
    found = [_measured(table, c, edges, step, doubt) or 0.0 for c in times]
    if found and np.ptp(found) > 1e-3 * found[0]:
        raise FormatError("its time columns step differently; save each channel alone")
    step = found[0] if found else step
    if not step:
        notes.append("Its Delta_X is 0 or absent, so import needs --sample-rate.")
    elif step == 1:
        notes.append("Its Delta_X is 1 s, which LabVIEW also writes if it does not know the rate.")
    elif not found and step == stated and doubt > _SURE_INTERVAL * step:
        notes.append(f"Its Delta_X has few digits, and may be off by {doubt / step:.2%}.")
    return edges, step


def read(path: Path) -> Recording:
    try:
        table = Table(path)
    except (csv.Error, UnicodeError) as error:
        raise FormatError(f"it is not a table of text ({error}); save it again") from error
    notes, contents = table.notes, table.rows.contents()
    columns = _columns(table, contents, notes)
    axes = _own_axes(table, columns, notes)
    columns = [c for c in columns if c not in axes]
    scales = {_time_scale(table, c) for c in columns}
    if len(scales) > 1:
        raise FormatError("its channels' times have different units; save each channel alone")
    _check_lengths(table, columns[0], notes)
    with np.errstate(all="ignore"):
        on_timing: list[str] = []
        edges, step = _timing(table, columns, on_timing)
        if step in (0, 1) and (own := _own_interval_s(table, axes, table.rows.count, notes)):
            edges, step, scales = [0, table.rows.count], own, {1.0}
        else:
            notes += on_timing
    found: dict[int, Channel] = {}
    for n, c in enumerate(columns, 1):
        name, label = table.names[c] or f"CH{n}", _setting(table, "y_unit_label", c)
        unit = stated_unit(label) if label else parse_label(name).unit or stated_unit("")
        if any(name == other.name for other in found.values()):
            name = f"{name} {n}"
        traces = [ColumnSamples(table.rows, c, a, b - a) for a, b in itertools.pairwise(edges)]
        found[c] = Channel(name, traces, unit.scale, unit=unit.base)
        notes += doubts(found[c], contents[c])
    channels = with_pairs(found, contents, notes)
    interval_s = float(f"{step * scales.pop():.13g}") if step and math.isfinite(step) else None
    return Recording("labview-lvm", interval_s, channels, tuple(notes))

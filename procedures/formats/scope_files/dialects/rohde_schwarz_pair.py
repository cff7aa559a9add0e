"""Rohde & Schwarz oscilloscopes: settings in NAME.csv, and bare numbers in NAME.Wfm.csv."""

import csv
import dataclasses
import re
from pathlib import Path

import numpy as np

from procedures.formats.files import encoding_of, input_size, read_text
from procedures.formats.scope_files import text, text_axis
from procedures.formats.scope_files.recording import (
    MAX_SEGMENTS,
    Channel,
    FormatError,
    Recording,
    beside,
)
from procedures.formats.scope_files.rohde_schwarz import Settings, partner
from procedures.formats.scope_files.text_channels import doubts
from procedures.formats.scope_files.text_labels import stated_unit
from procedures.formats.scope_files.text_layout import find_layout
from procedures.formats.scope_files.text_rows import Rows
from procedures.formats.scope_files.text_store import ColumnSamples

_PAYLOAD = ".Wfm.csv"
_MAX_SETTINGS_BYTES = 2**20
_HEAD_BYTES = 4096
_PROBE_ROWS = 4096
_SETTING = re.compile(
    r"ReferenceCurveAttributes:|Signal(Hardware)?(RecordLength|Resolution):[^:\n]*:", re.IGNORECASE
)
_KEYS = re.compile(
    r"(MultiChannel)?(Export|ExportState|InterleavedTraceCount|Source|ViewUnit|BaseUnit|TraceType"
    r"|SourceType|Vertical(Scale|Offset|Position|DivisionCount)|NofQuantisationLevels|SignalFormat"
    r"|Signal(Hardware)?RecordLength|SignalResolution|LeadingSettlingSamples|NumberOfAcquisitions)"
)


def matches(head: bytes) -> bool:
    return bool(_SETTING.search(head.decode(encoding_of(head), "replace")))


def owns(path: Path) -> bool:
    """Bare numbers have no signature, so here the name must tell."""
    return path.name.lower().endswith(_PAYLOAD.lower())


def _settings(path: Path) -> Settings:
    properties: dict[str, dict[str, str]] = {}
    for line in read_text(path, _MAX_SETTINGS_BYTES).split("\n"):
        # Each line ends in a colon, so what follows the last is no value, or one cut short.
        cells = [cell.strip(' \t"').replace(",", ".") for cell in line.split(":")[:-1]]
        if len(cells) > 2 and cells[0].endswith("Attributes"):
            del cells[0]
        if len(cells) > 1 and _KEYS.fullmatch(cells[0]):
            slots = {f"I_{n}": value for n, value in enumerate(cells[2:])}
            properties.setdefault(cells[0], {"Value": cells[1]} | slots)
    return Settings(properties)


def _number(settings: Settings, name: str, default: int | None = None) -> float:
    value = settings.get(name, default=None if default is None else str(default))
    if not re.fullmatch(r"\+?\d{1,20}(\.\d*)?([eE][+-]?\d{1,3})?", value) or float(value) > 1e12:
        raise FormatError(f"its setting {name} is {value[:30]!r}; export it again")
    return float(value)


def _spans(settings: Settings, rows: int, payload: Path) -> tuple[int, int, int]:
    """Return the rows of each acquisition, how many come before its record, and the record's."""
    segments = int(_number(settings, "NumberOfAcquisitions", 1))
    count = int(_number(settings, "SignalRecordLength"))
    stored = int(_number(settings, "SignalHardwareRecordLength", count))
    settling = int(_number(settings, "LeadingSettlingSamples", 0))
    if count and segments <= MAX_SEGMENTS:
        if rows == segments * count:
            return count, 0, count
        if rows == segments * stored and settling + count <= stored:
            return stored, settling, count
    raise FormatError(
        f"its settings ask for {segments} x {count} samples, and {payload.name} holds {rows} rows; "
        "copy both files of one export"
    )


def _check_times(rows: Rows, column: int, length: int, interval_s: float) -> None:
    starts = range(0, rows.count, length)
    if not all(text_axis.follows(rows, column, at, at + length, interval_s) for at in starts):
        step, error = text_axis.even_step(rows, column, length, is_stated=True)
        if abs(step - interval_s) > max(error, 1e-5 * step):
            raise FormatError(
                f"its settings give a sample interval of {interval_s:g} s, and its times step by "
                f"{step:g} s; copy both files of one export"
            )


def _alone(payload: Path, name: str) -> Recording:
    recording = text.read(payload)
    note = (
        f"No R&S settings lie beside it as {name}, so all rows were taken as one plain trace. Copy "
        "that file from the scope for the sample interval and the unit."
    )
    return dataclasses.replace(recording, notes=(*recording.notes, note))


def read(path: Path) -> Recording:
    if owns(path):
        payload, name = path, path.name[: -len(_PAYLOAD)] + ".csv"
        if not (found := beside(payload, name)):
            return _alone(payload, name)
        path = found
        input_size(path)
        with path.open("rb") as file:
            if not matches(file.read(_HEAD_BYTES)):
                return _alone(payload, name)
    else:
        payload = partner(path, path.stem + _PAYLOAD)
        input_size(payload)
    settings = _settings(path)
    settings.check_plain()
    try:
        layout = find_layout(payload)
        rows = Rows(payload, layout)
    except (FormatError, csv.Error, UnicodeError) as error:
        raise FormatError(f"in {payload.name}, {error}") from error
    slots, width = settings.slots(), len(layout.columns)
    if not slots or layout.words or width - len(slots) not in (0, 1):
        raise FormatError(
            f"its settings name {len(slots)} channels, and {payload.name} has "
            f"{width + len(layout.words)} columns; copy both files of one export"
        )
    length, skipped, count = _spans(settings, rows.count, payload)
    interval_s, notes = _number(settings, "SignalResolution"), [*layout.notes, *rows.notes]
    with np.errstate(all="ignore"):
        first = rows.block(0, min(length, _PROBE_ROWS))[:, 0]
        is_timed = length > 8 and np.diff(first).min() >= 0 and first[-1] > first[0]
        if width > len(slots) and not is_timed:
            raise FormatError(
                f"its settings name {len(slots)} channels, and the first of the {width} columns of "
                f"{payload.name} is no time; copy both files of one export"
            )
        if width > len(slots):
            _check_times(rows, 0, length, interval_s)
        elif is_timed and text_axis.follows(rows, 0, 0, length, interval_s):
            raise FormatError(
                f"its settings name {len(slots)} channels, and {payload.name} has a time and "
                f"{width - 1}; copy both files of one export"
            )
    if count < length:
        notes.append(
            f"The scope's settling samples were left out: {skipped} before each record and "
            f"{length - count - skipped} after it."
        )
    channels, contents = [], rows.contents()
    is_raw = settings.get("SignalFormat", default="").upper().startswith("INT")
    for c, slot in enumerate(slots, width - len(slots)):
        source = re.match(r"(?i)ch?(\d+)", settings.get("Source", slot, ""))
        name = f"CH{source[1] if source else (slot or 0) + 1}"
        unit = stated_unit(settings.unit(slot))
        is_codes = is_raw and contents[c].is_whole
        scale, offset = settings.scale_and_offset(slot) if is_codes else (1.0, 0.0)
        traces = [ColumnSamples(rows, c, at, count) for at in range(skipped, rows.count, length)]
        channels.append(Channel(name, traces, scale * unit.scale, offset * unit.scale, unit.base))
        notes += doubts(channels[-1], contents[c])
    return Recording("rohde-schwarz-csv", interval_s, channels, tuple(notes))

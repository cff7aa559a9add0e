"""Rohde & Schwarz: settings as XML in NAME.bin, and samples in NAME.Wfm.bin."""

import re
import struct
from pathlib import Path

from procedures.formats.files import input_size, read_text
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Recording,
    beside,
    mapped_segments,
    not_a_trace,
    read_bytes,
)

_PAYLOAD = ".Wfm.bin"
_MAX_XML_BYTES = 2**24
_PROPERTY = re.compile(r"<Prop\s([^<>]*)>")
_ATTRIBUTE = re.compile(r'\b(\w+)="([^"]*)"')
# By the payload's type: that of a sample, and the bytes of the time stamp before each row.
_TYPES = {0: ("<i1", 0), 1: ("<i2", 0), 4: ("<f4", 0), 6: ("<f4", 8)}
_HEADER_BYTES = 8
_NOT_PLAIN = {
    "SPECTR|FFT": "a spectrum",
    "IQ": "IQ pairs",
    "ENVELOPE|MINMAX|PEAK": "peak-detect or envelope pairs",
    "DIGITAL": "logic levels",
    "HISTO": "a histogram",
}


def matches(head: bytes) -> bool:
    return b"<Database" in head and b"SaveItemType" in head


def is_payload(path: Path) -> bool:
    """Bare samples have no signature, so here the name must tell."""
    return path.name.lower().endswith(_PAYLOAD.lower())


def partner(path: Path, name: str) -> Path:
    """Return the other file of a pair, in any letter case."""
    if found := beside(path, name):
        return found
    raise FormatError(f"it is one of a pair; copy {name} from the scope into the same folder")


def _is_on(value: str) -> bool:
    return value.upper().rpartition("_")[2] == "ON"


class Settings:
    """By name, each with a "Value" or with "I_0", "I_1" and so on for the channels' slots."""

    def __init__(self, properties: dict[str, dict[str, str]]) -> None:
        self._all = properties

    def get(self, name: str, slot: int | None = None, default: str | None = None) -> str:
        """Return a setting of the file, or of one slot of an export of several channels."""
        name, key = (name, "Value") if slot is None else (f"MultiChannel{name}", f"I_{slot}")
        value = self._all.get(name, {}).get(key, default)
        if value is None:
            raise FormatError(f"its settings lack {name}; export it again")
        return str(value)

    def slots(self) -> list[int | None]:
        if not _is_on(self.get("MultiChannelExport", default="")):
            return [None]
        return [n for n in range(MAX_CHANNELS) if _is_on(self.get("ExportState", n, ""))]

    def check_plain(self) -> None:
        slots = (None, *self.slots())
        if any(int(self.get("InterleavedTraceCount", slot, "1")) > 1 for slot in slots):
            raise not_a_trace("peak-detect, envelope or IQ pairs")
        for name in ("TraceType", "SourceType"):
            value = self.get(name, default="")
            for words, content in _NOT_PLAIN.items():
                if re.search(words, value.upper()):
                    raise not_a_trace(f"{content} ({value[:60]})")

    def unit(self, slot: int | None, default: str = "") -> str:
        unit = self.get("ViewUnit", slot, "") or self.get("BaseUnit", default=default)
        return re.sub("(?i)none", "", unit.rpartition("_")[2])

    def scale_and_offset(self, slot: int | None) -> tuple[float, float]:
        per_division = float(self.get("VerticalScale", slot))
        span = per_division * float(self.get("VerticalDivisionCount"))
        shift = float(self.get("VerticalPosition", slot)) * per_division
        levels = float(self.get("NofQuantisationLevels"))
        return span / levels, float(self.get("VerticalOffset", slot)) - shift


def _settings(path: Path) -> Settings:
    tags = _PROPERTY.findall(read_text(path, _MAX_XML_BYTES))
    properties = (dict(_ATTRIBUTE.findall(tag)) for tag in tags)
    return Settings({values.get("Name", ""): values for values in properties})


def read(path: Path) -> Recording:
    if is_payload(path):
        path, payload = partner(path, path.name[: -len(_PAYLOAD)] + ".bin"), path
    else:
        payload = partner(path, path.stem + _PAYLOAD)
    settings, size = _settings(path), input_size(payload)
    slots = settings.slots()
    settings.check_plain()
    kind, stored = struct.unpack("<2I", read_bytes(payload, 0, _HEADER_BYTES))
    if kind not in _TYPES:
        raise FormatError(f"its samples are of the unknown type {kind}; export it as CSV")
    dtype, stamp = _TYPES[kind]
    width = int(dtype[2])
    row = stamp + width * len(slots)
    segments = int(settings.get("NumberOfAcquisitions", default="1"))
    length = int(settings.get("SignalHardwareRecordLength", default=str(stored)))
    count = int(settings.get("SignalRecordLength"))
    settling = int(settings.get("LeadingSettlingSamples", default="0"))
    needed = _HEADER_BYTES + segments * length * row
    if size != needed or not 0 <= settling <= length - count:
        raise FormatError(
            f"its settings ask for {segments} x {count} samples in {needed} bytes, and "
            f"{payload.name} has {size}; copy both files of one export"
        )
    channels = []
    for index, slot in enumerate(slots):
        start = _HEADER_BYTES + settling * row + stamp + index * width
        traces = mapped_segments(payload, start, dtype, count, segments, length * row, row)
        scale, offset = settings.scale_and_offset(slot) if "i" in dtype else (1.0, 0.0)
        source = re.search(r"CH\d+", settings.get("Source", slot, ""))
        unit = settings.unit(slot, "V")
        channels.append(
            Channel(source[0] if source else str(index + 1), traces, scale, offset, unit)
        )
    return Recording("rohde-schwarz-bin", float(settings.get("SignalResolution")), channels)

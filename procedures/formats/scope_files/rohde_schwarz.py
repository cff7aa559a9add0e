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


def matches(head: bytes) -> bool:
    return b"<Database" in head and b"SaveItemType" in head


def is_payload(path: Path) -> bool:
    """Bare samples have no signature, so here the name must tell."""
    return path.name.lower().endswith(_PAYLOAD.lower())


def _beside(path: Path, name: str) -> Path:
    """Return the other file of a pair, in any letter case."""
    if path.with_name(name).exists():
        return path.with_name(name)
    for other in path.parent.iterdir():
        if other.name.lower() == name.lower():
            return other
    raise FormatError(f"it is one of a pair; copy {name} from the scope into the same folder")


class _Settings:
    def __init__(self, path: Path) -> None:
        tags = _PROPERTY.findall(read_text(path, _MAX_XML_BYTES))
        properties = (dict(_ATTRIBUTE.findall(tag)) for tag in tags)
        self._all = {values.get("Name"): values for values in properties}

    def get(self, name: str, slot: int | None = None, default: str | None = None) -> str:
        """Return a setting of the file, or of one slot of an export of several channels."""
        name, key = (name, "Value") if slot is None else (f"MultiChannel{name}", f"I_{slot}")
        value = self._all.get(name, {}).get(key, default)
        if value is None:
            raise FormatError(f"its settings lack {name}; export it again")
        return str(value)

    def slots(self) -> list[int | None]:
        if not self.get("MultiChannelExport", default="").endswith("_ON"):
            return [None]
        return [n for n in range(MAX_CHANNELS) if self.get("ExportState", n, "").endswith("_ON")]

    def scale_and_offset(self, slot: int | None) -> tuple[float, float]:
        per_division = float(self.get("VerticalScale", slot))
        span = per_division * float(self.get("VerticalDivisionCount"))
        shift = float(self.get("VerticalPosition", slot)) * per_division
        levels = float(self.get("NofQuantisationLevels"))
        return span / levels, float(self.get("VerticalOffset", slot)) - shift


def read(path: Path) -> Recording:
    if is_payload(path):
        path, payload = _beside(path, path.name[: -len(_PAYLOAD)] + ".bin"), path
    else:
        payload = _beside(path, path.stem + _PAYLOAD)
    settings, size = _Settings(path), input_size(payload)
    slots = settings.slots()
    if any(int(settings.get("InterleavedTraceCount", slot, "1")) > 1 for slot in slots):
        raise not_a_trace("peak-detect, envelope or IQ pairs")
    for name, plain in (("TraceType", "NORMAL"), ("SourceType", "SOURCE")):
        value = settings.get(name, default=plain)
        if re.search("SPECTR|FFT|IQ|ENVELOPE|MINMAX|DIGITAL|HISTO", value):
            raise not_a_trace(value)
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
        unit = settings.get("ViewUnit", slot, "V").rpartition("_")[2].replace("NONE", "")
        channels.append(
            Channel(source[0] if source else str(index + 1), traces, scale, offset, unit)
        )
    return Recording("rohde-schwarz-bin", float(settings.get("SignalResolution")), channels)

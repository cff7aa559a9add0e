"""Spectrum's SBench: settings in NAME_binheader.txt, and interleaved codes in NAME.bin."""

import re
from pathlib import Path

from procedures.formats.files import input_size, read_text
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Mapped,
    Recording,
    beside,
    not_a_trace,
)
from procedures.formats.scope_files.variables import unit_and_factor

_HEADER = "_binheader.txt"
_MAX_HEADER_BYTES = 2**20
_CHANNEL_KEYS = {"Name", "XUnit", "YUnit", "OrigMaxRange", "OrigMinRange", "MaxRange", "UserOffset"}
_TWO_MODULES = 0x20000  # in RawDataFormat: the channels of a card's two halves alternate


def matches(head: bytes) -> bool:
    return bool(re.search(rb"^NumAChannels *=", head, re.MULTILINE)) and b"FileType" in head


def owns(path: Path) -> bool:
    """Bare samples have no signature, so the header beside them must tell."""
    if path.name.lower().endswith(_HEADER):
        return True
    return path.suffix.lower() == ".bin" and beside(path, path.stem + _HEADER) is not None


def _pair(path: Path) -> tuple[Path, Path]:
    if path.name.lower().endswith(_HEADER):
        name = path.name[: -len(_HEADER)] + ".bin"
        if data := beside(path, name):
            return path, data
        raise FormatError(f"it is one of a pair; copy {name} into the same folder")
    if header := beside(path, path.stem + _HEADER):
        return header, path
    raise FormatError(f"it is SBench's header; name it NAME{_HEADER}, beside NAME.bin")


def _sections(header: Path) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The general keys go on below the last channel's, with no heading."""
    general: dict[str, str] = {}
    blocks: list[dict[str, str]] = []
    text = read_text(header, _MAX_HEADER_BYTES)
    # A number that has lost its last digits still looks like one.
    if re.match(r"Len|Resolution|Samplerate|MaxADC|Orig|UserOffset", text.rpartition("\n")[2]):
        raise FormatError(f"{header.name} is cut short: its last line has no end; copy it again")
    for line in text.splitlines():
        key, equals, value = (part.strip() for part in line.partition("="))
        if re.fullmatch(r"\[.*\]", key):
            blocks.append({})
        elif equals:
            section = blocks[-1] if blocks and key in _CHANNEL_KEYS else general
            if key in _CHANNEL_KEYS and key in section:
                raise FormatError(f"its header gives one channel's {key} twice; export it again")
            section[key] = value
    return general, blocks


def _number(section: dict[str, str], key: str, default: str | None = None) -> float:
    try:
        return float(section.get(key, default or "").replace(",", "."))
    except ValueError:
        raise FormatError(f"its header lacks a number for {key}; export it again") from None


def _scaling(block: dict[str, str], full_code: float, notes: list[str]) -> tuple[float, float, str]:
    against = unit_and_factor(block.get("XUnit", "s"))[0]
    if against not in ("s", ""):
        raise not_a_trace("a spectrum" if against == "Hz" else f"values against {against}")
    range_v, offset_v = _number(block, "OrigMaxRange") / 1e3, _number(block, "UserOffset") / 1e6
    name, shown = block.get("Name", "a channel"), block.get("YUnit", "V")
    # The card's own range is in millivolts, whatever unit SBench was told to show.
    if unit_and_factor(shown) != ("V", 1):
        notes.append(f"SBench shows {name} in {shown!r}; it was read as volts at the card's input.")
    low_v = _number(block, "OrigMinRange", str(-1e3 * range_v)) / 1e3
    if abs(low_v + range_v) > 1e-3 * abs(range_v):
        notes.append(
            f"The range of {name}, {low_v:g} to {range_v:g} V, was read as if it were symmetric, "
            "so its scale and offset may be wrong."
        )
    if offset_v:
        notes.append(f"The UserOffset of {name} was taken as microvolts: {offset_v:g} V.")
    return range_v / full_code, offset_v, "V"


def read(path: Path) -> Recording:
    header, data = _pair(path)
    general, blocks = _sections(header)
    count, logic = int(_number(general, "NumAChannels")), _number(general, "NumDChannels", "0")
    if not count:
        raise not_a_trace("logic lines")
    if logic:
        raise FormatError(
            "it mixes logic lines with its samples; export the analogue channels alone"
        )
    if count != len(blocks) or count > MAX_CHANNELS:
        raise FormatError(
            f"it declares {count} channels and describes {len(blocks)}; export it again"
        )
    bits, full_code = _number(general, "Resolution"), _number(general, "MaxADCValue")
    rate_hz = _number(general, "Samplerate")
    if not (0 < bits <= 16 and full_code > 0 and rate_hz > 0):
        raise FormatError(
            f"it declares {bits:g} bits, codes up to {full_code:g} and {rate_hz:g} Sa/s; export "
            "raw samples of up to 16 bits"
        )
    # A 32-bit field may have been printed with a sign.
    length = int(_number(general, "LenL")) % 2**32 + 2**32 * int(_number(general, "LenH", "0"))
    width = 1 if bits <= 8 else 2
    if (size := input_size(data)) != length * count * width:
        cause = "is cut short" if size < length * count * width else "is too long"
        raise FormatError(
            f"{data.name} {cause}: {header.name} asks for {length * count * width} bytes, and it "
            f"has {size}; copy both files of one export"
        )
    notes, order = [], list(range(count))
    if int(_number(general, "RawDataFormat", "0")) & _TWO_MODULES and count > 2:
        order.sort(key=lambda c: c % -(-count // 2))
        notes.append(f"By its RawDataFormat, the channels were taken to be stored as {order}.")
    if _number(general, "ChannelSorting", "0") and count > 2:
        notes.append("Its ChannelSorting was not applied; check that the channels' names fit.")
    if encoding := _number(general, "DataEncoding", "0"):
        notes.append(
            f"Its DataEncoding, {encoding:g}, is not known. The codes were read as signed "
            "integers; compare the values with SBench's."
        )
    segment = _number(general, "SegmentL", "0")
    if 0 < segment < length and length % segment == 0:
        notes.append(
            f"It was read as one unbroken record, although SegmentL is {segment:.0f}; in multiple "
            "recording there would be dead time after each such stretch."
        )
    channels = [
        Channel(
            block.get("Name") or str(c + 1),
            [Mapped(data, order.index(c) * width, f"<i{width}", length, count * width)],
            *_scaling(block, full_code, notes),
        )
        for c, block in enumerate(blocks)
    ]
    return Recording("spectrum-sbench", 1 / rate_hz, channels, tuple(notes))

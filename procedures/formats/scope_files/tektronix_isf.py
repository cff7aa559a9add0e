"""Tektronix's .isf: the scope's answer to a query for a waveform's preamble and curve."""

import re
from pathlib import Path

from procedures.formats.scope_files.recording import (
    Channel,
    FormatError,
    Mapped,
    Recording,
    not_a_trace,
)
from procedures.formats.scope_files.variables import unit_and_factor

_MAX_HEADER_BYTES = 2**16
_MARK = re.compile(rb"(?:^|[:;])BYT_NR? +\d;", re.IGNORECASE)
_CURVE = re.compile(rb"[:;]CURVE? +#([1-9A-F])", re.IGNORECASE)
_SETTING = re.compile(r'\b(\w+) +("[^"]*"|[^;"]*)(?:;|$)')
_KINDS = {"RI": "i", "RP": "u", "FP": "f"}


def matches(head: bytes) -> bool:
    return bool(_MARK.search(head))


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(_MAX_HEADER_BYTES)
    curve = _CURVE.search(head)
    if not curve:
        raise FormatError("no binary curve follows its header; save it again, in binary")
    settings = _SETTING.findall(head[: curve.start()].decode("latin-1"))

    def setting(short: str, default: str | None = None) -> str:
        """A key may be cut anywhere after its short form."""
        values = [value for key, value in settings if key.upper().startswith(short)]
        if values:
            return str(values[-1]).strip('" ')
        if default is None:
            raise FormatError(f"its header lacks {short}; save it again")
        return default

    if setting("PT_F", "Y").upper() != "Y":
        raise not_a_trace("peak-detect or envelope pairs")
    if (content := setting("WFMTYP", "ANALOG").upper()) not in ("ANALOG", "ANA"):
        raise not_a_trace(f"{content} data")
    if setting("XUN", "s").lower() not in ("s", ""):
        raise not_a_trace(f"values against {setting('XUN')}")
    start = curve.end() + int(curve[1], 16)
    if not (head[curve.end() : start].isdigit() and setting("BYT_N").isdigit()):
        raise FormatError("the size of its curve is damaged; save or copy it again")
    size, width = int(head[curve.end() : start]), int(setting("BYT_N"))
    kind = _KINDS.get(setting("BN_F").upper())
    if not kind or width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)) or size % width:
        raise FormatError(f"it declares {size} bytes of {setting('BN_F')} samples, {width} each")
    order = "<" if setting("BYT_O", "MSB").upper() == "LSB" else ">"
    scale = float(setting("YMU"))
    offset = float(setting("YZE", "0")) - float(setting("YOF", "0")) * scale
    trace = Mapped(path, start, f"{order}{kind}{width}", size // width)
    name = setting("WFI", "").partition(",")[0] or "1"
    unit, factor = unit_and_factor(setting("YUN", ""))
    with path.open("rb") as file:
        file.seek(start + size)
        has_more = _CURVE.search(file.read(_MAX_HEADER_BYTES))
    notes = ("It holds further curves; only the first was read.",) if has_more else ()
    channel = Channel(name, [trace], scale * factor, offset * factor, unit)
    return Recording("tektronix-isf", float(setting("XIN")), [channel], notes)

"""SigMF: JSON beside raw samples. It has no scale to volts, so integers stay codes."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from procedures.formats.files import input_size, read_text
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Mapped,
    Pairs,
    Recording,
    Samples,
)

META, DATA = ".sigmf-meta", ".sigmf-data"
_MAX_META_BYTES = 2**24
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")


def read_meta(path: Path) -> dict[str, Any]:
    try:
        meta = json.loads(read_text(path, _MAX_META_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise FormatError(f"it is not valid JSON: {error}") from None
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise FormatError('it has no "global" object, as SigMF needs')
    return meta


def read(path: Path) -> Recording:
    meta = read_meta(path)
    described = meta["global"]
    datatype = _DATATYPE.fullmatch(str(described.get("core:datatype")).strip().lower())
    if not datatype:
        raise FormatError(f"its core:datatype, {described.get('core:datatype')!r}, is not SigMF's")
    is_complex, kind, bits = datatype[1] == "c", datatype[2][0], int(datatype[2][1:])
    order = ">" if datatype[3] == "be" else "<"
    part = np.dtype(f"{order}{kind}{bits // 8}")
    width = part.itemsize * (1 + is_complex)
    channels = int(described.get("core:num_channels") or 1)
    if not 0 < channels <= MAX_CHANNELS:
        raise FormatError(f"it declares {channels} channels")
    data = path.with_suffix(DATA)
    stride = channels * width

    # Each capture is a segment, which may have a header of its own in the data file.
    captures = meta.get("captures") or [{}]
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    headers = np.cumsum([int(capture.get("core:header_bytes", 0)) for capture in captures]).tolist()
    size = input_size(data) - headers[-1] - int(described.get("core:trailing_bytes", 0))
    if size % stride:
        raise FormatError(f"{data.name} is cut short: it ends in the middle of a sample")
    spans = list(zip(starts, [*starts[1:], size // stride], headers, strict=True))

    def samples(start: int, stop: int, header: int, channel: int) -> Samples:
        offset, count = header + start * stride + channel * width, stop - start
        if is_complex and kind != "f":
            shifts = (0, part.itemsize)
            return Pairs(*(Mapped(data, offset + shift, part, count, stride) for shift in shifts))
        return Mapped(data, offset, f"{order}c{width}" if is_complex else part, count, stride)

    rate = described.get("core:sample_rate")
    return Recording(
        "sigmf",
        None if rate is None else 1 / float(rate),
        [Channel(str(c + 1), [samples(*span, c) for span in spans]) for c in range(channels)],
        ("The samples are complex; their real part is described.",) if is_complex else (),
    )

"""NumPy's .npy. The shorter axis of a matrix counts the channels."""

import io
import warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Mapped,
    Recording,
)

_MAX_HEADER_BYTES = 2**16


def matches(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(path: Path) -> Recording:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        npy = np.lib.format
        try:
            is_old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
            # NumPy would allocate whatever length the header declares.
            head = io.BytesIO(file.read(_MAX_HEADER_BYTES))
            shape, fortran, dtype = header(head)
        except (SyntaxError, TokenError, TypeError) as error:
            raise FormatError("its header is damaged") from error
        start = npy.MAGIC_LEN + head.tell()
    if dtype.kind not in "iufc":
        raise FormatError(f"it holds {dtype} and not numbers; save a plain array of samples")
    if 0 in shape:
        raise FormatError("it holds 0 samples")
    sizes = [size for size in (shape[::-1] if fortran else shape) if size != 1]
    rows, columns = [1, 1, *sizes][-2:]
    if len(sizes) > 2 or min(rows, columns) > MAX_CHANNELS:
        raise FormatError(f"its shape is {shape}; save one trace, or one per channel")
    width = dtype.itemsize
    if rows <= columns:
        traces = [
            Mapped(path, start + row * columns * width, dtype, columns) for row in range(rows)
        ]
    else:
        traces = [
            Mapped(path, start + c * width, dtype, rows, columns * width) for c in range(columns)
        ]
    channels = [Channel(str(index + 1), [trace]) for index, trace in enumerate(traces)]
    return Recording("npy", None, channels)

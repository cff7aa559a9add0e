"""NumPy's .npy. The shorter axis of a matrix counts the channels."""

import io
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tokenize import TokenError

import numpy as np

from procedures.formats.scope_files.inflating import Inflated, Packed
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    Channel,
    FormatError,
    Mapped,
    Recording,
    Samples,
)
from procedures.formats.scope_files.traces import is_axis

MAX_HEADER_BYTES = 2**16


def matches(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    size: int  # in bytes

    @classmethod
    def parse(cls, head: bytes) -> "Header":
        # Given the file, NumPy would allocate whatever length the header declares.
        stream, npy = io.BytesIO(head), np.lib.format
        with warnings.catch_warnings(action="ignore"):
            try:
                is_old = npy.read_magic(stream) == (1, 0)
                read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
                shape, fortran, dtype = read(stream)
            except (SyntaxError, TokenError, TypeError) as error:
                raise FormatError("its header is damaged") from error
        return cls(shape, fortran, dtype, stream.tell())

    def lines(self, source: Path | Inflated, offset: int = 0) -> list[Samples]:
        """Return the lines along the longer axis; none if the array is not shaped like traces."""
        sizes = [size for size in (self.shape[::-1] if self.fortran else self.shape) if size != 1]
        rows, columns = [1, 1, *sizes][-2:]
        if len(sizes) > 2 or not 0 < min(rows, columns) <= MAX_CHANNELS:
            return []
        line = partial(Mapped, source) if isinstance(source, Path) else partial(Packed, source)
        start, dtype, width = offset + self.size, self.dtype, self.dtype.itemsize
        if rows <= columns:
            return [line(start + r * columns * width, dtype, columns, width) for r in range(rows)]
        return [line(start + c * width, dtype, rows, columns * width) for c in range(columns)]


def read(path: Path) -> Recording:
    with path.open("rb") as file:
        header = Header.parse(file.read(MAX_HEADER_BYTES))
    if header.dtype.kind not in "iufc":
        raise FormatError(f"it holds {header.dtype} and not numbers; save a plain array of samples")
    if 0 in header.shape:
        raise FormatError("it holds 0 samples")
    if not (lines := header.lines(path)):
        raise FormatError(f"its shape is {header.shape}; save one trace, or one per channel")
    axes = [n for n, line in enumerate(lines) if is_axis(line)]
    dropped = axes if len(axes) < len(lines) else []
    channels = [Channel(str(n + 1), [line]) for n, line in enumerate(lines) if n not in dropped]
    notes = [
        f"Line {n + 1} only rises or only falls, as an axis of time or frequency does"
        + (", and was passed over." if dropped else "; check that it is a trace.")
        for n in axes
    ]
    if header.dtype.kind == "c":
        notes.append("The samples are complex; their real part is described.")
    return Recording("npy", None, channels, tuple(notes))

"""The numeric and text variables of a MATLAB file. Fields of a struct are named `struct.field`.

SciPy's reader loads every array, and trusts the sizes that a file declares.
"""

import math
import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from procedures.formats.scope_files.hdf5 import Sliced, attribute, members, open_file
from procedures.formats.scope_files.inflating import Inflated, Packed
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    FormatError,
    Mapped,
    Pairs,
    Samples,
    cut_short,
    read_bytes,
    text_of,
)
from procedures.formats.scope_files.variables import Variable

_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V5_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
    17: "u2",
    18: "u4",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _CHAR, _DOUBLE, _SINGLE, _UINT64 = 2, 4, 6, 7, 15
_LOGICAL, _COMPLEX = 0x200, 0x800
_MAX_FIELD_BYTES = 2**16


def _lines(
    source: Path | Inflated, offset: int, dtype: np.dtype, shape: tuple[int, ...]
) -> list[Samples]:
    """MATLAB stores a matrix column by column."""
    sizes = [size for size in shape if size != 1]
    rows, columns = [*sizes, 1, 1][:2]
    if len(sizes) > 2 or not 0 < min(rows, columns) <= MAX_CHANNELS:
        return []
    line = partial(Mapped, source) if isinstance(source, Path) else partial(Packed, source)
    width = dtype.itemsize
    if rows >= columns:
        return [line(offset + c * rows * width, dtype, rows, width) for c in range(columns)]
    return [line(offset + r * width, dtype, columns, rows * width) for r in range(rows)]


def _joined(parts: list[list[Samples]]) -> list[Samples]:
    return parts[0] if len(parts) == 1 else [Pairs(*pair) for pair in zip(*parts, strict=True)]


def version_4_order(head: bytes) -> str | None:
    """Version 4 has no signature. Return the byte order in which a variable's header makes sense."""
    for machine, order in enumerate("<>"):
        kind, _, _, is_complex, length = struct.unpack(order + "5I", head[:20].ljust(20))
        is_type = (
            kind // 100 == 10 * machine and kind % 100 // 10 < len(_V4_TYPES) and kind % 10 < 3
        )
        if is_type and is_complex < 2 and 1 < length < 256 and re.match(rb"[A-Za-z]", head[20:]):
            return order
    return None


def version_4(path: Path) -> Iterator[Variable]:
    position, size = 0, path.stat().st_size
    while position < size:
        header = read_bytes(path, position, 21)
        if not (order := version_4_order(header)):
            raise FormatError(f"its variable at byte {position} is damaged; save it again")
        code, rows, columns, is_complex, length = struct.unpack_from(order + "5I", header)
        name = text_of(read_bytes(path, position + 20, length))
        dtype = np.dtype(order + _V4_TYPES[code % 100 // 10])
        start, step = position + 20 + length, rows * columns * dtype.itemsize
        position = start + step * (1 + is_complex)
        if position > size:
            raise cut_short(path, position)
        if code % 10 < 2:  # not sparse
            parts = [
                _lines(path, start + n * step, dtype, (rows, columns))
                for n in range(1 + is_complex)
            ]
            kind = "text" if code % 10 else "float" if dtype.kind == "f" else "integer"
            yield Variable(name, rows * columns, _joined(parts), kind)
        else:
            yield Variable(name, 0, [], "other")


def _read(source: Path | Inflated, offset: int, count: int) -> bytes:
    if count > _MAX_FIELD_BYTES:
        raise FormatError(f"a variable declares a header of {count} bytes; save it again")
    return (
        read_bytes(source, offset, count)
        if isinstance(source, Path)
        else source.read(offset, count)
    )


def _elements(
    source: Path | Inflated, order: str, position: int, stop: int
) -> Iterator[tuple[int, int, int]]:
    """Yield the type, start and size of each element of version 5."""
    while position + 8 <= stop:
        kind, size = struct.unpack(order + "2I", _read(source, position, 8))
        start = position + 8
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, position = kind & 0xFFFF, min(kind >> 16, 4), position + 4, start
        else:
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if not kind or start + size > stop:
            raise FormatError(
                f"it is cut short or damaged: a variable asks for {start + size} bytes, and has {stop}"
            )
        yield kind, start, size
    if position < stop:
        raise FormatError("it is cut short within a variable; save or copy it again")


def _next(elements: Iterator[tuple[int, int, int]]) -> tuple[int, int, int]:
    for element in elements:
        return element
    raise FormatError("a variable ends before its samples; save or copy it again")


def _matrix(
    source: Path | Inflated, order: str, start: int, size: int, field: str = ""
) -> Iterator[Variable]:
    elements = _elements(source, order, start, start + size)

    def take() -> bytes:
        return _read(source, *_next(elements)[1:])

    flags = struct.unpack_from(order + "I", take())[0] if size else 0
    content = flags & 0xFF
    if not size or content > _UINT64:  # MATLAB's own objects have another header
        return
    shape, name = tuple(np.frombuffer(take(), order + "u4").tolist()), text_of(take())
    name, count = field or name, math.prod(shape)
    is_read = content in (_CHAR, *range(_DOUBLE, _UINT64 + 1)) and not flags & _LOGICAL
    if content == _STRUCT and count == 1 and not field:
        (length,), names = struct.unpack(order + "I", take()), take()
        for n, (_, *span) in zip(range(0, len(names), length or 1), elements, strict=True):
            yield from _matrix(
                source, order, span[0], span[1], f"{name}.{text_of(names[n : n + length])}"
            )
    elif name and not (is_read and count):
        yield Variable(name, 0, [], "logic" if flags & _LOGICAL else "other")
    elif name:  # the variable without a name is MATLAB's own
        parts = []
        for _ in range(2 if flags & _COMPLEX else 1):
            code, start, size = _next(elements)
            dtype = np.dtype(order + _V5_TYPES[code])
            if content == _CHAR:
                shape = (size // dtype.itemsize,)
            elif size != count * dtype.itemsize:
                raise FormatError(f"{name} declares {count} samples and holds {size} bytes")
            parts.append(_lines(source, start, dtype, shape))
        kind = {_CHAR: "text", _DOUBLE: "float", _SINGLE: "float"}.get(content, "integer")
        yield Variable(name, count, _joined(parts), kind)


def version_5(path: Path) -> Iterator[Variable]:
    order = "<" if read_bytes(path, 126, 2) == b"IM" else ">"
    inflated = 0
    for kind, start, size in _elements(path, order, 128, path.stat().st_size):
        source: Path | Inflated = path
        if kind == _COMPRESSED:
            source = Inflated(path, start, start + size, inflated)
            inflated += source.size
            kind, start, size = _next(_elements(source, order, 0, source.size))
        if kind != _MATRIX:
            raise FormatError(f"it holds an element of the unknown type {kind}; save it again")
        yield from _matrix(source, order, start, size)


def version_7_3(path: Path) -> Iterator[Variable]:
    with open_file(path) as file:
        for outer, node in members(file):
            if outer.startswith("#"):  # MATLAB's own
                continue
            for field, dataset in members(node) if isinstance(node, h5py.Group) else [("", node)]:
                name = f"{outer}.{field}" if field else outer
                if not isinstance(dataset, h5py.Dataset) or attribute(dataset, "MATLAB_empty", 0):
                    yield Variable(name, 0, [], "other")
                    continue
                content, dtype = attribute(dataset, "MATLAB_class", ""), dataset.dtype
                is_number = dtype.kind in "iuf" or dtype.names == ("real", "imag")
                if not is_number or not re.fullmatch(r"|char|double|single|u?int\d+", content):
                    yield Variable(name, 0, [], "logic" if content == "logical" else "other")
                    continue
                count = min(dataset.shape) if dataset.ndim == 2 else int(dataset.ndim < 2)
                lines: list[Samples] = [
                    Sliced(path, dataset, n) for n in range(count if count <= MAX_CHANNELS else 0)
                ]
                kind = "text" if content == "char" else "integer" if dtype.kind in "iu" else "float"
                yield Variable(name, dataset.size, lines, kind)

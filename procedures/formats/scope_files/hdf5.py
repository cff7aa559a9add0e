"""Reading another program's HDF5 file, without following it into other files."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from procedures.formats.scope_files.inflating import check_inflation
from procedures.formats.scope_files.recording import MAX_SAMPLES, FormatError, text_of

_MAX_CHUNK_BYTES = 2**28
_HARMLESS_BYTES = 2**17  # a packed chunk of this size cannot fill the memory
_MAX_PACKING = 1100  # deflate cannot do better
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_FILTERS |= {h5py.h5z.FILTER_LZF}


def open_file(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=False)


def members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise FormatError(f"{name!r} is a link; save the samples in the file itself")
        yield name, group[name]


def attribute(node: h5py.HLObject, name: str, default: Any = None) -> Any:
    """Return a number or a text. Text of variable length is '': if damaged, it hangs HDF5."""
    if name not in node.attrs:
        if default is None:
            raise FormatError(f"{node.name} lacks {name}; save it again")
        return default
    stored = node.attrs.get_id(name)
    if stored.dtype.kind not in "iufS" or math.prod(stored.shape) != 1:
        return ""
    value = np.asarray(node.attrs[name]).item()
    return text_of(value) if isinstance(value, bytes) else value


def _check_chunk(dataset: h5py.Dataset, stored: Any, size: int) -> None:
    """HDF5 inflates a chunk to its end, whatever size the dataset declares for it."""
    is_sound = stored.size <= 2 * size + 1024
    if is_sound and stored.size > _HARMLESS_BYTES and not stored.filter_mask:
        stream, packed = zlib.decompressobj(), dataset.id.read_direct_chunk(stored.chunk_offset)[1]
        # A checksum may follow the samples.
        is_sound = len(stream.decompress(packed, size + 5)) in (size, size + 4)
    if not is_sound:
        raise FormatError(f"a chunk of {dataset.name} inflates to a wrong size; save it again")


def _check(path: Path, dataset: h5py.Dataset, max_packed: int) -> None:
    creation = dataset.id.get_create_plist()
    filters = {creation.get_filter(n)[0] for n in range(creation.get_nfilters())}
    if dataset.external or dataset.is_virtual:
        raise FormatError(
            f"{dataset.name} lies in other files; save the samples in the file itself"
        )
    chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    if filters - _FILTERS or chunk > (max_packed if filters else _MAX_CHUNK_BYTES):
        raise FormatError(f"{dataset.name} is packed in an unusual way; save it uncompressed")
    # HDF5 would make up zeros for whatever was never written.
    if dataset.chunks:
        chunks = (-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() == math.prod(chunks)
    else:
        is_whole = dataset.id.get_storage_size() == dataset.nbytes
    room = path.stat().st_size * (_MAX_PACKING if filters else 1)
    if not is_whole or dataset.nbytes > room or dataset.size > MAX_SAMPLES:
        raise FormatError(f"{dataset.name} declares {dataset.size} samples and holds fewer")
    check_inflation(path, dataset.nbytes)
    if dataset.compression == "gzip":
        dataset.id.chunk_iter(lambda stored: _check_chunk(dataset, stored, chunk))


class Sliced:
    """One line of a dataset along its longest axis. The file is open only while a slice is read."""

    def __init__(
        self, path: Path, dataset: h5py.Dataset, line: int = 0, max_packed: int = _MAX_CHUNK_BYTES
    ) -> None:
        dtype, shape = dataset.dtype, dataset.shape or (1,)
        parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
        is_plain = all(p.kind in "iufc" and p.itemsize <= 8 * (1 + (p.kind == "c")) for p in parts)
        if not is_plain or sum(side > 1 for side in shape) > 2:
            raise FormatError(f"{dataset.name} is not a plain array of numbers")
        if not line:  # the others come with it
            _check(path, dataset, max_packed)
        self._path, self._name, self._shape, self._line = path, dataset.name, shape, line

    def __len__(self) -> int:
        return int(max(self._shape))

    def __getitem__(self, span: slice, /) -> np.ndarray:
        index: list[int | slice] = [self._line if side > 1 else 0 for side in self._shape]
        index[len(index) - 1 - self._shape[::-1].index(len(self))] = span
        with open_file(self._path) as file:
            dataset = file[self._name]
            values = dataset[tuple(index)] if dataset.ndim else np.atleast_1d(dataset[()])[span]
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return np.asarray(values, values.dtype.newbyteorder("="))

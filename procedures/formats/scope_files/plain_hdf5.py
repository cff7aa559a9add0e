"""HDF5 from any program: datasets and attributes in any group, as named variables."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from procedures.formats.scope_files import hdf5_text
from procedures.formats.scope_files.hdf5 import Sliced
from procedures.formats.scope_files.inflating import check_inflation
from procedures.formats.scope_files.recording import (
    MAX_CHANNELS,
    FormatError,
    Recording,
    read_bytes,
)
from procedures.formats.scope_files.traces import MIN_SAMPLES, TABLE, recording_of
from procedures.formats.scope_files.variables import (
    UNIT_KEY,
    Place,
    Variable,
    kind_of,
    listed,
    setting,
)

_CAPTURE = "labapp capture"  # the attribute `format` of labapp's own files
_MAX_MEMBERS, _MAX_ATTRIBUTES, _MAX_TEXT_BYTES = 4096, 2**16, 1024
_MAX_PACKED_CHUNK_BYTES = 2**26  # a compressed chunk is unpacked whole for every stretch
_ELSEWHERE = "as a link or as stored elsewhere, which is not followed (save it in the file itself)"


def owns(path: Path) -> bool:
    """The signature may follow a block of the user's own."""
    return bool(h5py.is_hdf5(path))


def _single(stored: h5py.h5a.AttrID | h5py.h5d.DatasetID) -> bool:
    """Return whether it holds one number or one short text."""
    datatype = stored.get_type()
    is_plain = datatype.get_class() in (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING)
    is_one = stored.shape is not None and math.prod(stored.shape) == 1
    return is_plain and is_one and datatype.get_size() <= _MAX_TEXT_BYTES


def _is_unit_list(name: str, stored: h5py.h5a.AttrID) -> bool:
    datatype, shape = stored.get_type(), stored.shape or ()
    is_text = datatype.get_class() == h5py.h5t.STRING and datatype.get_size() <= _MAX_TEXT_BYTES
    is_short = len(shape) == 1 and 1 < math.prod(shape) <= MAX_CHANNELS
    return is_text and is_short and bool(re.fullmatch(UNIT_KEY, name.lower().replace("_", "")))


def _value(stored: object) -> object:
    value = np.asarray(stored).item()
    if isinstance(value, str):  # h5py passes on the bytes that are no UTF-8
        value = value.encode(errors="surrogateescape")
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeError:
        return value.decode("latin-1")


class _Survey:
    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._base = path, file.userblock_size
        self._seen: set[int] = set()
        self._members = self._attributes = self._bytes = 0

    def walk(self, node: h5py.HLObject, place: Place) -> Iterator[Variable]:
        address = h5py.h5g.get_objinfo(node.id).objno[0]
        if address in self._seen:
            yield Variable(place[-1], 0, [], "other", place[:-1], fault="as a second name")
            return
        self._seen.add(address)
        hdf5_text.check_attributes(self._path, self._base, address)
        self._attributes += len(node.attrs)
        if self._attributes > _MAX_ATTRIBUTES:
            raise FormatError(f"it holds over {_MAX_ATTRIBUTES} attributes; save only the traces")
        for name in node.attrs:
            if _single(node.attrs.get_id(name)):
                value = _value(node.attrs[name])
                if (place, name, value) == ((), "format", _CAPTURE):
                    raise FormatError(
                        "it is a labapp capture and not a scope's trace; use `labapp reprocess`"
                    )
                yield setting(str(name), value, place)
            elif _is_unit_list(str(name), node.attrs.get_id(name)):
                yield listed(str(name), [str(_value(x)) for x in node.attrs[name]], place)
        if isinstance(node, h5py.Dataset):
            yield self._dataset(node, place[-1], place[:-1])
        elif isinstance(node, h5py.Group):
            for name in node:
                self._members += 1
                if self._members > _MAX_MEMBERS:
                    raise FormatError(f"it holds over {_MAX_MEMBERS} members; save only the traces")
                if node.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_HARD:
                    yield from self.walk(node[name], (*place, name))
                else:
                    yield Variable(name, 0, [], "other", place, fault=_ELSEWHERE)

    def _dataset(self, dataset: h5py.Dataset, name: str, owner: Place) -> Variable:
        size, content = dataset.size or 0, dataset.id.get_type().get_class()
        extent = max(dataset.shape or (), default=0)
        if dataset.external or dataset.is_virtual:
            return Variable(name, size, [], "other", owner, fault=_ELSEWHERE, extent=extent)
        if content == h5py.h5t.STRING:
            offset = dataset.id.get_offset()
            if not _single(dataset.id) or offset is None:
                return Variable(name, size, [], "text", owner)
            if dataset.id.get_type().is_variable_str():
                hdf5_text.check_reference(read_bytes(self._path, offset, 4))
            return setting(name, _value(dataset[()]), owner, is_attribute=False)
        kind = "logic" if content == h5py.h5t.BITFIELD else kind_of(dataset.dtype)
        if dataset.dtype.names == ("real", "imag"):
            kind = "float"
        elif dataset.dtype.names:
            return Variable(name, size, [], kind, owner, fault=TABLE)
        elif content == h5py.h5t.ENUM and kind != "logic":
            kind = "other"
        if kind not in ("float", "integer") or not size:
            return Variable(name, size, [], kind, owner)
        count = size // max(extent, 1)
        if sum(side > 1 for side in dataset.shape) > 2 or count > MAX_CHANNELS:
            return Variable(name, size, [], kind, owner, extent=extent)
        if size < MIN_SAMPLES and not dataset.id.get_storage_size():
            return Variable(name, 0, [], kind, owner)
        lines = [Sliced(self._path, dataset, n, _MAX_PACKED_CHUNK_BYTES) for n in range(count)]
        self._bytes += dataset.nbytes
        check_inflation(self._path, self._bytes)
        return Variable(name, size, lines, kind, owner)


def variables(path: Path) -> list[Variable]:
    with hdf5_text.Guarded(path) as guarded, h5py.File(guarded, "r") as file:
        return list(_Survey(path, file).walk(file["/"], ()))


def read(path: Path) -> Recording:
    return recording_of("hdf5", variables(path))

"""Opening an HDF5 file whose writer lives or was killed, or that is damaged."""

import contextlib
import ctypes
import os
import struct
from dataclasses import dataclass
from pathlib import Path

import h5py
from h5py._objects import phil

FAULTS = (
    OSError,
    RuntimeError,
    KeyError,
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
    OverflowError,
)
# HDF5 reads a block again if its checksum fails, in case a writer was at it, and doubles its
# pause from 1 ns. These attempts take about 10 ms; its own 100 would never end.
_READ_ATTEMPTS = 23
_SUPERBLOCK = struct.Struct("<11sB16xQ")
_SIGNATURE = b"\x89HDF\r\n\x1a\n\x03\x08\x08"  # superblock 3, with 8-byte addresses
_WRITING = 1


@dataclass(frozen=True)
class Superblock:
    flags: int = 0
    length: int = 0  # that the file should have, in bytes

    @property
    def is_unshared(self) -> bool:
        """Whether a writer opened the file, and neither closed it nor switched SWMR on."""
        return self.flags == _WRITING


def superblock(path: Path) -> Superblock:
    with path.open("rb") as file:
        signature, *values = _SUPERBLOCK.unpack(
            file.read(_SUPERBLOCK.size).ljust(_SUPERBLOCK.size, b"\0")
        )
    return Superblock(*values) if signature == _SIGNATURE else Superblock()


def _limit_attempts(access: h5py.h5p.PropFAID) -> None:
    """h5py does not wrap this call, so it is looked up in the library that h5py has loaded."""
    with contextlib.suppress(OSError, AttributeError), phil:
        library = ctypes.PyDLL("hdf5.dll" if os.name == "nt" else h5py.h5p.__file__)
        library.H5Pset_metadata_read_attempts(ctypes.c_int64(access.id), _READ_ATTEMPTS)


def open_shared(path: Path) -> h5py.File:
    """Open for reading in SWMR mode: no other opens a file whose writer lives, or was killed."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    elements, slots, _, weight = access.get_cache()
    access.set_cache(elements, slots, 0, weight)
    _limit_attempts(access)
    flags = h5py.h5f.ACC_RDONLY | h5py.h5f.ACC_SWMR_READ
    return h5py.File(h5py.h5f.open(os.fsencode(path), flags, access))


def own_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """Return a dataset, or raise `ValueError` if its values are packed or lie in other files."""
    parts = name.split("/")
    for depth in range(len(parts)):
        if not isinstance(file.get("/".join(parts[: depth + 1]), getlink=True), h5py.HardLink):
            raise ValueError(name)
    dataset = file[name]
    filters = dataset.id.get_create_plist().get_nfilters()
    if dataset.external or dataset.is_virtual or filters > dataset.fletcher32:
        raise ValueError(name)
    return dataset

"""Choosing a reader by a file's content."""

import contextlib
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from procedures.errors import InputError
from procedures.formats.files import encoding_of, input_size
from procedures.formats.scope_files import (
    keysight_bin,
    keysight_h5,
    lecroy,
    matlab,
    npy,
    npz,
    plain_hdf5,
    rohde_schwarz,
    sbench,
    sigmf,
    tdms,
    tektronix_h5,
    tektronix_isf,
    tektronix_wfm,
    text,
    wav,
)
from procedures.formats.scope_files.dialects import labview, rohde_schwarz_pair
from procedures.formats.scope_files.recording import FormatError, Recording

_HEAD_BYTES = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, struct.error)


@dataclass(frozen=True)
class Reader:
    """A format, known by a file's first bytes (`matches`) or by its name and neighbours (`owns`).

    `owns` serves files without a signature. For a pair, `read` gets whichever file was named.
    """

    name: str
    read: Callable[[Path], Recording]
    matches: Callable[[bytes], bool] = lambda head: False
    owns: Callable[[Path], bool] = lambda path: False


def _is_json(head: bytes) -> bool:
    return head.decode(encoding_of(head), "replace").lstrip().startswith("{")


def _is_text(head: bytes) -> bool:
    start = head.decode(encoding_of(head), "replace")
    return len(_CONTROL.findall(start.rstrip("\0\x1a"))) <= len(start) // 100


# The first that knows a file reads it, so a dialect of text stands above the general reader.
READERS = (
    Reader("Spectrum SBench", sbench.read, sbench.matches, sbench.owns),
    Reader("NumPy .npy", npy.read, npy.matches),
    Reader("Tektronix .wfm", tektronix_wfm.read, tektronix_wfm.matches),
    Reader("Keysight or Rigol .bin", keysight_bin.read, keysight_bin.matches),
    Reader("MATLAB", matlab.read, matlab.matches),
    Reader("Keysight .h5", keysight_h5.read, owns=keysight_h5.owns),
    Reader("Tektronix .h5", tektronix_h5.read, owns=tektronix_h5.owns),
    Reader("HDF5", plain_hdf5.read, owns=plain_hdf5.owns),
    Reader("NumPy .npz", npz.read, npz.matches),
    Reader("NI TDMS", tdms.read, tdms.matches),
    Reader("WAV", wav.read, wav.matches),
    Reader("LeCroy .trc", lecroy.read, lecroy.matches),
    Reader("Tektronix .isf", tektronix_isf.read, tektronix_isf.matches),
    Reader("R&S .bin", rohde_schwarz.read, rohde_schwarz.matches, rohde_schwarz.is_payload),
    Reader("SigMF", sigmf.read, _is_json),
    Reader("LabVIEW .lvm", labview.read, labview.matches),
    Reader("CSV", rohde_schwarz_pair.read, rohde_schwarz_pair.matches, rohde_schwarz_pair.owns),
    Reader("CSV", text.read, _is_text),
)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file provokes into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except FormatError as error:
        raise InputError(f"{path} cannot be read: {error}.") from error
    except (*_DAMAGE, OSError, RuntimeError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}); save or copy it again.") from error


def open_recording(path: Path) -> Recording:
    if not path.exists() and path.with_name(path.name + sigmf.META).exists():
        path = path.with_name(path.name + sigmf.META)
    if path.suffix == sigmf.DATA:  # bare samples say nothing about themselves
        path = path.with_suffix(sigmf.META)
    if not input_size(path):
        raise InputError(f"{path} is empty; save it again.")
    with naming(path):
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        for reader in READERS:
            if reader.matches(head) or reader.owns(path):
                return reader.read(path)
        names = ", ".join(sorted({reader.name for reader in READERS}))
        is_bin = path.suffix.lower() == ".bin"
        hint = f". Bare samples from SBench need {path.stem}_binheader.txt beside them" * is_bin
        raise FormatError(f"its format is unknown. Save it as one of these: {names}{hint}")

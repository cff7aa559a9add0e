"""Choosing a reader by a file's content."""

import contextlib
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from procedures.errors import InputError
from procedures.formats.files import encoding_of, input_size
from procedures.formats.scope_files import (
    keysight_bin,
    keysight_h5,
    lecroy,
    matlab,
    npy,
    rohde_schwarz,
    sigmf,
    tektronix_isf,
    tektronix_wfm,
    text,
)
from procedures.formats.scope_files.recording import FormatError, Recording

_HEAD_BYTES = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, struct.error)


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
        for reader in (
            npy,
            tektronix_wfm,
            keysight_bin,
            matlab,
            keysight_h5,
            lecroy,
            tektronix_isf,
        ):
            if reader.matches(head):
                recording: Recording = reader.read(path)
                return recording
        if rohde_schwarz.matches(head) or rohde_schwarz.is_payload(path):
            return rohde_schwarz.read(path)
        start = head.decode(encoding_of(head), "replace")
        if start.lstrip().startswith("{"):
            return sigmf.read(path)
        if len(_CONTROL.findall(start.rstrip("\0\x1a"))) <= len(start) // 100:
            return text.read(path)
        raise FormatError(
            "its format is unknown. Save it as CSV, LeCroy .trc, Tektronix .wfm or .isf, Keysight, "
            "Rigol or R&S .bin, Keysight .h5, MATLAB, SigMF or .npy"
        )

"""Choosing a reader by a file's content."""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path

from procedures.errors import InputError
from procedures.files import encoding_of, input_size
from procedures.scope_files import npy, sigmf
from procedures.scope_files.recording import FormatError, Recording

_HEAD_BYTES = 4096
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
    except (*_DAMAGE, OSError, RuntimeError) as error:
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
        if npy.matches(head):
            return npy.read(path)
        if head.decode(encoding_of(head), "replace").lstrip().startswith("{"):
            return sigmf.read(path)
        raise FormatError("it is neither .npy nor SigMF")

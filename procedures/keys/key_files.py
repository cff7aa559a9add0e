"""Files that hold a secret."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from procedures.formats.files import check_new


def write_secret(path: Path, pieces: Iterable[bytes], replaces: bool = False) -> None:
    """Write a file that only its owner can read. It appears whole or not at all."""
    if not replaces:
        check_new(path)
    descriptor, name = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(descriptor)
        if replaces:
            draft.replace(path)
        else:
            _name(draft, path)
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _name(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, it never replaces a file
    except OSError:  # the name has been taken, or the file system has no links
        check_new(path)
        draft.rename(path)


def sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

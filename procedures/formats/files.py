"""Reading text as people save it, and creating files without harming others."""

import codecs
import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from procedures.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Shift JIS first: its second bytes may be ASCII, even a backslash.
_NOT_ASCII = re.compile(rb"(?:[\x81-\x9f][\x40-\xfc]){3,}|[\x80-\xff]+")
_MAX_ACCENT_RUN = 2
UNREADABLE = "\ufffd"


def encoding_of(head: bytes) -> str:
    """Return the encoding of a text from its first bytes."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros and zeros.count(0) > 0.7 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def input_size(path: Path) -> int:
    """Return the size of a file that can be read. A pipe or a device could block for ever."""
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}; check the name.")
        with path.open("rb"):
            return path.stat().st_size
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _legacy_as_utf8(run: re.Match[bytes]) -> bytes:
    """Accents stand alone or in pairs. Longer runs are another script, in an unknown code page."""
    with contextlib.suppress(UnicodeDecodeError):
        return run[0].decode().encode()
    is_western = len(run[0]) <= _MAX_ACCENT_RUN
    return (run[0].decode("cp1252", errors="replace") if is_western else UNREADABLE).encode()


def read_text(path: Path, max_bytes: int) -> str:
    """Return a small text file with LF line ends; `UNREADABLE` marks what cannot be decoded."""
    if input_size(path) > max_bytes:
        raise InputError(f"{path} is over {max_bytes // 2**20} MiB; is it the right file?")
    data = path.read_bytes()
    encoding = encoding_of(data)
    if encoding == "cp1252":
        data, encoding = _NOT_ASCII.sub(_legacy_as_utf8, data), "utf-8"
    text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0").lstrip("\ufeff")


def fresh_name(stem: str, suffix: str = ".h5", folder: Path = Path()) -> Path:
    """Return a name in a folder that carries the time and is not taken."""
    stamp = f"{stem}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (folder / f"{stamp}{f'-{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def check_new(path: Path) -> None:
    """Refuse an output early, before any work is done for it."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists and is never overwritten; choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist; create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} cannot be written; choose another.")


@contextlib.contextmanager
def create(path: Path, private: bool = False) -> Iterator[BinaryIO]:
    """Open a new file for writing, and remove it if the writing fails."""
    check_new(path)
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(path, flags, 0o600 if private else 0o666)
    except OSError as error:
        raise InputError(f"{path} cannot be created: {error.strerror}.") from error
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
    except BaseException:
        path.unlink()
        raise

"""The files that a sweep or a campaign writes again and again: its table and its state."""

import contextlib
import itertools
import json
import os
import zlib
from pathlib import Path
from typing import Any

from procedures.errors import InputError
from procedures.formats.files import read_text

MAX_STATE_BYTES = 2**25


def free_name(path: Path) -> Path:
    others = (path.with_stem(f"{path.stem}-{n}") for n in itertools.count(2))
    return next(name for name in itertools.chain([path], others) if not os.path.lexists(name))


def replace(path: Path, data: bytes) -> None:
    """A crash leaves the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def replace_table(path: Path, data: bytes, last_crc: object) -> int:
    """Write a table and return its CRC-32. One that somebody has edited gets another name."""
    if path.is_file() and zlib.crc32(path.read_bytes()) != last_crc:
        path.rename(free_name(path.with_stem(f"{path.stem}-edited")))
    replace(path, data)
    return zlib.crc32(data)


def read_manifest(path: Path, format_name: str, cure: str) -> dict[str, Any]:
    text, stored = read_text(path, MAX_STATE_BYTES), None
    with contextlib.suppress(ValueError, RecursionError):
        stored = json.loads(text)
    if not isinstance(stored, dict) or stored.get("format") != format_name:
        raise InputError(f"{path} is damaged, or not from this labapp; {cure}.")
    return stored

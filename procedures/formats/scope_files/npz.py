"""NumPy's .npz: a zip of .npy members, stored or deflated. Nothing is ever unpickled."""

import math
import struct
import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from procedures.formats.scope_files.inflating import Inflated, check_inflation
from procedures.formats.scope_files.npy import MAX_HEADER_BYTES, Header
from procedures.formats.scope_files.recording import FormatError, Recording, read_bytes
from procedures.formats.scope_files.traces import TABLE, recording_of
from procedures.formats.scope_files.variables import Variable, kind_of, setting

_MEMBER = b"PK\x03\x04"
_MAX_MEMBERS = 1024
_MAX_TEXT_BYTES = 1024
_PIECE = 2**20


def matches(head: bytes) -> bool:
    return head.startswith((_MEMBER, b"PK\x05\x06"))


def _listing(path: Path) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > _MAX_MEMBERS:
                raise FormatError(f"it holds over {_MAX_MEMBERS} members; save only the traces")
            for member in members:
                is_plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if member.flag_bits & 1 or not is_plain:
                    raise FormatError(
                        f"{member.filename!r} is encrypted or packed in an unusual way; save it "
                        "with numpy.savez"
                    )
                archive.open(member).close()  # compares the member's two headers
    except zipfile.BadZipFile as error:
        raise FormatError(
            f"it is a zip archive that is cut short or damaged ({error}); save or copy it again"
        ) from error
    if not any(member.filename.endswith(".npy") for member in members):
        raise FormatError("it is a zip archive without NumPy arrays; unpack it, or export CSV")
    return members


def _span(path: Path, member: zipfile.ZipInfo) -> tuple[int, int]:
    lengths = struct.unpack("<2H", read_bytes(path, member.header_offset + 26, 4))
    start = member.header_offset + 30 + sum(lengths)
    return start, start + member.compress_size


def _checked(path: Path, member: zipfile.ZipInfo, before: int) -> tuple[Path | Inflated, int]:
    """Return where a member's bytes are, once they have passed its checksum."""
    start, stop = _span(path, member)
    source: Path | Inflated = path
    if member.compress_type == zipfile.ZIP_DEFLATED:
        source = Inflated(path, start, stop, before, is_raw=True)
        start, size, crc = 0, source.size, source.crc
    else:
        size, crc = stop - start, 0
        for position in range(start, stop, _PIECE):
            crc = zlib.crc32(read_bytes(path, position, min(_PIECE, stop - position)), crc)
    if (size, crc) != (member.file_size, member.CRC):
        raise FormatError(f"{member.filename!r} fails its checksum; save or copy it again")
    return source, start


def _variable(path: Path, member: zipfile.ZipInfo, before: int) -> Variable:
    *folders, name = member.filename.removesuffix(".npy").split("/")
    owner = tuple(folders)
    if not member.filename.endswith(".npy"):
        return Variable(name, 0, [], "other", owner, fault="as no NumPy array")
    source, start = _checked(path, member, before)
    fetch = partial(read_bytes, source) if isinstance(source, Path) else source.read
    header = Header.parse(fetch(start, min(member.file_size, MAX_HEADER_BYTES)))
    dtype, size, kind = header.dtype, math.prod(header.shape), kind_of(header.dtype)
    if dtype.hasobject:
        return Variable(
            name, size, [], kind, owner, fault="as Python objects, which are not loaded"
        )
    if header.size + size * dtype.itemsize != member.file_size:
        raise FormatError(f"{name!r} declares {size} values in {member.file_size} bytes")
    extent = max(header.shape, default=1)
    if dtype.names:
        return Variable(name, size, [], kind, owner, fault=TABLE, extent=extent)
    if kind == "text" and size == 1 and 0 < dtype.itemsize <= _MAX_TEXT_BYTES:
        text = np.frombuffer(fetch(start + header.size, dtype.itemsize), dtype).item()
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        return setting(name, text, owner, is_attribute=False)
    if kind not in ("float", "integer"):
        return Variable(name, size, [], kind, owner)
    lines = header.lines(source, start)
    return Variable(name, size, lines, kind, owner, extent=0 if lines else extent)


def read(path: Path) -> Recording:
    members = _listing(path)
    check_inflation(path, sum(member.file_size for member in members))
    # A damaged index may end early, and the members after that would be lost unnoticed.
    starts = {member.header_offset for member in members}
    for end in (0, *(_span(path, member)[1] for member in members)):
        if end not in starts and read_bytes(path, end, 4) == _MEMBER:
            raise FormatError("its index lacks a member; save or copy it again")
    variables, before = [], 0
    for member in members:
        variables.append(_variable(path, member, before))
        before += member.file_size
    return recording_of("npz", variables)

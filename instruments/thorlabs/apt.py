"""The messages of Thorlabs' APT protocol: a header of six bytes, which may announce data."""

import struct
from collections.abc import Callable
from enum import IntEnum

_DEVICE, _HOST, _DATA_FOLLOW = 0x50, 0x01, 0x80
_HEADER = struct.Struct("<HHBB")
_MAX_DATA_BYTES = 255
_MAX_STRAY_BYTES = 512


class Message(IntEnum):
    ASK_IDENTITY = 0x0005
    IDENTITY = 0x0006
    STOP_UPDATES = 0x0012
    ENABLE = 0x0210
    HOME = 0x0443
    MOVE = 0x0453
    ASK_STATUS = 0x0490
    STATUS = 0x0491
    KEEP_ALIVE = 0x0492
    ASK_PARAMETERS = 0x0531
    PARAMETERS = 0x0532


def short(message: Message, first: int = 0, second: int = 0) -> bytes:
    return _HEADER.pack(message, first | second << 8, _DEVICE, _HOST)


def with_data(message: Message, data: bytes) -> bytes:
    return _HEADER.pack(message, len(data), _DEVICE | _DATA_FOLLOW, _HOST) + data


def receive(read: Callable[[int], bytes]) -> tuple[int, bytes]:
    """Return the next message's id and data, past any stray bytes, or raise `ValueError`.

    Only the header says whether data follow: an MPC320 ends a move with less than the manual says.
    """
    header = bytes(read(_HEADER.size))
    for _ in range(_MAX_STRAY_BYTES):
        message, length, destination, source = _HEADER.unpack(header)
        if (destination, source) == (_HOST, _DEVICE):
            return message, b""
        if (destination, source) == (_HOST | _DATA_FOLLOW, _DEVICE) and length <= _MAX_DATA_BYTES:
            return message, bytes(read(length))
        header = header[1:] + read(1)
    raise ValueError("the replies are not APT messages")

"""The framing of NKT Photonics' Interbus."""

import binascii
import re
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

MODULES, HOSTS = range(1, 161), range(161, 256)
_START, _END = b"\r", b"\n"
_SHORTEST_FRAME, _LONGEST_FRAME = 8, 512


class Kind(IntEnum):
    REFUSED = 0
    BAD_CRC = 1
    BUSY = 2
    ACKNOWLEDGED = 3
    READ = 4
    WRITE = 5
    DATA = 8


class Telegram(NamedTuple):
    destination: int
    source: int
    kind: int
    register: int
    data: bytes = b""


def pack(telegram: Telegram) -> bytes:
    """Return a telegram's frame.

    >>> pack(Telegram(1, 0xA2, Kind.READ, 0x61)).hex(" ")
    '0d 01 a2 04 61 15 0b 0a'
    """
    body = bytes(telegram[:4]) + telegram.data
    body += binascii.crc_hqx(body, 0).to_bytes(2, "big")
    return _START + re.sub(rb"[\n\r^]", lambda m: b"^" + bytes([m[0][0] + 0x40]), body) + _END


def unpack(frame: bytes) -> Telegram | None:
    """Return the telegram that these bytes end with, or None if it is damaged."""
    if not (match := re.search(rb"\r((?:[^\n\r^]|\^[JM\x9e]){6,})\n\Z", frame)):
        return None
    body = re.sub(rb"\^(.)", lambda m: bytes([m[1][0] - 0x40]), match[1])
    if binascii.crc_hqx(body, 0):  # zero over a message with its own CRC
        return None
    return Telegram(body[0], body[1], body[2], body[3], body[4:-2])


def receive(read: Callable[[int], bytes]) -> Telegram | None:
    """Read up to the end of a frame."""
    frame = bytes(read(_SHORTEST_FRAME))
    while not frame.endswith(_END) and len(frame) < _LONGEST_FRAME:
        frame += read(1)
    return unpack(frame)

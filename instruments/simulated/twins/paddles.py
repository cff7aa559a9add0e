"""Simulated Thorlabs MPC320 and MPC220 polarisation paddles."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from instruments.simulated.delay import Delay
from instruments.simulated.serial_server import SerialTwin
from instruments.simulated.world import World

_END, _MIDDLE = 1370, 685
_RAD_PER_COUNT = math.radians(170) / _END
_HOMED, _MOVED = 0x0444, 0x0464
_PATIENCE = 50  # reports, after which it wants a keep-alive
_TOGGLE_S = 0.2


def _words(*values: int) -> bytes:
    return b"".join(value.to_bytes(2, "little") for value in values)


def _long(ident: int, data: bytes) -> bytes:
    return _words(ident, len(data)) + b"\x81\x50" + data


@dataclass
class Paddle:
    motion: Delay
    counts: int = _MIDDLE
    is_homed: bool = True


class MPC320(SerialTwin):
    """It starts disabled. Until a paddle is homed, it reports 0 wherever it is."""

    axes: ClassVar[int] = 3
    fragile_byte = 5

    def __init__(self, world: World, name: str, port: int) -> None:
        self._world = world
        self.paddles = {1 << axis: Paddle(Delay(world)) for axis in range(self.axes)}
        self.enabled, self.speed, self.home = 0, 60, _MIDDLE
        self.sends_updates = self.hangs = False
        self._toggled_at = -math.inf
        self._reports = 0
        self._news: deque[bytes] = deque()
        self._turn()

    def leave_used(self, rng: np.random.Generator) -> None:
        for paddle in self.paddles.values():
            paddle.counts, paddle.is_homed = int(rng.integers(_END + 1)), rng.random() < 0.7
        self.enabled = int(rng.choice([0, 1, 2, sum(self.paddles)]))
        self.speed, self.home = int(rng.integers(10, 101)), int(rng.integers(_END + 1))
        self.sends_updates = bool(rng.integers(2))
        self._reports = int(rng.integers(2 * _PATIENCE))
        self._turn()
        old = _long(0x0491, _words(1, 7, 0, 0, 0, 0x400, 0x8000)) + _words(_MOVED, 1, 0x5001)
        self.leave_traffic(rng, _words(0x0453, 6, 0x01D0, 1, 100, 0), old * 2)

    def _turn(self) -> None:
        self._world.paddles_rad = tuple(p.counts * _RAD_PER_COUNT for p in self.paddles.values())

    def request_length(self, received: bytes) -> int:
        if len(received) < 6:
            return 0
        if received[4:6] == b"\xd0\x01" and not received[3]:
            return 6 + received[2] if len(received) >= 6 + received[2] else 0
        return 6 if received[4:6] == b"\x50\x01" else 1  # a stray byte is dropped

    def answer(self, request: bytes) -> bytes:
        if len(request) < 6 or self.hangs:
            return b""
        reply = self._obey(request[0] | request[1] << 8, request[2], request[3], request[6:])
        news = b"".join(self._report(self._news.popleft()) for _ in range(len(self._news)))
        if self.sends_updates:
            news += b"".join(self._status(mask) for mask in self.paddles)
        return news + reply

    def _obey(self, ident: int, first: int, second: int, data: bytes) -> bytes:
        match ident:
            case 0x0005:
                model = type(self).__name__.encode().ljust(8, b"\0")
                head = (38_000_001).to_bytes(4, "little") + model + _words(16) + bytes([3, 0, 1, 0])
                return _long(0x0006, head + b"SIMULATED".ljust(60, b"\0") + _words(1, 0, self.axes))
            case 0x0011 | 0x0012:
                self.sends_updates = ident == 0x0011
            case 0x0210:
                self.hangs = time.monotonic() - self._toggled_at < _TOGGLE_S
                self.enabled, self._toggled_at = first * (second == 1), time.monotonic()
            case 0x0443:
                self._move(first, self.home, _HOMED)
            case 0x0453 if len(data) == 6:
                mask, counts = (int.from_bytes(part, "little") for part in (data[:2], data[2:]))
                self._move(mask, counts, _MOVED)
            case 0x0490 if first in self.paddles:
                return self._status(first)
            case 0x0492:
                self._reports = 0
            case 0x0531:
                return _long(0x0532, _words(0, self.speed, self.home, 25, 25, 25))
        return b""

    def _report(self, message: bytes) -> bytes:
        self._reports += 1
        return message if self._reports <= _PATIENCE else b""

    def _status(self, mask: int) -> bytes:
        paddle = self.paddles[mask]
        bits = 0x10 * paddle.motion.is_pending | 0x400 * paddle.is_homed
        counts, enabled = paddle.counts * paddle.is_homed, 0x8000 * bool(self.enabled & mask)
        return self._report(_long(0x0491, _words(mask, counts, 0, 0, 0, bits, enabled)))

    def _move(self, mask: int, counts: int, ending: int) -> None:
        if mask not in self.paddles or not self.enabled & mask or counts > _END:
            return
        paddle = self.paddles[mask]

        def arrive() -> None:
            paddle.counts = counts
            paddle.is_homed |= ending == _HOMED
            self._turn()
            self._news.append(_words(ending, mask, 0x5001))  # only a header

        paddle.motion.start(arrive)


class MPC220(MPC320):
    axes = 2

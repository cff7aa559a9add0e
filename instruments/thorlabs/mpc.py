"""Thorlabs' MPC320 and MPC220 motorised polarisation paddles."""

import contextlib
import re
import struct
import time
from typing import Any, ClassVar, NamedTuple

import numpy as np

from instruments.errors import InstrumentError
from instruments.roles import Snapshot
from instruments.serial_driver import SerialDriver
from instruments.thorlabs import apt
from instruments.thorlabs.apt import Message

_FULL_COUNTS, _FULL_DEGREES = 1370, 170
_MOVING, _HOMED, _ENABLED = 0x2F0, 0x400, 0x8000_0000  # jogging and homing are moves too
_DATA_BYTES = {Message.IDENTITY: 84, Message.STATUS: 14, Message.PARAMETERS: 12}
_MAX_UNASKED = 200
_TIMEOUT_S = 30.0  # at the lowest speed, the whole way takes 4.3 s
_ENABLING_S = 0.2  # a unit that is hurried after enabling can hang until it is unplugged
# A paddle that rests this near its target for this long has arrived.
_NEAR_COUNTS, _REST_S = 3, 0.3


class _Status(NamedTuple):
    counts: int
    bits: int

    def has(self, bits: int) -> bool:
        return self.bits & bits == bits

    @property
    def is_still(self) -> bool:
        return not self.bits & _MOVING


class MPC320(SerialDriver):
    """Each axis runs from 0 to 1 for 0 to 170 degrees. The paddles move one at a time."""

    axes: ClassVar[int] = 3
    identity_pattern = r"^Thorlabs,MPC320"
    terminator = ""

    def __init__(self, adapter: Any, name: str = "polarisation", port: int = 1, **_: Any) -> None:
        super().__init__(adapter, name, port)
        self._targets: dict[int, int] = {}

    def _request(self, request: bytes, answer: Message, start: bytes = b"") -> bytes:
        """Return the data of the answer, passing over the messages that come unasked."""
        self.adapter.write_bytes(request)
        with contextlib.suppress(ValueError):
            for _ in range(_MAX_UNASKED):
                message, data = apt.receive(self.adapter.read_bytes)
                if (
                    message == answer
                    and len(data) == _DATA_BYTES[answer]
                    and data.startswith(start)
                ):
                    return data
        raise self.garbled("the replies are not an MPC's; check the address and the cable")

    def read_identity(self) -> str:
        # Half a request in the unit's buffer swallows the keep-alives rather than what matters.
        opening = apt.short(Message.KEEP_ALIVE) * 2 + apt.short(Message.STOP_UPDATES)
        data = self._request(opening + apt.short(Message.ASK_IDENTITY), Message.IDENTITY)
        serial, model, _, minor, interim, major, notes = struct.unpack_from("<I8sH3Bx48s", data)
        model, notes = (re.split(rb"[^ -~]", text)[0].decode().strip() for text in (model, notes))
        return f"Thorlabs,{model},{serial},{major}.{interim}.{minor},{notes}".rstrip(",")

    def _statuses(self, *paddles: int) -> list[_Status]:
        """Return the state of some paddles, counted from 0, or else of all."""

        def status(paddle: int) -> _Status:
            request, mask = apt.short(Message.ASK_STATUS, 1 << paddle), bytes([1 << paddle, 0])
            return _Status(*struct.unpack("<2xi4xI", self._request(request, Message.STATUS, mask)))

        def ask() -> list[_Status]:
            # The parameters never come unasked, so any status that follows them is fresh.
            # Without keep-alives, the unit stops reporting.
            request = apt.short(Message.KEEP_ALIVE) + apt.short(Message.ASK_PARAMETERS)
            self._request(request, Message.PARAMETERS)
            return [status(paddle) for paddle in paddles or range(self.axes)]

        return self._asking("reading the paddles", ask)

    def _send(self, subject: str, request: bytes) -> None:
        self._asking(subject, lambda: self.adapter.write_bytes(request))

    def _await(self, bits: int, complaint: str, *paddles: int) -> None:
        self.wait_until(
            lambda: all(each.has(bits) and each.is_still for each in self._statuses(*paddles)),
            _TIMEOUT_S,
            f"{complaint}; see that the paddles are free, and unplug the unit for a moment",
        )

    def configure(self) -> None:
        """Enable the paddles for good, and home those that do not know where they are."""
        self._targets.clear()
        if not all(each.has(_ENABLED) for each in self._statuses()):
            self._send("enabling", apt.short(Message.ENABLE, (1 << self.axes) - 1, 1))
            self.sleep(_ENABLING_S)
        self._await(_ENABLED, "the paddles are not enabled and at rest")
        for paddle, status in enumerate(self._statuses()):
            if not status.has(_HOMED):
                self._send("homing", apt.short(Message.HOME, 1 << paddle))
                self._await(_HOMED, f"paddle {paddle + 1} has not found its home", paddle)

    def position(self) -> np.ndarray:
        counts = np.array([each.counts for each in self._statuses()])
        # A paddle can come to rest just past an end, and `move_to` must take what this returns.
        return np.clip(counts / _FULL_COUNTS, 0, 1)

    def move_to(self, position: np.ndarray) -> None:
        position = np.asarray(position, float)
        if position.shape != (self.axes,) or not np.all((position >= 0) & (position <= 1)):
            raise InstrumentError(
                f"{self.name}: a position is {self.axes} numbers from 0 to 1, not {position}"
            )
        statuses = self._statuses()
        if not all(each.has(_ENABLED | _HOMED) for each in statuses):
            raise InstrumentError(
                f"{self.name}: the paddles are not enabled and homed, as after a loss of power; "
                "configure the controller, or start the run again"
            )
        for paddle, status in enumerate(statuses):
            target = round(float(position[paddle]) * _FULL_COUNTS)
            slack = _NEAR_COUNTS if self._targets.get(paddle) == target else 0
            if abs(status.counts - target) > slack or not status.is_still:
                self._move(paddle, target)

    def _move(self, paddle: int, target: int) -> None:
        """The position is polled, since the message that ends a move may be an older move's."""
        self._send("moving", apt.with_data(Message.MOVE, struct.pack("<Hi", 1 << paddle, target)))
        away_at = time.monotonic()

        def has_arrived() -> bool:
            nonlocal away_at
            status = self._statuses(paddle)[0]
            if not status.is_still or abs(status.counts - target) > _NEAR_COUNTS:
                away_at = time.monotonic()
                return False
            return status.counts == target or time.monotonic() - away_at > _REST_S

        self.wait_until(
            has_arrived,
            _TIMEOUT_S,
            f"paddle {paddle + 1} has not reached {target / _FULL_COUNTS * _FULL_DEGREES:.1f} "
            "degrees; see that it is free, and that the fibre is not taut",
        )
        self._targets[paddle] = target

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        for number, share in enumerate(self.position().tolist(), 1):
            snapshot[f"paddle_{number}_degrees"] = round(share * _FULL_DEGREES, 2)
        return snapshot

    def make_safe(self) -> None:
        """Paddles put nothing out. They stay enabled, since toggling that can hang the unit."""


class MPC220(MPC320):
    axes = 2
    identity_pattern = r"^Thorlabs,MPC220"

"""Serving a twin on a pseudo-terminal, which a client opens as a serial port."""

import contextlib
import os
import select
import threading
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from instruments.errors import InstrumentError
from instruments.simulated.world import World


class SerialTwin(ABC):
    """An instrument that cuts a stream of bytes into requests, and answers some of them."""

    request_bytes: ClassVar[int]  # where all requests have one length
    fragile_byte: ClassVar[int] = -1  # the one that a garbled reply has wrong
    half_request = b""  # in the instrument's buffer when the server starts
    unread = b""  # on its way to an earlier client

    def request_length(self, received: bytes) -> int:
        """Return how many of these bytes make up the first request, or 0 while some are missing."""
        return self.request_bytes if len(received) >= self.request_bytes else 0

    @abstractmethod
    def answer(self, request: bytes) -> bytes: ...

    @abstractmethod
    def leave_used(self, rng: np.random.Generator) -> None:
        """Take on a random state that an earlier user may have left."""

    def leave_traffic(self, rng: np.random.Generator, request: bytes, replies: bytes) -> None:
        """Keep, perhaps, the start of a request and the end of some replies."""
        self.half_request = request[: rng.integers(len(request)) * rng.integers(2)]
        self.unread = replies[rng.integers(len(replies)) :] * int(rng.integers(2))


class SerialServer:
    """As on a real line, the instrument cannot tell that its client has reconnected."""

    def __init__(self, twin: SerialTwin, world: World, name: str) -> None:
        if not hasattr(os, "openpty"):
            raise InstrumentError(
                f"{name}: a serial instrument is simulated on a pseudo-terminal, and this system "
                "has none; simulate another model"
            )
        import tty

        self.twin, self._world, self._name = twin, world, name
        # The port stays open here too, or the line would hang up between clients.
        self._line, self._port = os.openpty()
        tty.setraw(self._port)
        os.set_blocking(self._line, False)
        self.address = f"ASRL{os.ttyname(self._port)}::INSTR"
        self._woken, self._wake = os.pipe()
        self._late = twin.unread  # opening the port would discard what is already there
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        received = self.twin.half_request
        while self._woken not in select.select([self._line, self._woken], [], [])[0]:
            # What a client leaves unread is lost once the buffer is full.
            with contextlib.suppress(BlockingIOError):
                received += os.read(self._line, 4096)
                while size := self.twin.request_length(received):
                    request, received = received[:size], received[size:]
                    os.write(self._line, self._with_faults(self.twin.answer(request)))

    def _with_faults(self, reply: bytes) -> bytes:
        """A late reply comes at the worst moment: just after the next request."""
        late, lost, garbled = (
            bool(reply) and self._world.faults.strikes(kind, self._name)
            for kind in ("late-reply", "lost-reply", "garbled-reply")
        )
        if garbled:
            damaged = bytearray(reply)
            damaged[self.twin.fragile_byte] ^= 0x08
            reply = bytes(damaged)
        if lost:
            reply = b""
        overdue, self._late = self._late, reply if late else b""
        return overdue if late else overdue + reply

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        os.write(self._wake, b"\0")
        self._thread.join()
        for descriptor in (self._line, self._port, self._woken, self._wake):
            os.close(descriptor)

"""Reading and writing pyvisa-py's raw socket, with deadlines that hold.

Its own reads outlive their timeout while bytes trickle in, spin on a closed peer, and are slow.
"""

import contextlib
import socket
import struct
import time

from instruments.deadline import POLL_S, Deadline

CHUNK_BYTES = 2**18
MAX_LINE_BYTES = 2**22


def discard_unsent(link: socket.socket) -> None:
    """Make closing a reset, or the system would deliver an abandoned command when it next can."""
    with contextlib.suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class SocketLink:
    def __init__(self, link: socket.socket, timeout_s: float) -> None:
        """`timeout_s` holds for a call that brings no deadline of its own."""
        self._link, self._timeout_s = link, timeout_s
        self._ahead = bytearray()
        # Nagle's algorithm costs 42 ms a query, and pyvisa-py refuses the attribute for it.
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.settimeout(POLL_S)

    def clear(self, deadline: Deadline) -> None:
        """Drop what has arrived already. A socket has no device clear."""
        self._ahead.clear()
        self._link.settimeout(0)
        with contextlib.suppress(BlockingIOError):
            while self._link.recv(CHUNK_BYTES):
                deadline.note_progress()
                deadline.check()
        self._link.settimeout(POLL_S)

    def write(self, content: bytes, deadline: Deadline | None = None) -> None:
        deadline, rest = deadline or Deadline(self._timeout_s, float("inf")), memoryview(content)
        while rest:
            with contextlib.suppress(TimeoutError):
                rest = rest[self._link.send(rest[:CHUNK_BYTES]) :]
                deadline.note_progress()
            if rest:
                deadline.check()

    def _receive(self, target: memoryview, deadline: Deadline) -> int:
        while True:
            deadline.check()
            try:
                count = self._link.recv_into(target)
            except TimeoutError:
                continue
            if not count:
                raise ConnectionError("the instrument closed the link")
            deadline.note_progress()
            return count

    def read_line(self, terminator: bytes, deadline: Deadline | None = None) -> bytes:
        deadline, piece = deadline or Deadline(self._timeout_s), memoryview(bytearray(4096))
        while (end := self._ahead.find(terminator)) < 0:
            if len(self._ahead) > MAX_LINE_BYTES:
                raise ConnectionError("the reply has no end")
            self._ahead += piece[: self._receive(piece, deadline)]
        line, self._ahead = self._ahead[:end], self._ahead[end + len(terminator) :]
        return bytes(line)

    def read_into(self, data: bytearray, deadline: Deadline | float) -> None:
        """A deadline that is a number is a time by `time.monotonic`."""
        if not isinstance(deadline, Deadline):
            deadline = Deadline(self._timeout_s, deadline - time.monotonic() - self._timeout_s)
        done = min(len(data), len(self._ahead))
        data[:done], self._ahead = self._ahead[:done], self._ahead[done:]
        while done < len(data):
            done += self._receive(memoryview(data)[done:], deadline)

    def close(self, abandoned: bool = False) -> None:
        if abandoned:
            discard_unsent(self._link)
        self._link.close()

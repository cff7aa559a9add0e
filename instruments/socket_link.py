"""Reading and writing pyvisa-py's raw socket, with deadlines that hold.

Its own reads outlive their timeout while bytes trickle in, spin on a closed peer, and are slow.
"""

import socket
import time

_CHUNK_BYTES = 2**18
_MAX_LINE_BYTES = 2**22


class SocketLink:
    def __init__(self, link: socket.socket, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self._ahead = bytearray()
        # Nagle's algorithm costs 42 ms a query, and pyvisa-py refuses the attribute for it.
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.settimeout(timeout_s)

    def write(self, content: bytes) -> None:
        for start in range(0, len(content), _CHUNK_BYTES):
            self._link.sendall(memoryview(content)[start : start + _CHUNK_BYTES])

    def _receive(self, target: memoryview, deadline: float) -> int:
        if time.monotonic() > deadline:
            raise ConnectionError("the reply slowed to a crawl")
        if not (count := self._link.recv_into(target)):
            raise ConnectionError("the instrument closed the link")
        return count

    def read_line(self, terminator: bytes) -> bytes:
        deadline, piece = time.monotonic() + self._timeout_s, memoryview(bytearray(4096))
        while (end := self._ahead.find(terminator)) < 0:
            if len(self._ahead) > _MAX_LINE_BYTES:
                raise ConnectionError("the reply has no end")
            self._ahead += piece[: self._receive(piece, deadline)]
        line, self._ahead = self._ahead[:end], self._ahead[end + len(terminator) :]
        return bytes(line)

    def read_into(self, data: bytearray, deadline: float) -> None:
        done = min(len(data), len(self._ahead))
        data[:done], self._ahead = self._ahead[:done], self._ahead[done:]
        while done < len(data):
            done += self._receive(memoryview(data)[done:], deadline)

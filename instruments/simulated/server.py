"""Serving a twin on a loopback port."""

import contextlib
import re
import socket
import threading
from collections.abc import Callable, Iterator

from instruments.simulated.scpi import Twin
from instruments.simulated.wire import Wire

LOOPBACK = "127.0.0.1"
_MAX_TEXT_BYTES = 2**16
_MAX_BLOCK_BYTES = 2**29

Command = tuple[str, list[str], bytes]


class _Reader:
    """Cuts a byte stream into messages. Blocks are read by count, whatever bytes they hold."""

    def __init__(self, link: socket.socket, terminator: bytes) -> None:
        self._link = link
        self._buffer = bytearray()
        self._mark = re.compile(rb"[;" + terminator + rb"]|#[1-9]")

    def _receive(self, most: int) -> bytes:
        if not (data := self._link.recv(min(most, 2**20))):
            raise ConnectionError("the client has left")
        return data

    def _take(self, size: int) -> bytes:
        pieces = [bytes(self._buffer[:size])]
        del self._buffer[:size]
        # The rest of a long block bypasses the buffer, which would be copied as it grew.
        while size := size - len(pieces[-1]):
            pieces.append(self._receive(size))
        return b"".join(pieces)

    def message(self) -> Iterator[Command]:
        """Yield each command of one message; after `;` a header continues the last one's path."""
        path, text, data = "", b"", b""
        while True:
            while not (mark := self._mark.search(self._buffer)):
                if len(self._buffer) > _MAX_TEXT_BYTES:
                    raise ConnectionError("the message has no end")
                self._buffer += self._receive(_MAX_TEXT_BYTES)
            ending = bytes(mark[0])
            text += self._take(mark.end())[: -len(ending)]
            if ending.startswith(b"#"):
                count = self._take(int(ending[1:]))
                if not count.isdigit() or int(count) > _MAX_BLOCK_BYTES:
                    raise ConnectionError("the block's length makes no sense")
                data = self._take(int(count))
                continue
            if words := text.decode("latin-1").split(maxsplit=1):
                header = words[0] if words[0][0] in ":*" else path + words[0]
                if not header.startswith("*"):
                    path = header[: header.rfind(":") + 1]
                parameters = [part.strip() for part in "".join(words[1:]).split(",")]
                yield header, [part for part in parameters if part], data
            if ending != b";":
                return
            text, data = b"", b""


class Server:
    """Any number of clients may connect; they share the twin's state."""

    def __init__(
        self, twin: Twin, port: int = 0, strikes: Callable[[str], bool] = lambda _: False
    ) -> None:
        """`strikes` says whether a fault of a kind happens now."""
        self.twin = twin
        self._strikes = strikes
        self._listener = socket.create_server((LOOPBACK, port))
        self._port = self._listener.getsockname()[1]
        self.address = f"TCPIP0::{LOOPBACK}::{self._port}::SOCKET"
        self._links: set[socket.socket] = set()
        self._closing = False
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        with self._listener:
            while True:
                link, _ = self._listener.accept()
                if self._closing:
                    link.close()
                    return
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._links.add(link)
                threading.Thread(target=self._serve, args=(link,), daemon=True).start()

    def _serve(self, link: socket.socket) -> None:
        reader = _Reader(link, self.twin.terminator)
        wire = Wire(link, self.twin, self._strikes)
        with link, contextlib.suppress(OSError):
            while True:
                replies = [wire.execute(*command) for command in reader.message()]
                if parts := [reply for reply in replies if reply is not None]:
                    wire.send(b";".join(parts))
        self._links.discard(link)

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        # Closing a listener does not wake its `accept` on every system; a last client does.
        socket.create_connection((LOOPBACK, self._port)).close()
        self._thread.join()
        for link in list(self._links):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

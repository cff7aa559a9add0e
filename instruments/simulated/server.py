"""Serving a twin on a loopback port, as a raw socket."""

import contextlib
import io
import re
import socket
import threading
from collections.abc import Callable, Iterator
from typing import ClassVar, NoReturn

from instruments.simulated.scpi import Twin
from instruments.simulated.wire import Wire

LOOPBACK = "127.0.0.1"
_MAX_TEXT_BYTES = 2**16
_MAX_BLOCK_BYTES = 2**29
MAX_MESSAGE_BYTES = _MAX_BLOCK_BYTES + _MAX_TEXT_BYTES
_UPLOAD = re.compile(rb"#[1-9]")
_OPENING_BYTES = 256  # of a message, within which an upload's block begins

Command = tuple[str, list[str], bytes]


class _Reader:
    """Cuts a byte stream into messages. Blocks are read by count, whatever bytes they hold."""

    def __init__(
        self,
        receive: Callable[[int], bytes],
        terminator: bytes,
        before_block: Callable[[], None] = lambda: None,
    ) -> None:
        self._source, self._before_block = receive, before_block
        self._buffer = bytearray()
        self._mark = re.compile(rb"[;" + terminator + rb"]|#[1-9]")

    def _receive(self, most: int) -> bytes:
        if not (data := self._source(min(most, 2**20))):
            raise ConnectionError("the client has left")
        return data

    @property
    def is_empty(self) -> bool:
        return not self._buffer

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
                self._before_block()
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


def receive(link: socket.socket, size: int) -> bytearray:
    """Read exactly `size` bytes."""
    if size > MAX_MESSAGE_BYTES:
        raise ConnectionError("the message's length makes no sense")
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        if not (count := link.recv_into(rest)):
            raise ConnectionError("the client has left")
        rest = rest[count:]
    return data


class Server:
    """Any number of clients may connect; they share the twin's state."""

    address_form: ClassVar[str] = "TCPIP0::{host}::{port}::SOCKET"

    def __init__(
        self,
        twin: Twin,
        port: int = 0,
        strikes: Callable[[str], bool] = lambda _: False,
        keeps_replies: bool = False,
    ) -> None:
        """`strikes` says whether a fault of a kind happens now.

        With `keeps_replies`, what a client leaves unread goes to the next one.
        """
        self.twin = twin
        self._strikes, self._keeps_replies = strikes, keeps_replies
        self._listener = socket.create_server((LOOPBACK, port))
        self._port = self._listener.getsockname()[1]
        self.address = self.address_form.format(host=LOOPBACK, port=self._port)
        self._links: set[socket.socket] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        with self._listener:
            while True:
                link, _ = self._listener.accept()
                if self._closing.is_set():
                    link.close()
                    return
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._links.add(link)
                threading.Thread(target=self._serve, args=(link,), daemon=True).start()

    def _serve(self, link: socket.socket) -> None:
        with link, contextlib.suppress(OSError):
            self._converse(link)
        self._links.discard(link)

    def _converse(self, link: socket.socket) -> None:
        """Serve one connection, until an OSError ends it."""

        def before_block() -> None:
            if self._strikes("stalled-upload"):
                self._stall(link)

        reader = _Reader(link.recv, self.twin.terminator, before_block)
        wire = Wire(link, self.twin, self._strikes, self._keeps_replies)
        while True:
            wire.answer(reader.message())

    def _stall(self, link: socket.socket) -> NoReturn:
        """Read no more, and keep the connection open for as long as the client does."""
        while not self._closing.wait(0.1):
            link.getpeername()  # raises once the client has reset it
        raise ConnectionError

    def _receive_part(self, link: socket.socket, size: int, message: bytearray) -> None:
        """Add to a message that the transport delivers in parts."""
        if len(message) + size > MAX_MESSAGE_BYTES:
            raise ConnectionError("the message has no end")
        opening = receive(link, min(size, _OPENING_BYTES))
        if not message and _UPLOAD.search(opening) and self._strikes("stalled-upload"):
            self._stall(link)
        message += opening
        message += receive(link, size - len(opening))

    def _answer_whole(self, message: bytearray, wire: Wire) -> None:
        """Carry out and empty a message whose end the transport has marked."""
        # That mark does for a terminator, and one too many only makes an empty message.
        message += self.twin.terminator
        source, size = io.BytesIO(message), len(message)
        message.clear()
        reader = _Reader(source.read, self.twin.terminator)
        while source.tell() < size or not reader.is_empty:
            wire.answer(reader.message())

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        # Closing a listener does not wake its `accept` on every system; a last client does.
        socket.create_connection((LOOPBACK, self._port)).close()
        self._thread.join()
        for link in list(self._links):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

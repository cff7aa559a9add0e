"""VXI-11, HiSLIP and serial ports through pyvisa-py, mended where its own calls fall short."""

import contextlib
import socket
import traceback
from collections.abc import Callable
from typing import Any

from instruments.link_thread import LinkThread
from instruments.socket_link import CHUNK_BYTES, SocketLink, discard_unsent
from instruments.visa_link import VisaLink

_VXI11_TERMINATOR_SET, _VXI11_ENDS, _VXI11_TIMEOUT = 128, 2 | 4, 15
_VXI11_LEAST_BYTES = 1024  # what the standard has every instrument take


class _WatchedSocket(socket.socket):
    """Reports progress, and raises once the peer has closed, where pyvisa-py would spin."""

    moved: Callable[[], None]

    def _heard(self, count: int) -> None:
        if not count:
            raise ConnectionError("the instrument closed the link")
        self.moved()

    def recv(self, *arguments: Any) -> bytes:
        self._heard(len(data := super().recv(*arguments)))
        return data

    def recv_into(self, *arguments: Any, **options: Any) -> int:
        self._heard(count := super().recv_into(*arguments, **options))
        return count

    def sendall(self, data: Any, flags: int = 0, /) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self.send(rest[:CHUNK_BYTES], flags) :]
            self.moved()


class _NetworkLink(VisaLink):
    socket_names: tuple[str, ...]  # the attributes of pyvisa-py's client that hold its sockets

    def __init__(self, resource: Any, thread: LinkThread, session: Any) -> None:
        super().__init__(resource, thread)
        self._session, self._client = session, session.interface
        self._sockets = [self._watch(name) for name in self.socket_names]

    def _watch(self, name: str) -> socket.socket:
        link = _WatchedSocket(fileno=getattr(self._client, name).detach())
        link.moved = lambda: self._deadline.note_progress()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        setattr(self._client, name, link)
        return link

    def _sees_progress(self) -> bool:
        return True

    def close(self, abandoned: bool = False) -> None:
        for link in self._sockets * abandoned:
            discard_unsent(link)
        super().close(abandoned)

    def _sever(self) -> None:
        for link in self._sockets:
            discard_unsent(link)
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)


class Vxi11Link(_NetworkLink):
    socket_names = ("sock",)

    def _set_timeout(self, timeout_s: float) -> None:
        super()._set_timeout(timeout_s)
        self._sockets[0].settimeout(timeout_s + 1)  # pyvisa-py sends without any

    def _receive(self, most: int, terminator: bytes) -> tuple[bytes, bool]:
        """Make one call: pyvisa-py's read takes all the time so far off each piece's timeout."""
        session = self._session
        error, reason, data = self._client.device_read(
            session.link,
            min(most, max(session.max_recv_size, _VXI11_LEAST_BYTES)),
            self._settings["timeout"],
            session.lock_timeout,
            _VXI11_TERMINATOR_SET if terminator else 0,
            terminator[-1] if terminator else 0,
        )
        if error == _VXI11_TIMEOUT:
            raise TimeoutError
        if error:
            raise ConnectionError(f"a read ended with VXI-11 error {error}")
        if len(data) > most:
            raise ConnectionError("the instrument sent more than was asked for")
        return data, bool(reason & _VXI11_ENDS)


class HislipLink(_NetworkLink):
    socket_names = ("_sync", "_async")

    def _clear(self) -> None:
        """pyvisa-py's own clear sleeps for 0.1 s, and fails on a reply that is under way."""
        from pyvisa_py.protocols import hislip  # type: ignore[import-untyped]

        link = self._sockets[0]
        hislip.send_msg(link, "DeviceClearComplete", self._client.async_device_clear(), 0)
        while (header := hislip.RxHeader(link)).msg_type != "DeviceClearAcknowledge":
            hislip.receive_flush(link, header.payload_length)

    def _receive(self, most: int, terminator: bytes) -> tuple[bytes, bool]:
        data, has_ended = super()._receive(most, terminator)
        if not data:  # past a reply's end pyvisa-py returns nothing, at once and for ever
            raise ConnectionError("the reply ended early")
        return data, has_ended


class SerialLink(VisaLink):
    """Reads the port itself: a read by pyvisa-py cannot be cancelled, and would rob the next link."""

    def __init__(self, resource: Any, thread: LinkThread, session: Any) -> None:
        super().__init__(resource, thread)
        self._port = session.interface

    def _receive(self, most: int, terminator: bytes) -> tuple[bytes, bool]:
        data = self._port.read_until(terminator, most) if terminator else self._port.read(most)
        if not data:
            raise TimeoutError
        return data, bool(terminator) and data.endswith(terminator)

    def _sever(self) -> None:
        # Closing would wait for the unsent bytes.
        for name in ("cancel_read", "cancel_write", "reset_output_buffer"):
            with contextlib.suppress(Exception):
                getattr(self._port, name)()


def link_for(resource: Any, thread: LinkThread, timeout_s: float) -> SocketLink | VisaLink:
    """Return the best link for an open resource. Another library's gets the general one."""
    session: Any = getattr(resource.visalib, "sessions", {}).get(resource.session)
    client = getattr(session, "interface", None)
    if isinstance(client, socket.socket):
        return SocketLink(client, timeout_s)
    for kind in (Vxi11Link, HislipLink):
        if all(isinstance(getattr(client, n, None), socket.socket) for n in kind.socket_names):
            return kind(resource, thread, session)
    if hasattr(client, "read_until"):
        return SerialLink(resource, thread, session)
    return VisaLink(resource, thread)


def close_half_open(error: BaseException | None) -> None:
    """Close the sockets of a failed opening, which pyvisa-py leaves to the garbage collector.

    An instrument takes only a few links, and the error that refers to these may be kept for long.
    """
    while error is not None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").startswith("pyvisa_py.protocols"):
                for name in (*Vxi11Link.socket_names, *HislipLink.socket_names):
                    if link := getattr(frame.f_locals.get("self"), name, None):
                        link.close()
        error = error.__context__

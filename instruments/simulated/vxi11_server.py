"""Serving a twin over VXI-11's core channel. The address names the port, so no portmapper runs."""

import socket
import struct
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from instruments.simulated.scpi import Twin
from instruments.simulated.server import Server, receive
from instruments.simulated.wire import TRICKLE_S, Wire

_CORE_PROGRAM = 0x0607AF
_CREATE_LINK, _WRITE, _READ, _CLEAR, _DESTROY_LINK = 10, 11, 12, 15, 23
_LAST_FRAGMENT = 2**31
_NO_SUCH_PROGRAM, _NO_SUCH_PROCEDURE = 1, 3
_PARAMETER_ERROR, _TIMEOUT = 5, 15
_END_FLAG, _TERMINATOR_FLAG = 8, 128
_COUNT_REASON, _TERMINATOR_REASON, _END_REASON = 1, 2, 4


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}I", *numbers)


def _receive_words(link: socket.socket, count: int) -> tuple[int, ...]:
    return struct.unpack(f">{count}I", receive(link, 4 * count))


@dataclass
class _Output:
    data: bytes
    ends: bool = True
    is_slow: bool = False
    fetched: int = 0


class _Vxi11Wire(Wire):
    """Nothing is sent unasked: replies wait until the client fetches them."""

    def __init__(
        self, link: socket.socket, twin: Twin, strikes: Callable[[str], bool], keeps_replies: bool
    ) -> None:
        super().__init__(link, twin, strikes, keeps_replies)
        self._outputs: deque[_Output | None] = deque()  # at None the link drops

    def _put(self, data: bytes, ends: bool = True) -> None:
        self._outputs.append(_Output(data, ends))

    def _trickle(self, data: bytes) -> None:
        self._outputs.append(_Output(data, is_slow=True))

    def _drop(self) -> None:
        self._outputs.append(None)

    def clear(self) -> None:
        super().clear()
        self._outputs.clear()

    def fetch(self, most: int, terminator: bytes) -> tuple[bytes, int] | None:
        """Return the next piece and the reasons for its end, if there is one."""
        if not self._outputs:
            return None
        if (output := self._outputs[0]) is None:
            raise ConnectionError
        if output.is_slow:
            time.sleep(TRICKLE_S)
        piece = output.data[output.fetched : output.fetched + (1 if output.is_slow else most)]
        reason = 0
        if terminator and terminator in piece:
            piece, reason = piece[: piece.index(terminator) + 1], _TERMINATOR_REASON
        output.fetched += len(piece)
        if output.fetched == len(output.data):
            self._outputs.popleft()
            reason |= _END_REASON * output.ends
        return piece, reason

    def keep_unfetched(self) -> None:
        rest = b"".join(each.data[each.fetched :] for each in self._outputs if each)
        if rest and self._keeps_replies:
            self._twin.unread.append(rest.removesuffix(self._twin.terminator))


class Vxi11Server(Server):
    """Each connection carries one link. There are no locks, service requests or abort channel."""

    address_form = "TCPIP0::{host},{port}::inst0::INSTR"
    max_recv_size = 2**20  # the most bytes in one call, either way
    piece_s = 0.0  # how long each read takes; one whose io_timeout is shorter fails

    def _converse(self, link: socket.socket) -> None:
        wire = _Vxi11Wire(link, self.twin, self._strikes, self._keeps_replies)
        message = bytearray()
        try:
            while True:
                self._serve_call(link, wire, message)
        finally:
            wire.keep_unfetched()

    def _serve_call(self, link: socket.socket, wire: _Vxi11Wire, message: bytearray) -> None:
        """Answer one remote procedure call (RFC 5531)."""
        mark, call, _, _, program, _, procedure = _receive_words(link, 7)
        left = mark - _LAST_FRAGMENT - 24
        for _ in ("credentials", "verifier"):
            size = _receive_words(link, 2)[1]
            left -= 8 + len(receive(link, size + -size % 4))
        if left < {_WRITE: 20, _READ: 24}.get(procedure, 0):
            raise ConnectionError("the call is cut short or in fragments")
        status, result = 0, b""
        if program == _CORE_PROGRAM and procedure == _WRITE:
            result = self._write(link, left, wire, message)
        else:
            arguments = receive(link, left)
            if program != _CORE_PROGRAM:
                status = _NO_SUCH_PROGRAM
            elif procedure == _CREATE_LINK:
                result = _words(0, 1, 0, self.max_recv_size)
            elif procedure == _READ:
                result = self._read(wire, *struct.unpack_from(">4xII4xI3xc", arguments))
            elif procedure in (_CLEAR, _DESTROY_LINK):
                if procedure == _CLEAR:
                    wire.clear()
                message.clear()
                result = _words(0)
            else:
                status = _NO_SUCH_PROCEDURE
        link.sendall(_words(_LAST_FRAGMENT + 24 + len(result), call, 1, 0, 0, 0, status) + result)

    def _write(self, link: socket.socket, left: int, wire: Wire, message: bytearray) -> bytes:
        *_, flags, size = _receive_words(link, 5)
        if size > min(self.max_recv_size, left - 20):
            receive(link, left - 20)
            return _words(_PARAMETER_ERROR, 0)
        self._receive_part(link, size, message)
        receive(link, left - 20 - size)
        if flags & _END_FLAG:
            self._answer_whole(message, wire)
        return _words(0, size)

    def _read(
        self, wire: _Vxi11Wire, asked: int, timeout_ms: int, flags: int, terminator: bytes
    ) -> bytes:
        found = None
        if timeout_ms / 1000 >= self.piece_s:
            if self.piece_s:
                time.sleep(self.piece_s)
            most = min(asked, self.max_recv_size)
            found = wire.fetch(most, terminator if flags & _TERMINATOR_FLAG else b"")
        if found is None:
            if wire.client_has_left(within_s=timeout_ms / 1000):
                raise ConnectionError
            return _words(_TIMEOUT, 0, 0)
        piece, reason = found
        reason |= _COUNT_REASON * (len(piece) == asked)
        return _words(0, reason, len(piece)) + piece + bytes(-len(piece) % 4)

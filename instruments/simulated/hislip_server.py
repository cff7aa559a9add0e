"""Serving a twin over HiSLIP 1.0 (IVI-6.1), in synchronised mode."""

import itertools
import socket
import struct

from instruments.simulated.server import Server, receive
from instruments.simulated.wire import Wire

_HEADER = struct.Struct(">2sBBIQ")
_INITIALIZE, _INITIALIZED, _FATAL_ERROR, _ERROR, _DATA, _DATA_END = 0, 1, 2, 3, 6, 7
_CLEAR_COMPLETE, _CLEARED, _MAX_SIZE, _MAX_SIZE_IS = 8, 9, 15, 16
_ASYNC_INITIALIZE, _ASYNC_INITIALIZED, _ASYNC_CLEAR, _ASYNC_CLEARING = 17, 18, 19, 23
_BAD_HEADER = _UNKNOWN_KIND = 1
_VERSION = 0x0100
_MAX_MESSAGE_BYTES = 2**20
_SENT_BYTES = 2**18  # in one message, well below what VISA libraries take by default
_sessions = itertools.count()


def _send(
    link: socket.socket, kind: int, parameter: int = 0, payload: bytes = b"", code: int = 0
) -> None:
    link.sendall(_HEADER.pack(b"HS", kind, code, parameter, len(payload)) + payload)


class _HislipWire(Wire):
    message_id = 0  # of the client's last message, which a reply must bear

    def _put(self, data: bytes, ends: bool = True) -> None:
        for start in range(0, len(data), _SENT_BYTES):
            kind = _DATA_END if ends and start + _SENT_BYTES >= len(data) else _DATA
            _send(self._link, kind, self.message_id, data[start : start + _SENT_BYTES])


class HislipServer(Server):
    """A client makes two connections, for data and for control. There are no locks or status."""

    address_form = "TCPIP0::{host}::hislip0,{port}::INSTR"

    def _converse(self, link: socket.socket) -> None:
        wire = _HislipWire(link, self.twin, self._strikes, self._keeps_replies)
        message = bytearray()
        while True:
            prologue, kind, _, parameter, size = _HEADER.unpack(receive(link, _HEADER.size))
            if prologue != b"HS":
                _send(link, _FATAL_ERROR, code=_BAD_HEADER)
                return
            if kind in (_DATA, _DATA_END):
                self._receive_part(link, size, message)
                wire.message_id = parameter
                if kind == _DATA_END:
                    self._answer_whole(message, wire)
                continue
            receive(link, size)
            if kind == _INITIALIZE:
                _send(link, _INITIALIZED, _VERSION << 16 | next(_sessions) % 2**16)
            elif kind == _ASYNC_INITIALIZE:
                _send(link, _ASYNC_INITIALIZED)
            elif kind == _MAX_SIZE:
                _send(link, _MAX_SIZE_IS, payload=struct.pack(">Q", _MAX_MESSAGE_BYTES))
            elif kind == _ASYNC_CLEAR:
                _send(link, _ASYNC_CLEARING)
            elif kind == _CLEAR_COMPLETE:
                wire.clear()
                message.clear()
                _send(link, _CLEARED)
            else:
                _send(link, _ERROR, code=_UNKNOWN_KIND)

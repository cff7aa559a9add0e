"""A twin's end of one connection, where injected faults spoil its replies."""

import re
import socket
import time
from collections.abc import Callable, Sequence

from instruments.simulated.scpi import Twin

_BLOCK = re.compile(rb"([^#]{0,64})#([1-9])")
_LEAST_BLOCK_BYTES = 1024


class Wire:
    def __init__(self, link: socket.socket, twin: Twin, strikes: Callable[[str], bool]) -> None:
        self._link, self._twin, self._strikes = link, twin, strikes
        self._late = b""

    def execute(self, header: str, parameters: Sequence[str], data: bytes) -> bytes | None:
        twin, strikes, name = self._twin, self._strikes, header.upper().lstrip(":")
        if strikes("reset"):
            with twin.lock:
                twin.reset()
            raise ConnectionError
        if strikes("dropped-link") or (data and strikes("dropped-block")):
            raise ConnectionError
        if re.search(r"HEAD(ER)?$|CHDR$", name):
            twin.echoes_headers = False
        reply = twin.execute(header, parameters, data)
        if reply is None:
            return None
        twin.echoes_headers |= twin.has_header_mode and strikes("header-mode")
        if re.fullmatch(twin.preamble_query, name) and strikes("short-preamble"):
            return b"+0"
        if re.fullmatch(r"MEAS(URE)?:POW(ER)?\?", name) and strikes("overload"):
            return b"+9.9E+37"
        prefix = f":{name.rstrip('?')} ".encode() * (twin.echoes_headers and name[0] != "*")
        reply = reply.encode() if isinstance(reply, str) else reply
        return prefix + reply if prefix else reply

    def send(self, reply: bytes) -> None:
        strikes, end = self._strikes, self._twin.terminator
        # A late reply turns up just when it would be taken for the next one.
        late, self._late = self._late, b""
        if late:
            self._link.sendall(late)
        if strikes("late-reply"):
            self._late = reply + end
        elif strikes("garbled-reply"):
            self._link.sendall(b"\xff\xfe?" + end)
        elif strikes("endless-reply"):
            self._trickle(b"1" * 10**6)
        elif len(reply) > _LEAST_BLOCK_BYTES and (block := _BLOCK.match(reply)):
            self._send_block(reply, block)
        elif not strikes("lost-reply"):
            self._link.sendall(reply + end)

    def _send_block(self, reply: bytes, block: re.Match[bytes]) -> None:
        strikes, end = self._strikes, self._twin.terminator
        if strikes("dropped-block"):
            self._link.sendall(reply[: len(reply) // 2])
            raise ConnectionError
        if strikes("slow-block"):
            self._trickle(reply)
        if strikes("indefinite-block"):
            reply = block[1] + b"#0" + reply[block.end() + int(block[2]) :]
        elif strikes("empty-block"):
            reply = block[1] + b"#10"
        self._link.sendall(reply)
        if not strikes("no-terminator"):
            self._link.sendall(end)

    def _trickle(self, data: bytes) -> None:
        """Send too slowly to finish and too steadily to time out, until the client leaves."""
        for index in range(len(data)):
            self._link.sendall(data[index : index + 1])
            time.sleep(0.01)

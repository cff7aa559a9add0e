"""A twin's end of one connection, where injected faults spoil its replies."""

import contextlib
import re
import select
import socket
import time
from collections.abc import Callable, Iterable, Sequence

from instruments.simulated.scpi import Twin

_BLOCK = re.compile(rb"([^#]{0,64})#([1-9])")
_HEADER_MODE = re.compile(r"HEAD(ER)?$|CHDR$")
_POWER_QUERY = re.compile(r"MEAS(URE)?:POW(ER)?\?")
_LEAST_BLOCK_BYTES = 1024
TRICKLE_S = 0.01  # for each byte


class Wire:
    """On a raw socket. Another transport replaces `_put`, and may `_trickle` and `_drop`."""

    def __init__(
        self,
        link: socket.socket,
        twin: Twin,
        strikes: Callable[[str], bool],
        keeps_replies: bool = False,
    ) -> None:
        self._link, self._twin, self._strikes = link, twin, strikes
        self._keeps_replies = keeps_replies
        self._late: list[bytes] = []
        self._is_owed_unread = True

    def answer(self, commands: Iterable[tuple[str, Sequence[str], bytes]]) -> None:
        """Carry out one message, and send its replies as one."""
        replies = [self._execute_or_keep(*command) for command in commands]
        if parts := [reply for reply in replies if reply is not None]:
            self.send(b";".join(parts))

    def _execute_or_keep(self, header: str, parameters: Sequence[str], data: bytes) -> bytes | None:
        if not self._keeps_replies:
            return self.execute(header, parameters, data)
        with self._twin.lock:  # so that a slow reply is queued before the next client's
            reply = self.execute(header, parameters, data)
            if reply is not None and self.client_has_left():
                self._twin.unread.append(reply)
                raise ConnectionError
        return reply

    def client_has_left(self, within_s: float = 0.0) -> bool:
        with contextlib.suppress(OSError):
            is_readable = select.select([self._link], [], [], within_s)[0]
            return bool(is_readable) and not self._link.recv(1, socket.MSG_PEEK)
        return True

    def clear(self) -> None:
        """Do a device clear, which empties the output queue and leaves the settings."""
        with self._twin.lock:
            self._twin.unread.clear()
        self._late.clear()

    def execute(self, header: str, parameters: Sequence[str], data: bytes) -> bytes | None:
        twin, strikes, name = self._twin, self._strikes, header.upper().lstrip(":")
        if strikes("reset"):
            with twin.lock:
                twin.reset()
            raise ConnectionError
        if strikes("dropped-link") or (data and strikes("dropped-block")):
            raise ConnectionError
        if _HEADER_MODE.search(name):
            twin.echoes_headers = False
        reply = twin.execute(header, parameters, data)
        if reply is None:
            return None
        twin.echoes_headers |= twin.has_header_mode and strikes("header-mode")
        if re.fullmatch(twin.preamble_query, name) and strikes("short-preamble"):
            return b"+0"
        if _POWER_QUERY.fullmatch(name) and strikes("overload"):
            return b"+9.9E+37"
        prefix = f":{name.rstrip('?')} ".encode() * (twin.echoes_headers and name[0] != "*")
        reply = reply.encode() if isinstance(reply, str) else reply
        return prefix + reply if prefix else reply

    def _send_overdue(self) -> None:
        overdue, self._late = self._late, []
        if self._is_owed_unread:
            self._is_owed_unread = False
            with self._twin.lock:
                overdue += self._twin.unread
                self._twin.unread.clear()
        for reply in overdue:
            self._put(reply + self._twin.terminator)

    def send(self, reply: bytes) -> None:
        strikes, end = self._strikes, self._twin.terminator
        # A late or unread reply turns up just when it would be taken for the next one.
        self._send_overdue()
        if strikes("late-reply"):
            (self._twin.unread if self._keeps_replies else self._late).append(reply)
            self._is_owed_unread = self._keeps_replies
        elif strikes("garbled-reply"):
            self._put(b"\xff\xfe?" + end)
        elif strikes("endless-reply"):
            self._trickle(b"1" * 10**6)
        elif len(reply) > _LEAST_BLOCK_BYTES and (block := _BLOCK.match(reply)):
            self._send_block(reply, block)
        elif not strikes("lost-reply"):
            self._put(reply + end)

    def _send_block(self, reply: bytes, block: re.Match[bytes]) -> None:
        strikes, half = self._strikes, len(reply) // 2
        if strikes("dropped-block"):
            if self._keeps_replies:
                self._twin.unread.append(reply[half:])
            self._put(reply[:half], ends=False)
            self._drop()
        elif strikes("slow-block"):
            self._trickle(reply + self._twin.terminator)
        else:
            if strikes("indefinite-block"):
                reply = block[1] + b"#0" + reply[block.end() + int(block[2]) :]
            elif strikes("empty-block"):
                reply = block[1] + b"#10"
            # Apart from its terminator, since joining them would copy the block.
            is_bare = strikes("no-terminator")
            self._put(reply, ends=is_bare)
            if not is_bare:
                self._put(self._twin.terminator)

    def _put(self, data: bytes, ends: bool = True) -> None:
        """Send bytes. `ends` marks the end of a reply, where the transport can."""
        self._link.sendall(data)

    def _trickle(self, data: bytes) -> None:
        """Send too slowly to finish and too steadily to time out, until the client leaves."""
        for index in range(len(data)):
            self._put(data[index : index + 1], ends=index == len(data) - 1)
            time.sleep(TRICKLE_S)

    def _drop(self) -> None:
        """Close the link once the client has what was sent."""
        raise ConnectionError

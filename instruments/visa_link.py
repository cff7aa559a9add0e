"""Reading and writing through any VISA library, with deadlines that do not rest on it."""

from collections.abc import Callable
from typing import Any

import pyvisa
from pyvisa.constants import StatusCode

from instruments.deadline import Deadline
from instruments.link_thread import LinkThread
from instruments.retry import Outcome
from instruments.socket_link import CHUNK_BYTES, MAX_LINE_BYTES

_CLOSING_S, _ABANDONING_S = 0.5, 0.05


class VisaLink:
    """Uses only VISA's public calls. Subclasses know one of pyvisa-py's transports better."""

    def __init__(self, resource: Any, thread: LinkThread) -> None:
        self._resource, self._thread = resource, thread
        self._deadline = Deadline(0)  # of the call under way
        self._settings: dict[str, object] = {}
        self._is_closed = False

    def _set(self, name: str, value: object) -> None:
        if name not in self._settings or self._settings[name] != value:
            setattr(self._resource, name, value)
            self._settings[name] = value

    def _call(self, action: Callable[[], Outcome], deadline: Deadline) -> Outcome:
        def timed() -> Outcome:
            self._deadline = deadline
            self._set_timeout(deadline.timeout_s)
            return action()

        return self._thread.call(timed, deadline)

    def _set_timeout(self, timeout_s: float) -> None:
        self._set("timeout", max(round(timeout_s * 1000), 1))

    def clear(self, deadline: Deadline) -> None:
        self._call(self._clear, deadline)

    def _clear(self) -> None:
        # Elsewhere VISA's clear sends a break or a command, or only waits for silence.
        name = str(self._resource.resource_name).upper()
        if name.startswith(("TCPIP", "USB", "GPIB")) and name.endswith("INSTR"):
            try:
                self._resource.clear()
            except pyvisa.VisaIOError as error:
                # One that cannot be cleared is still brought into step.
                if error.error_code == StatusCode.error_timeout:
                    raise

    def write(self, content: bytes, deadline: Deadline) -> None:
        if len(content) > CHUNK_BYTES and not self._sees_progress():
            deadline.timeout_s = deadline.total_s
        self._call(lambda: self._resource.write_raw(content), deadline)

    def _sees_progress(self) -> bool:
        """Whether a write that moves can be told from one that has stalled."""
        return False

    def _receive(self, most: int, terminator: bytes) -> tuple[bytes, bool]:
        """Return some bytes, and whether a reply ends with them."""
        # With the terminator on, each 0x0A in a block would end a slow read.
        self._set("read_termination", terminator.decode() or None)
        with self._resource.ignore_warning(
            StatusCode.success_max_count_read, StatusCode.success_device_not_present
        ):
            data, status = self._resource.visalib.read(self._resource.session, most)
        return data, status != StatusCode.success_max_count_read

    def _next_piece(self, most: int, terminator: bytes = b"") -> tuple[bytes, bool]:
        if self._is_closed:
            raise ConnectionError("the link is closed")
        data, has_ended = self._receive(most, terminator)
        if data:
            self._deadline.note_progress()
        return data, has_ended

    def read_line(self, terminator: bytes, deadline: Deadline) -> bytes:
        def read() -> bytes:
            line = bytearray()
            while len(line) <= MAX_LINE_BYTES:
                data, has_ended = self._next_piece(self._resource.chunk_size, terminator)
                line += data
                if has_ended:
                    return bytes(line).removesuffix(terminator)
            raise ConnectionError("the reply has no end")

        return self._call(read, deadline)

    def read_into(self, data: bytearray, deadline: Deadline) -> None:
        def read() -> None:
            done = 0
            while done < len(data):
                piece, _ = self._next_piece(min(CHUNK_BYTES, len(data) - done))
                data[done : done + len(piece)] = piece
                done += len(piece)

        self._call(read, deadline)

    def close(self, abandoned: bool = False) -> None:
        self._is_closed = True
        self._thread.end(self._resource.close)
        if not self._thread.has_ended(_ABANDONING_S if abandoned else _CLOSING_S):
            self._sever()
            self._thread.has_ended(_CLOSING_S)

    def _sever(self) -> None:
        """End the call that is stuck. Without a way to, the link closes when that returns."""

"""A VISA connection that opens on demand, and that closes rather than be trusted after a fault."""

import contextlib
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any, cast

import pyvisa
from pymeasure.adapters import Adapter

from instruments.errors import InstrumentError, LinkError
from instruments.socket_link import SocketLink

_CHUNK_BYTES = 2**18
# The slowest transfer that still counts as alive.
_SLOWEST_BYTES_PER_S = 2e5
_TRACED_BYTES = 200
_FAULTS = (pyvisa.Error, OSError, UnicodeDecodeError)


class Connection(Adapter):
    """After a timeout the late reply would answer the next query, so any fault closes the link."""

    def __init__(self, address: str, backend: str = "@py", timeout_s: float = 5.0) -> None:
        super().__init__()
        self.connection: Any = None
        self.address = address
        self.timeout_s = timeout_s
        self.terminator = "\n"
        self._backend = backend
        self._socket: SocketLink | None = None
        self.trace: Callable[[str], None] = lambda _: None  # is told of all traffic

    @property
    def is_open(self) -> bool:
        return self.connection is not None

    def open(self) -> None:
        self.trace(f"open {self.address}")
        try:
            manager = pyvisa.ResourceManager(self._backend)
        except (ValueError, OSError) as error:
            raise InstrumentError(
                f"the VISA backend {self._backend!r} cannot be loaded ({error}); install it, or "
                'set visa.backend = "@py"'
            ) from error
        milliseconds = round(self.timeout_s * 1000)
        try:
            self.connection = manager.open_resource(self.address, open_timeout=milliseconds)
        except Exception as error:  # pyvisa-py raises bare exceptions here
            raise LinkError(
                f"cannot open {self.address} ({error}); check the address, the cable and the power"
            ) from error
        self.connection.timeout = milliseconds
        self.connection.read_termination = self.connection.write_termination = (
            self.terminator or None
        )
        session = getattr(self.connection.visalib, "sessions", {}).get(self.connection.session)
        link = getattr(session, "interface", None)
        with self._guarded():
            is_socket = isinstance(link, socket.socket)
            self._socket = (
                SocketLink(cast(socket.socket, link), self.timeout_s) if is_socket else None
            )

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection is not None:
            with contextlib.suppress(*_FAULTS):
                connection.close()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        if not self.is_open:
            raise LinkError(f"the link to {self.address} is closed")
        try:
            yield
        except _FAULTS as error:
            self.close()
            timed_out = getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
            timed_out |= isinstance(error, TimeoutError)
            cause = f"no reply within {self.timeout_s:g} s" if timed_out else str(error)
            self.trace(f"fault: {cause}")
            raise LinkError(
                f"{cause} at {self.address}; check the address, the cable and the power"
            ) from error

    def _write(self, command: str, **_: object) -> None:
        self._write_bytes((command + self.terminator).encode("ascii"))

    def _write_bytes(self, content: bytes, **_: object) -> None:
        with self._guarded():
            # A block holds Alice's symbols, which belong in no log.
            text, mark, _block = bytes(content[:_TRACED_BYTES]).partition(b"#")
            self.trace(
                f"> {text!r}"
                + f" and a block, {len(content)} bytes in all" * bool(mark and len(content) > 8)
            )
            (self._socket.write if self._socket else self.connection.write_raw)(content)

    def _read(self, **_: object) -> str:
        with self._guarded():
            link = self._socket
            line = link.read_line(self.terminator.encode()) if link else self.connection.read_raw()
        self.trace(f"< {line[:_TRACED_BYTES]!r}")
        return str(line.decode("latin-1")).strip()

    def _read_bytes(self, count: int, break_on_termchar: bool = False, **_: object) -> bytearray:
        data, began = bytearray(count), time.monotonic()
        deadline = began + self.timeout_s + count / _SLOWEST_BYTES_PER_S
        with self._guarded():
            (self._socket.read_into if self._socket else self._read_into)(data, deadline)
        rate = count / max(time.monotonic() - began, 1e-9)
        self.trace(
            f"< {bytes(data)!r}" if count < 16 else f"< {count} bytes, {rate / 1e6:.1f} MB/s"
        )
        return data

    def _read_into(self, data: bytearray, deadline: float) -> None:
        # With the terminator on, each 0x0A in the data would end a slow read.
        self.connection.read_termination = None
        for start in range(0, len(data), _CHUNK_BYTES):
            size = min(_CHUNK_BYTES, len(data) - start)
            data[start : start + size] = self.connection.read_bytes(size, chunk_size=size)
            if time.monotonic() > deadline:
                raise ConnectionError(f"the transfer slowed to a crawl after {start} bytes")
        self.connection.read_termination = self.terminator or None

    def read_bytes(
        self, count: int = -1, break_on_termchar: bool = False, **_: object
    ) -> bytearray:
        """Unlike pymeasure's, this does not format megabytes for a debug log."""
        return self._read_bytes(count)

    def write_bytes(self, content: bytes, **_: object) -> None:
        self._write_bytes(content)

"""A VISA connection that opens on demand, and that closes rather than be trusted after a fault."""

import contextlib
import socket
import time
from collections.abc import Iterator
from typing import Any

import pyvisa
from pymeasure.adapters import Adapter

from instruments.errors import InstrumentError, LinkError

_CHUNK_BYTES = 2**18
# The slowest transfer that still counts as alive.
_SLOWEST_BYTES_PER_S = 2e5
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
        self._session: Any = None  # pyvisa-py's, where the link is a raw socket

    @property
    def is_open(self) -> bool:
        return self.connection is not None

    def open(self) -> None:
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
        is_socket = isinstance(getattr(session, "interface", None), socket.socket)
        self._session = session if is_socket else None
        if self._session:
            # Nagle's algorithm costs 42 ms a query, and pyvisa-py refuses the attribute for it.
            self._session.interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._session.interface.settimeout(self.timeout_s)

    def _set_block_mode(self, on: bool) -> None:
        """With the terminator on, each 0x0A in the data would end a slow read."""
        self.connection.read_termination = None if on else self.terminator or None
        if self._session:
            self._session.max_recv_size = _CHUNK_BYTES if on else 4096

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
            cause = f"no reply within {self.timeout_s:g} s" if timed_out else str(error)
            raise LinkError(
                f"{cause} at {self.address}; check the address, the cable and the power"
            ) from error

    def _write(self, command: str, **_: object) -> None:
        self._write_bytes((command + self.terminator).encode("ascii"))

    def _write_bytes(self, content: bytes, **_: object) -> None:
        with self._guarded():
            if not self._session:
                self.connection.write_raw(content)
                return
            # pyvisa-py would wait for ever on a peer that has stopped reading.
            for start in range(0, len(content), _CHUNK_BYTES):
                self._session.interface.sendall(memoryview(content)[start : start + _CHUNK_BYTES])

    def _read(self, **_: object) -> str:
        with self._guarded():
            return str(self.connection.read_raw().decode("latin-1")).strip()

    def _read_bytes(self, count: int, break_on_termchar: bool = False, **_: object) -> bytearray:
        data = bytearray(count)
        deadline = time.monotonic() + self.timeout_s + count / _SLOWEST_BYTES_PER_S
        with self._guarded():
            self._set_block_mode(True)
            for start in range(0, count, _CHUNK_BYTES):
                size = min(_CHUNK_BYTES, count - start)
                data[start : start + size] = self.connection.read_bytes(size, chunk_size=size)
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the transfer slowed to a crawl after {start} bytes")
            self._set_block_mode(False)
        return data

    def read_bytes(
        self, count: int = -1, break_on_termchar: bool = False, **_: object
    ) -> bytearray:
        """Unlike pymeasure's, this does not format megabytes for a debug log."""
        return self._read_bytes(count)

    def write_bytes(self, content: bytes, **_: object) -> None:
        self._write_bytes(content)

"""A VISA connection that opens on demand, and that closes rather than be trusted after a fault."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyvisa
from pymeasure.adapters import Adapter

from instruments.deadline import CrawlError, Deadline
from instruments.errors import InstrumentError, LinkError
from instruments.link_thread import LinkThread
from instruments.py_links import close_half_open, link_for
from instruments.socket_link import SocketLink
from instruments.visa_link import VisaLink

# The slowest transfer that still counts as alive.
_SLOWEST_BYTES_PER_S = 2e5
_TRACED_BYTES = 200
_ADVICE = "check the address, the cable and the power"


class Connection(Adapter):
    """After a timeout the late reply would answer the next query, so any fault closes the link."""

    def __init__(self, address: str, backend: str = "@py", timeout_s: float = 5.0) -> None:
        super().__init__()
        self.connection: Any = None
        self.address = address
        self.timeout_s = timeout_s  # a change holds from the next transfer on
        self.terminator = "\n"
        self._backend = backend
        self._link: SocketLink | VisaLink | None = None
        self.trace: Callable[[str], None] = lambda _: None  # is told of all traffic
        # Is called with 0 while a transfer lasts, and may raise to abort it.
        self.sleep: Callable[[float], None] = lambda _: None

    @property
    def is_open(self) -> bool:
        return self.connection is not None

    def open(self) -> None:
        """Open the link, and clear it of what an earlier one left."""
        self.close()
        self.trace(f"open {self.address}")
        try:
            manager = pyvisa.ResourceManager(self._backend)
        except Exception as error:
            raise InstrumentError(
                f"the VISA backend {self._backend!r} cannot be loaded ({error}); install it, or "
                'set visa.backend = "@py"'
            ) from error
        self.connection, self._link = self._connect(manager)
        with self._guarded() as (link, deadline):
            link.clear(deadline)

    def _connect(self, manager: pyvisa.ResourceManager) -> tuple[Any, SocketLink | VisaLink]:
        thread, deadline = LinkThread(), Deadline(self.timeout_s, sleep=self.sleep)
        opened: list[Any] = []

        def connect() -> SocketLink | VisaLink:
            milliseconds = round(deadline.timeout_s * 1000)
            try:
                opened.append(manager.open_resource(self.address, open_timeout=milliseconds))
            except Exception as error:
                close_half_open(error)
                raise
            opened[0].timeout = milliseconds
            opened[0].read_termination = opened[0].write_termination = self.terminator or None
            return link_for(opened[0], thread, deadline.timeout_s)

        try:
            link = thread.call(connect, deadline)
        except BaseException as error:
            thread.end(lambda: opened and opened[0].close())  # it may yet open, too late
            if error is deadline.abort or not isinstance(error, Exception):
                raise
            cause, advice = _explain(error, f"no reply within {deadline.timeout_s:g} s")
            self.trace(f"fault: {cause}")
            raise LinkError(f"cannot open {self.address} ({cause}); {advice}") from error
        if isinstance(link, SocketLink):
            thread.end()  # it never blocks for long
        return opened[0], link

    def close(self) -> None:
        self._close(abandoned=False)

    def _close(self, abandoned: bool) -> None:
        resource, link, self.connection, self._link = self.connection, self._link, None, None
        with contextlib.suppress(Exception):
            if link is not None:
                link.close(abandoned)
            if isinstance(link, SocketLink):
                resource.close()

    @contextlib.contextmanager
    def _guarded(
        self, size: int = 0, silence: str = "no reply within"
    ) -> Iterator[tuple[SocketLink | VisaLink, Deadline]]:
        """Give a transfer of `size` bytes its deadline. However that fails, the link closes."""
        if self._link is None:
            raise LinkError(f"the link to {self.address} is closed")
        deadline = Deadline(self.timeout_s, size / _SLOWEST_BYTES_PER_S, self.sleep)
        try:
            yield self._link, deadline
        except BaseException as error:
            self._close(abandoned=True)
            if error is deadline.abort or not isinstance(error, Exception):
                self.trace("abandoned")
                raise
            # pyvisa-py alone raises RuntimeError, ValueError, AssertionError and its own kinds.
            cause, advice = _explain(error, f"{silence} {deadline.timeout_s:.3g} s")
            self.trace(f"fault: {cause}")
            raise LinkError(f"{cause} at {self.address}; {advice}") from error

    def _write(self, command: str, **_: object) -> None:
        self._write_bytes((command + self.terminator).encode("ascii"))

    def _write_bytes(self, content: bytes, **_: object) -> None:
        with self._guarded(len(content), "the instrument took no data for") as (link, deadline):
            # A block holds Alice's symbols, which belong in no log.
            text, mark, _block = bytes(content[:_TRACED_BYTES]).partition(b"#")
            self.trace(
                f"> {text!r}"
                + f" and a block, {len(content)} bytes in all" * bool(mark and len(content) > 8)
            )
            link.write(content, deadline)

    def _read(self, **_: object) -> str:
        return self.read_until(lambda _: True)[0]

    def read_until(self, is_wanted: Callable[[str], bool]) -> tuple[str, int]:
        """Return the first line that is wanted, and how many came before it, by one deadline."""
        skipped = 0
        with self._guarded() as (link, deadline):
            while True:
                line = link.read_line(self.terminator.encode(), deadline)
                if is_wanted(text := line.decode("latin-1").strip()):
                    break
                skipped += 1
                deadline.check()
        self.trace(f"< {line[:_TRACED_BYTES]!r}" + f" after {skipped} stale lines" * bool(skipped))
        return text, skipped

    def _read_bytes(self, count: int, break_on_termchar: bool = False, **_: object) -> bytearray:
        data, began = bytearray(count), time.monotonic()
        with self._guarded(count) as (link, deadline):
            link.read_into(data, deadline)
        rate = count / max(time.monotonic() - began, 1e-9)
        self.trace(
            f"< {bytes(data)!r}" if count < 16 else f"< {count} bytes, {rate / 1e6:.1f} MB/s"
        )
        return data

    def read_bytes(
        self, count: int = -1, break_on_termchar: bool = False, **_: object
    ) -> bytearray:
        """Unlike pymeasure's, this does not format megabytes for a debug log."""
        return self._read_bytes(count)

    def write_bytes(self, content: bytes, **_: object) -> None:
        self._write_bytes(content)


def _explain(error: Exception, timeout: str) -> tuple[str, str]:
    """Return a fault's cause, which is `timeout` for any kind of timeout, and what to do."""
    timed_out = isinstance(error, TimeoutError)
    timed_out |= getattr(error, "abbreviation", "") == "VI_ERROR_TMO"
    cause = timeout if timed_out else str(error) or type(error).__name__
    if timed_out or isinstance(error, CrawlError):
        return cause, f"{_ADVICE}, or raise visa.timeout_s if the instrument is only slow"
    return cause, _ADVICE

"""The base of every driver: where pymeasure would log or stay silent, this raises."""

import contextlib
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from pymeasure.instruments import Instrument

from instruments.connection import Connection
from instruments.errors import InstrumentError, LinkError
from instruments.in_step import identity_in_step
from instruments.retry import Outcome, Retrier
from instruments.roles import Snapshot

# SCPI instruments send 9.9e37 for "overloaded" and queue no error.
_OVERLOAD = 1e37
_MAX_QUEUED_ERRORS = 40
_MAX_BLOCK_PREFIX = 64
_PATIENCE = 6  # times visa.timeout_s, for a slow step


class Driver(Instrument):
    """Every command is followed by an error check, under one lock with its reply."""

    identity_pattern: ClassVar[str]
    snapshot_of: ClassVar[tuple[str, ...]] = ()
    terminator: ClassVar[str] = "\n"
    error_query: ClassVar[str] = ":SYST:ERR?"
    # Tells stale identities from fresh ones: any query that is answered at once, or "" for none.
    # By default the error query, or *ESR? where a driver reads its errors in its own way.
    step_query: ClassVar[str | None] = None
    # Sent on every connection, since another program may have changed the reply format.
    greeting: ClassVar[tuple[str, ...]] = ()

    def __init__(self, adapter: Any, name: str = "instrument", port: int = 1, **_: object) -> None:
        self._lock = threading.RLock()
        self._sealed = False
        self._is_patient = False
        self.port = port
        self.identity = ""
        self.retrying = Retrier()  # a rig gives all its drivers one that does retry
        # Procedures replace this with a wait that an abort can interrupt.
        self.sleep: Callable[[float], None] = time.sleep
        # Called before the one command that starts a record or a frame, to hold it until its time.
        self.await_cue: Callable[[], None] = lambda: None
        if isinstance(adapter, str):
            adapter = Connection(adapter)
        adapter.terminator = self.terminator
        Instrument.__init__(self, adapter, name, includeSCPI=False)
        self._sealed = True

    def __setattr__(self, name: str, value: object) -> None:
        known = name.startswith("_") or name in vars(self) or hasattr(type(self), name)
        if not known and self._sealed:
            raise AttributeError(f"{type(self).__name__} has no setting {name!r}.")
        super().__setattr__(name, value)

    @contextlib.contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        """Hold the link for one command, reconnecting first if a fault has closed it."""
        with self._lock:
            self.adapter.sleep = self.sleep
            try:
                if not getattr(self.adapter, "is_open", True):
                    self.adapter.open()
                    self._greet_or_close()
                yield
            except InstrumentError as error:
                if str(error).startswith(f"{self.name}:"):
                    raise
                raise type(error)(f"{self.name}: {command}: {error}") from error
            except KeyboardInterrupt:
                self.adapter.close()  # it may have come between a query and its reply
                raise

    @contextlib.contextmanager
    def patiently(self) -> Iterator[None]:
        """Give each exchange within a longer deadline: for a clock change, an upload or a preamble."""
        with self._lock:
            before = self._is_patient, getattr(self.adapter, "timeout_s", 5.0)
            if not self._is_patient:
                self._is_patient, self.adapter.timeout_s = True, _PATIENCE * before[1]
            try:
                yield
            finally:
                self._is_patient, self.adapter.timeout_s = before

    def _greet_or_close(self) -> None:
        """No command may follow half a greeting."""
        try:
            with self.retrying.once():
                self._greet()
        except BaseException:
            self.adapter.close()
            raise

    def _greet(self) -> None:
        identity = self.read_identity()
        if not re.search(self.identity_pattern, identity, re.IGNORECASE):
            if not (identity and identity.isascii() and identity.isprintable()):
                raise LinkError(f"its identity reads {identity[:40]!r}; check the address")
            raise InstrumentError(
                f"{self.name}: expected a {type(self).__name__}, but the instrument says it is "
                f"{identity[:80]!r}; correct its model or its address in the bench file"
            )
        self.identity = identity
        self.clear_errors()
        for command in self.greeting:
            self.write(command)

    def read_identity(self) -> str:
        """Return the identity, with no reply to an earlier link left to come."""
        if not isinstance(self.adapter, Connection):
            return self.ask("*IDN?")
        query = self.step_query
        if query is None:
            is_usual = type(self).queued_errors is Driver.queued_errors
            query = self.error_query.replace("{port}", str(self.port)) if is_usual else "*ESR?"
        return self._asking(
            "*IDN?", lambda: identity_in_step(self.adapter, self.identity_pattern, query)
        )

    def clear_errors(self) -> None:
        self.adapter.write("*CLS")

    def _asking(self, command: str, action: Callable[[], Outcome]) -> Outcome:
        """Do one exchange, again over a new connection if a fault breaks it."""

        def attempt() -> Outcome:
            with self._exchange(command):
                return action()

        return self.retrying(attempt)

    def identify(self) -> str:
        self._asking("connecting", lambda: None if self.identity else self._greet_or_close())
        return self.identity

    def write(self, command: str, **_: object) -> None:
        """Send a command; unless it is a query, raise what the instrument has to say about it."""
        command = command.replace("{port}", str(self.port))

        def send() -> None:
            self.adapter.write(command)
            if "?" not in command:
                self.raise_errors()

        self._asking(command, send)

    def ask(self, command: str, query_delay: float | None = None) -> str:
        command = command.replace("{port}", str(self.port))

        def query() -> str:
            self.adapter.write(command)
            return str(self.adapter.read()).strip()

        return self._asking(command, query)

    def values(self, command: str, *_: object, cast: type = float, **__: object) -> list[Any]:
        """Return a reply's comma-separated values; an unparsable or overloaded one raises."""
        return self._asking(command, lambda: self._parsed(self.ask(command), cast))

    def _parsed(self, reply: str, cast: type) -> list[Any]:
        if cast is str:
            return [part.strip() for part in reply.split(",")]
        try:
            numbers = [float(part) for part in reply.split(",")]
        except ValueError:
            raise self.garbled(f"expected a number, got {reply[:40]!r}") from None
        if not all(abs(number) < _OVERLOAD for number in numbers):
            raise LinkError(f"the reading {reply[:40]} is invalid; the input is overloaded")
        return [cast(number) for number in numbers]

    def number(self, query: str) -> float:
        return float(self.values(query)[0])

    def garbled(self, cause: str) -> LinkError:
        """Drop the link, whose replies may be out of step, and return the error to raise."""
        self.adapter.close()
        return LinkError(cause)

    def queued_errors(self) -> list[str]:
        errors = []
        for _ in range(_MAX_QUEUED_ERRORS):
            reply = self.ask(self.error_query)
            if not (code := re.match(r"[+-]?\d+", reply)):
                raise self.garbled(f"expected an error code, got {reply[:40]!r}")
            if int(code[0]) == 0:
                break
            errors.append(reply)
        return errors

    def raise_errors(self) -> None:
        if errors := self.queued_errors():
            raise InstrumentError(f"refused with {'; '.join(errors)}")

    def write_block(self, command: str, data: np.ndarray) -> None:
        """Send an array as a definite block, and wait until the instrument has taken it."""
        size = str(data.nbytes)
        header = f"{command}#{len(size)}{size}".encode("ascii")
        with self._exchange(command), self.patiently():
            self.adapter.write_bytes(b"".join([header, data.data, self.terminator.encode()]))
            self.ask("*OPC?")
            self.raise_errors()

    def ask_block(self, query: str, size: int, terminated: bool = True) -> bytearray:
        """Read a block that must hold `size` bytes; one that opens with #0 is read by that size."""
        with self._exchange(query):
            self.adapter.write(query)
            if not any(self.adapter.read_bytes(1) == b"#" for _ in range(_MAX_BLOCK_PREFIX)):
                raise self.garbled("the reply is not a block")
            try:
                digits = int(self.adapter.read_bytes(1))
                declared = int(self.adapter.read_bytes(digits)) if digits else size
            except ValueError:
                raise self.garbled("the block's header is damaged") from None
            if declared != size or size == 0:
                raise self.garbled(f"expected a block of {size} bytes, got one of {declared}")
            data = self.adapter.read_bytes(size)
            if terminated and self.adapter.read_bytes(1) != self.terminator.encode():
                raise self.garbled("the block is longer than it says")
            return bytearray(data) if isinstance(data, bytes) else data

    def wait_until(
        self,
        done: Callable[[], object],
        timeout_s: float,
        complaint: str,
        error: type[InstrumentError] = InstrumentError,
    ) -> None:
        """Poll with a deadline; a blocking query could not be interrupted."""
        started = time.monotonic()
        while not done():
            waited = time.monotonic() - started
            if waited > timeout_s:
                if error is LinkError:
                    self.adapter.close()  # a new connection sets the reply format again
                raise error(f"{self.name}: after {timeout_s:.3g} s, {complaint}")
            self.sleep(min(0.001 + waited / 10, 0.1))

    def check_range(self, what: str, value: float, limits: tuple[float, float], unit: str) -> None:
        if not limits[0] <= value <= limits[1]:
            raise InstrumentError(
                f"{self.name}: {what} of {value:g} {unit} is outside its range, "
                f"{limits[0]:g} to {limits[1]:g} {unit}; change it in the bench file"
            )

    def query_range(self, query: str) -> tuple[float, float]:
        return self.number(f"{query} MIN"), self.number(f"{query} MAX")

    def snapshot(self) -> Snapshot:
        return {"identity": self.identify()} | {key: getattr(self, key) for key in self.snapshot_of}

    def make_safe(self) -> None:
        """An instrument that only measures has nothing to switch off."""

    def close(self) -> None:
        self.adapter.close()


def flag(query: str, command: str, docs: str) -> Any:
    """Declare a setting that is 0 or 1 on the wire."""
    return Instrument.control(
        query, command, docs, get_process=bool, set_process=lambda on: int(bool(on))
    )

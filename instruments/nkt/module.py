"""One module on an Interbus: its registers, over a port that other modules may share."""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from instruments.errors import InstrumentError, LinkError
from instruments.nkt import interbus
from instruments.nkt.interbus import Kind, Telegram
from instruments.retry import Outcome
from instruments.serial_driver import SerialDriver

# A sound laser leaves some requests unanswered, and answers the others within a second.
_TRIES, _SILENCE_S = 3, 1.0
_BUSY_S = 10.0
_MAX_STALE_FRAMES = 64
# Which driver last used each address. Windows opens a serial port only once at a time.
_users: "weakref.WeakValueDictionary[str, Module]" = weakref.WeakValueDictionary()


class RefusalError(InstrumentError):
    """The module has understood a request, and will not carry it out."""


class Module(SerialDriver):
    """`port` is the module's address. Drivers may share a link in turn, from one thread."""

    terminator = ""

    def __init__(self, adapter: Any, name: str = "laser", port: int = 1, **_: Any) -> None:
        if port not in interbus.MODULES:
            raise InstrumentError(
                f"{name}: modules have the addresses 1 to 160; change {name}.port"
            )
        super().__init__(adapter, name, port)
        self.adapter.timeout_s = min(getattr(self.adapter, "timeout_s", _SILENCE_S), _SILENCE_S)
        # Each request comes from another host, so that a late reply is known by its destination.
        self._hosts = itertools.cycle(interbus.HOSTS[1:])

    @contextlib.contextmanager
    def _exchange(self, command: str) -> Iterator[None]:
        if address := getattr(self.adapter, "address", "").casefold():
            if (last := _users.get(address, self)) is not self:
                last.close()
            _users[address] = self
        with super()._exchange(command):
            yield

    def _frame(self, register: int, data: bytes | None) -> tuple[int, bytes]:
        host, kind = next(self._hosts), Kind.READ if data is None else Kind.WRITE
        return host, interbus.pack(Telegram(self.port, host, kind, register, data or b""))

    def _reply_to(self, register: int, data: bytes | None) -> Telegram:
        host, frame = self._frame(register, data)
        self.adapter.write_bytes(frame)
        for _ in range(_MAX_STALE_FRAMES):
            reply = interbus.receive(self.adapter.read_bytes)
            if reply and (reply.destination, reply.source) == (host, self.port):
                return reply
        raise self.garbled("the replies are not an NKT module's; check the address")

    def _transfer(self, register: int, data: bytes | None = None) -> bytes:
        """Read a register, or write these data to it, with no second try after a fault."""
        replies: list[Telegram] = []

        def is_taken() -> bool:
            replies.append(self._reply_to(register, data))
            return replies[-1].kind != Kind.BUSY

        with self._exchange(f"register {register:#04x} of module {self.port}"):
            self.wait_until(is_taken, _BUSY_S, "the module is still busy; switch it off and on")
            reply, expected = replies[-1], Kind.DATA if data is None else Kind.ACKNOWLEDGED
            if reply.kind == Kind.REFUSED:
                raise RefusalError(f"refused; check {self.name}.model and {self.name}.port")
            if (reply.kind, reply.register) != (expected, register) or not (data or reply.data):
                raise self.garbled("the request or its reply was damaged; check the cable")
            return reply.data

    def _persist(self, action: Callable[[], Outcome]) -> Outcome:
        """Silence is usual here, so only several in a row count as a fault of the link."""

        def tries() -> Outcome:
            for _ in range(_TRIES - 1):
                with contextlib.suppress(LinkError):
                    return action()
            return action()

        return self.retrying(tries)

    def identify(self) -> str:
        try:
            return self._persist(super().identify)
        except LinkError as error:
            raise LinkError(f"{error}; {self.name}.port must be the module's address") from error

    def read_register(self, register: int, signed: bool = False) -> int:
        data = self._persist(lambda: self._transfer(register))
        return int.from_bytes(data, "little", signed=signed)

    def write_register(self, register: int, data: bytes) -> None:
        self._persist(lambda: self._transfer(register, data))

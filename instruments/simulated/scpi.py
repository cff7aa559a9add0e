"""An instrument's side of SCPI: mnemonics, parameters and the error queue."""

import functools
import re
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

_QUEUE_LENGTH = 30
_COMMAND_ERROR = 32  # a bit of *ESR?
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")

Reply = str | bytes | None
Draw = Callable[[np.random.Generator], object]


class ScpiError(Exception):
    """Goes to the error queue. A faulty query gets no reply."""

    TEXTS: ClassVar[dict[int, str]] = {
        -104: "Data type error",
        -109: "Missing parameter",
        -113: "Undefined header",
        -114: "Header suffix out of range",
        -131: "Invalid suffix",
        -221: "Settings conflict",
        -222: "Data out of range",
        -224: "Illegal parameter value",
        -230: "Data corrupt or stale",
        -350: "Queue overflow",
    }

    def __init__(self, code: int) -> None:
        super().__init__(f'{code},"{self.TEXTS[code]}"')


@dataclass(frozen=True)
class Request:
    """One command: the number after its keyword, its parameters, and its block."""

    index: int
    parameters: Sequence[str]
    block: bytes = b""

    def text(self, position: int = 0) -> str:
        if position >= len(self.parameters):
            raise ScpiError(-109)
        return self.parameters[position].upper()

    def number(
        self, low: float, high: float, position: int = 0, units: dict[str, float] | None = None
    ) -> float:
        text = self.text(position)
        if text.startswith(("MIN", "MAX")):
            return low if text.startswith("MIN") else high
        if not (match := _NUMBER.fullmatch(text)):
            raise ScpiError(-104)
        factors = {"": 1.0} | (units or {})
        if match[2] not in factors:
            raise ScpiError(-131)
        value = float(match[1]) * factors[match[2]]
        if not low <= value <= high:
            raise ScpiError(-222)
        return value

    def choice(self, *mnemonics: str, position: int = 0) -> str:
        """Return the short form of the mnemonic that the parameter spells."""
        for mnemonic in mnemonics:
            if self.text(position) in (_short(mnemonic), mnemonic.upper()):
                return _short(mnemonic)
        raise ScpiError(-224)

    def flag(self) -> bool:
        return self.choice("0", "1", "OFF", "ON") in ("1", "ON")


@functools.cache
def _short(mnemonic: str) -> str:
    return re.sub("[a-z]", "", mnemonic)


@functools.cache
def _compile(pattern: str) -> re.Pattern[str]:
    """Translate a manual's spelling, such as `SOURce#:POWer[:LEVel]?`."""

    def node(match: re.Match[str]) -> str:
        return f"(?:{re.escape(_short(match[0]))}|{re.escape(match[0].upper())})"

    pieces = re.split(r"([][#?])", pattern)
    marks = {"[": "(?:", "]": ")?", "#": r"(\d*)", "?": r"\?"}
    return re.compile(
        "".join(marks.get(piece) or re.sub(r"[*\w]+", node, piece) for piece in pieces)
    )


def block(data: bytes) -> bytes:
    return f"#{len(str(len(data)))}{len(data)}".encode() + data


class Twin:
    """Keeps state and an error queue, and rejects what it does not know."""

    identity: ClassVar[str]
    terminator: ClassVar[bytes] = b"\n"
    indices: ClassVar[Sequence[int]] = (1,)
    preamble_query: ClassVar[str] = ""  # of a scope: the header that asks for a record's scaling
    has_header_mode: ClassVar[bool] = False
    echoes_headers = False  # as another program may have left a scope

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.errors: deque[str] = deque()
        self._handlers: list[tuple[re.Pattern[str], Callable[[Request], Any]]] = []
        self._by_header: dict[str, tuple[Callable[[Request], Any], int]] = {}
        self._values: dict[tuple[str, int], Any] = {}
        self._defaults: dict[str, Any] = {}
        # For each setting, a value that an earlier user may have left.
        self.draws: dict[str, Draw] = {}
        self.unread: deque[bytes] = deque()  # replies that no client has fetched
        self.on("*IDN?", lambda _: self.identity)
        self.on("*OPC?", lambda _: "1")
        self.on("*ESR?", lambda _: _COMMAND_ERROR * bool(self.errors))
        self.on("*CLS", lambda _: self.errors.clear())
        self.on("*RST", lambda _: self.reset())
        self.on("SYSTem:ERRor[:NEXT]?", lambda _: self.next_error())

    def next_error(self) -> str:
        return self.errors.popleft() if self.errors else '+0,"No error"'

    def reset(self) -> None:
        self._values.clear()
        self.changed()

    def leave_used(self, rng: np.random.Generator) -> None:
        """Take on a random state: other settings, queued errors and unread replies."""
        for name, draw in self.draws.items():
            for index in self.indices:
                if rng.random() < 0.5:
                    self._values[name, index] = draw(rng)
        self.errors.extend([str(ScpiError(-113))] * rng.integers(3))
        stale = b"1", b"+2.5E+09", self.identity.encode()
        self.unread.extend(stale[choice] for choice in rng.integers(3, size=rng.integers(3)))
        self.changed()

    def changed(self) -> None:
        """Pass the settings on to the optics."""

    def get(self, name: str, index: int | None = None) -> Any:
        key = name, self.indices[0] if index is None else index
        return self._values.get(key, self._defaults[name])

    def put(self, name: str, value: object, index: int | None = None) -> None:
        self._values[name, self.indices[0] if index is None else index] = value
        self.changed()

    def on(self, pattern: str, handler: Callable[[Request], Any]) -> None:
        """Serve a command. A later handler takes precedence, so that a model can override."""
        self._handlers.insert(0, (_compile(pattern), handler))
        self._by_header.clear()

    def setting(
        self, pattern: str, name: str, default: object, parse: Callable[[Request], object]
    ) -> None:
        self._defaults[name] = default
        self.on(pattern, lambda request: self.put(name, parse(request), request.index))
        self.on(f"{pattern}?", lambda request: self.get(name, request.index))

    def switch(self, pattern: str, name: str, default: bool = False) -> None:
        self.setting(pattern, name, default, Request.flag)
        self.draws[name] = lambda rng: bool(rng.integers(2))

    def option(self, pattern: str, name: str, *mnemonics: str) -> None:
        self.setting(pattern, name, _short(mnemonics[0]), lambda asked: asked.choice(*mnemonics))
        self.draws[name] = lambda rng: _short(mnemonics[rng.integers(len(mnemonics))])

    def quantity(
        self,
        pattern: str,
        name: str,
        default: float,
        limits: tuple[float, float],
        units: dict[str, float] | None = None,
    ) -> None:
        self.setting(pattern, name, default, lambda asked: asked.number(*limits, units=units))
        self.draws[name] = lambda rng: float(rng.uniform(*limits))
        self.on(
            f"{pattern}?",
            lambda asked: (
                asked.number(*limits) if asked.parameters else self.get(name, asked.index)
            ),
        )

    def execute(self, header: str, parameters: Sequence[str], data: bytes = b"") -> Reply:
        with self.lock:
            try:
                reply = self._dispatch(header.upper().lstrip(":"), parameters, data)
            except ScpiError as error:
                if len(self.errors) < _QUEUE_LENGTH - 1:
                    self.errors.append(str(error))
                elif len(self.errors) < _QUEUE_LENGTH:
                    self.errors.append(str(ScpiError(-350)))
                return None
        if not header.endswith("?"):
            return None
        if isinstance(reply, bool | int):
            return str(int(reply))
        return f"{reply:+.14E}" if isinstance(reply, float) else reply

    def _dispatch(self, header: str, parameters: Sequence[str], data: bytes) -> Any:
        if header not in self._by_header:
            self._by_header[header] = self._find_handler(header)
        handler, index = self._by_header[header]
        return handler(Request(index, parameters, data))

    def _find_handler(self, header: str) -> tuple[Callable[[Request], Any], int]:
        for pattern, handler in self._handlers:
            if match := pattern.fullmatch(header):
                index = next((int(number) for number in match.groups() if number), self.indices[0])
                if index not in self.indices:
                    raise ScpiError(-114)
                return handler, index
        raise ScpiError(-113)

"""Bob's requests and Alice's answers, over the link. A body is a line of JSON, and then data."""

import dataclasses
import json
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import ValidationError, validate_call

from procedures.bench.stations import parse_address
from procedures.errors import InputError, RunError
from procedures.keys.link import Link, LinkDown, WrongSecret
from procedures.keys.pairing import Pairing

Answer = tuple[Any, bytes]
_ENDING_S = 300.0  # from Alice's last word: longer than any one instrument or prompt of hers takes
_UNCONFIRMED = (
    "Alice's station has not confirmed that her bench is off. It switches off by itself when the "
    "link fails; if its program has died, starting `labapp alice` again does"
)


class Refused(RunError):
    """Bob has asked for what Alice does not offer."""


def _as_json(value: Any) -> Any:
    return vars(value) if dataclasses.is_dataclass(value) else value.tolist()


def send(link: Link, head: dict[str, object], data: bytes = b"") -> None:
    link.send(json.dumps(head, default=_as_json).encode() + b"\n" + data)


def receive(link: Link, check: Callable[[], None]) -> tuple[dict[str, Any], bytes]:
    line, _, data = link.receive(check).partition(b"\n")
    try:
        head = json.loads(line)
    except (ValueError, RecursionError):
        head = None
    if not isinstance(head, dict):
        raise Refused("A message cannot be read; install the same labapp at both stations.")
    return head, data


def carry_out(
    offers: Mapping[str, Callable[..., Any]], head: dict[str, Any], data: bytes
) -> Answer:
    """Do a request, if it is on offer and its arguments have the annotated types and ranges."""
    name, arguments = str(head.get("ask")), head.get("with")
    if name not in offers or not isinstance(arguments, dict):
        raise Refused(f"Alice does not offer {name[:40]!r} now.")
    try:
        answer = offers[name](**arguments | ({"data": data} if data else {}))
    except ValidationError as error:
        problem = error.errors(include_input=False)[0]
        what = ".".join(map(str, problem["loc"]))[:60]
        raise Refused(f"Alice refuses {name} with this {what}: {problem['msg']}.") from None
    is_pair = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], bytes)
    return answer if is_pair else (answer, b"")


def checked(*methods: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """Return methods as offers, by their names."""
    return {method.__name__: validate_call(method) for method in methods}


def failure(error: BaseException) -> dict[str, object]:
    return {"error": str(error), "is_input": isinstance(error, InputError)}


class Caller:
    """Bob's end. Alice answers in order, so he may send a request before the last is answered."""

    def __init__(self, address: str | None, pairing: Pairing, silence_s: float) -> None:
        place = parse_address(address or "", "--alice")
        self.check: Callable[[], None] = lambda: None  # called while waiting; it may raise
        self.tell: Callable[[str], None] = lambda _: None
        self._waiting: deque[list[Answer]] = deque()
        self._unsafe: list[str] | None = None
        self._is_accepted = self._is_told = False
        try:
            connection = socket.create_connection(place, silence_s)
            self.link = Link(connection, pairing.message_key, False, silence_s)
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"Alice's station at {address} cannot be reached ({error}). Start `labapp alice` "
                "there, with a --listen address that this computer can reach."
            ) from error
        except LinkDown as reason:
            kind = InputError if isinstance(reason, WrongSecret) else RunError
            raise kind(f"The link to Alice at {address} was refused: {reason}.") from None

    def send(self, name: str, data: bytes = b"", /, **arguments: object) -> Callable[[], Answer]:
        """Send a request, and return what waits for its answer."""
        self.check_alive()
        try:
            send(self.link, {"ask": name, "with": arguments}, data)
        except LinkDown:
            self.check_alive()
        self._waiting.append(slot := list[Answer]())

        def wait() -> Answer:
            while not slot:
                self._take_answer(self.check)
            return slot[0]

        return wait

    def ask(self, name: str, data: bytes = b"", /, **arguments: object) -> Any:
        return self.send(name, data, **arguments)()[0]

    def _receive(self, check: Callable[[], None]) -> tuple[dict[str, Any], bytes]:
        head, data = receive(self.link, check)
        if "waiting" in head or self._is_told:
            self._is_told = "waiting" in head
            self.tell(f"Alice's operator is asked: {head.get('waiting')}" * self._is_told)
        if "unsafe" in head:
            self._unsafe = [f"at Alice's station, {each}" for each in head["unsafe"]]
        return head, data

    def _take_answer(self, check: Callable[[], None]) -> None:
        try:
            head, data = self._receive(check)
        except LinkDown as reason:
            raise RunError(f"The link to Alice has failed: {reason}.") from None
        if self._waiting and not head.keys() & {"unsafe", "waiting"}:
            self._waiting.popleft().append((head.get("answer"), data))
            self._is_accepted |= "error" not in head
        if "error" in head or "unsafe" in head:
            kind = InputError if head.get("is_input") else RunError
            raise kind(
                f"Alice's station says: {head['error']}"
                if head.get("error")
                else "Alice's station was stopped; start `labapp alice` again."
            )

    def check_alive(self) -> None:
        """Once the link is down, raise Alice's last word, or else the link's own fault."""
        while self.link.fault:
            self._take_answer(lambda: None)

    def end(self) -> list[str]:
        """Wait until Alice has switched off, and hang up. Return what may not be safe."""
        deadline = time.monotonic() + _ENDING_S

        def check() -> None:
            if time.monotonic() > deadline:
                raise LinkDown("it took too long")

        self.link.stop()
        try:
            while self._unsafe is None:
                self._receive(check)
                deadline = time.monotonic() + _ENDING_S
        except RunError:
            self._unsafe = [_UNCONFIRMED] * self._is_accepted
        finally:
            self.link.close()
        return self._unsafe

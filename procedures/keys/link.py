"""The authenticated connection between two stations. It hides nothing: all its messages are public.

A message is a header, the header's tag, a body and the body's tag. The tags are HMAC-SHA256, under
a key for each direction that comes from the shared secret and a fresh nonce of each station.
"""

import contextlib
import hmac
import queue
import secrets
import socket
import struct
import threading
import time
from collections.abc import Callable

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from procedures.errors import RunError

MOST_BYTES = 2**28
_GREETING = b"labapp station 1"
_NONCE_BYTES = _TAG_BYTES = 32
_HEADER = struct.Struct("<BQI")  # kind, counter, length
_BEAT, _BODY, _STOP, _REFUSAL = range(4)
_BEAT_S, _POLL_S = 0.5, 0.02
# Each such piece has its own deadline, so that a trickle cannot hold a station.
_PIECE_BYTES = 2**15
_MOST_WAITING = 16


class LinkDown(RunError):
    """The connection has ended; the message is the reason, as a clause."""


class WrongSecret(LinkDown):
    def __init__(self) -> None:
        super().__init__(
            "the two secrets differ, unless the greeting was replayed or altered; give both "
            "stations copies of one file from `labapp pair`"
        )


def _read(
    connection: socket.socket,
    count: int,
    patience_s: float,
    is_begun: bool,
    other: str = "the other side",
) -> bytes:
    data = bytearray()
    while len(data) < count:
        deadline, goal = time.monotonic() + patience_s, min(len(data) + _PIECE_BYTES, count)
        while len(data) < goal:
            piece = None
            with contextlib.suppress(TimeoutError):
                piece = connection.recv(min(count - len(data), 2**20))
            data += piece or b""
            if piece == b"" or (len(data) < goal and time.monotonic() > deadline):
                silent = f"{other} was silent for {patience_s:g} s"
                ended = f"{other} closed the connection" if piece == b"" else silent
                raise LinkDown("a message was cut short" if is_begun or data else ended)
    return bytes(data)


def _tag(key: bytes, *parts: bytes) -> bytes:
    tag = hmac.new(key, digestmod="sha256")
    for part in parts:
        tag.update(part)
    return tag.digest()


def _greet(connection: socket.socket, secret: bytes, is_alice: bool, patience_s: float) -> bytes:
    """Prove to each other that both hold the secret; return this connection's keys and its name."""
    own = secrets.token_bytes(_NONCE_BYTES)
    connection.sendall(_GREETING + own)
    if _read(connection, len(_GREETING), patience_s, False) != _GREETING:
        raise LinkDown("the other side is no labapp station of this version")
    other = _read(connection, _NONCE_BYTES, patience_s, True)
    keys = HKDF(SHA256(), 72, own + other if is_alice else other + own, _GREETING).derive(secret)
    hers, his = _tag(keys[:32], b"proof"), _tag(keys[32:64], b"proof")
    if not is_alice:
        connection.sendall(his)
    proof = _read(connection, _TAG_BYTES, patience_s, True)
    is_true = hmac.compare_digest(proof, his if is_alice else hers)
    if is_alice:
        connection.sendall(hers if is_true else bytes(_TAG_BYTES))
    if not is_true:
        raise WrongSecret
    return keys


class Link:
    """It takes over a socket. Threads read it, and show the other station that this one lives."""

    def __init__(
        self, connection: socket.socket, secret: bytes, is_alice: bool, silence_s: float
    ) -> None:
        self._socket, self._silence_s = connection, silence_s
        self._other = "Bob's station" if is_alice else "Alice's station"
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.settimeout(_BEAT_S / 2)
            keys = _greet(connection, secret, is_alice, silence_s)
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError):
                raise LinkDown(f"the connection broke ({error.strerror or error})") from error
            raise
        hers, his, self.name = keys[:32], keys[32:64], keys[64:].hex()
        self._own_key, self._other_key = (hers, his) if is_alice else (his, hers)
        self._sent, self._sending = 0, threading.Lock()
        self._bodies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._down = threading.Event()
        self.fault = ""  # why it is down
        self.is_stopped = False  # at the other station's wish
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._listen, self._beat)
        ]
        for thread in self._threads:
            thread.start()

    def _fail(self, reason: str) -> None:
        self.fault = self.fault or reason
        self._down.set()

    def check(self) -> None:
        if self.fault:
            raise LinkDown(self.fault)

    def _write(self, kind: int, body: bytes = b"") -> None:
        with self._sending:
            header = _HEADER.pack(kind, self._sent, len(body))
            self._sent += 1
            tags = _tag(self._own_key, b"head", header), _tag(self._own_key, b"body", header, body)
            left = memoryview(b"".join([header, tags[0], body, tags[1]]))
            deadline = time.monotonic() + self._silence_s
            while left:
                try:
                    left = left[self._socket.send(left) :]
                    deadline = time.monotonic() + self._silence_s
                except OSError as error:
                    is_slow = isinstance(error, TimeoutError) and not self.fault
                    if not (is_slow and time.monotonic() < deadline):
                        self._down.wait(_BEAT_S)  # the reader may know a better reason
                        self._fail(f"{self._other} takes no more messages")
                        return

    def send(self, body: bytes) -> None:
        if len(body) > MOST_BYTES:
            raise RunError("A message is too long for the link; shorten frame.duration_s.")
        self.check()
        self._write(_BODY, body)

    def stop(self) -> None:
        """Ask the other station to end whatever it is doing."""
        if not self.fault:
            self._write(_STOP)

    def receive(self, check: Callable[[], None] = lambda: None) -> bytes:
        """Wait for a body. `check` is called meanwhile, and may raise."""
        while True:
            fault = self.fault
            with contextlib.suppress(queue.Empty):
                return self._bodies.get(timeout=0 if fault else _POLL_S)
            if fault:
                raise LinkDown(fault)
            check()

    def _beat(self) -> None:
        while not self._down.wait(_BEAT_S):
            self._write(_BEAT)

    def _next(self, expected: int) -> tuple[int, bytes]:
        """Nothing is kept or parsed before its length and its tags have been checked."""
        header = _read(self._socket, _HEADER.size, self._silence_s, False, self._other)
        kind, counter, length = _HEADER.unpack(header)
        if length > MOST_BYTES:
            raise LinkDown(f"a message was too long: {length} bytes, and the limit is {MOST_BYTES}")
        tag = _read(self._socket, _TAG_BYTES, self._silence_s, True)
        if not hmac.compare_digest(tag, _tag(self._other_key, b"head", header)):
            raise LinkDown("a message was altered, or replayed from another connection")
        if counter != expected:
            raise LinkDown(f"a message was {'replayed' if counter < expected else 'left out'}")
        body, tag = (_read(self._socket, n, self._silence_s, True) for n in (length, _TAG_BYTES))
        if not hmac.compare_digest(tag, _tag(self._other_key, b"body", header, body)):
            raise LinkDown("a message was altered or cut short")
        return kind, body

    def _listen(self) -> None:
        expected = 0
        try:
            while not self.fault:
                (kind, body), expected = self._next(expected), expected + 1
                self.is_stopped |= kind == _STOP
                if kind == _REFUSAL:
                    self._fail(f"{self._other} says that {body[:300].decode(errors='replace')}")
                elif kind == _BODY and self._bodies.qsize() >= _MOST_WAITING:
                    raise LinkDown("too many messages came at once")
                elif kind == _BODY:
                    self._bodies.put(body)
        except LinkDown as reason:
            if not self.fault:
                self._fail(str(reason))
                self._write(_REFUSAL, str(reason).encode())
        except OSError:
            self._fail(f"{self._other} closed the connection")

    def close(self) -> None:
        """Closing with unread data would reset the connection, and lose what was last sent."""
        self._fail("the connection was closed")
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            deadline = time.monotonic() + _BEAT_S
            self._threads[0].join(_BEAT_S)
            while time.monotonic() < deadline and self._socket.recv(2**20):
                pass
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        self._socket.close()

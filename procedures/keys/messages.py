"""The public messages of a distillation, and the transcript that each side keeps of them."""

import hashlib
import hmac
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from procedures.errors import RunError

CORRECTING = "syndrome", "parity", "word"
_MOST_HEADER_BYTES = 200
_HEADER = {"sender": str, "kind": str, "word": int, "leak_bits": int, "bytes": int}


class NoKey(RunError):
    """A distillation has ended without a key; the message is the reason, as a clause."""


class Garbled(NoKey):
    def __init__(self, what: str) -> None:
        super().__init__(f"a message was altered on its way, or is from another labapp ({what})")


@dataclass(frozen=True, repr=False)
class Message:
    sender: str
    kind: str
    data: bytes = b""
    leak_bits: int = 0  # what it may tell of Bob's bits
    word: int = -1

    @classmethod
    def of_bits(cls, sender: str, kind: str, bits: np.ndarray, word: int = -1) -> "Message":
        return cls(sender, kind, np.packbits(bits).tobytes(), bits.size, word)

    def bits(self, count: int) -> np.ndarray:
        if (self.leak_bits, len(self.data)) != (count, -(-count // 8)):
            raise Garbled(f"the length of a {self.kind}")
        return np.unpackbits(np.frombuffer(self.data, np.uint8), count=count)

    def encoded(self) -> bytes:
        """Return a line of JSON, and after it the data."""
        values = self.sender, self.kind, self.word, self.leak_bits, len(self.data)
        return json.dumps(dict(zip(_HEADER, values, strict=True))).encode() + b"\n" + self.data

    @classmethod
    def decoded(cls, encoded: bytes) -> "Message":
        end = encoded.find(b"\n", 0, _MOST_HEADER_BYTES)
        try:
            header = json.loads(encoded[: max(end, 0)])
            is_sound = {name: type(value) for name, value in header.items()} == _HEADER
        except (ValueError, AttributeError):
            is_sound = False
        if not is_sound or header.pop("bytes") != len(encoded) - end - 1 or header["leak_bits"] < 0:
            raise Garbled("its header")
        return cls(data=encoded[end + 1 :], **header)


class Seal(Protocol):
    """Shows that both sides have seen the same messages."""

    def update(self, data: bytes) -> None: ...

    def tag(self, sender: str) -> bytes:
        """Return a side's tag of everything so far. Each is asked for once."""


class Digest:
    """A seal against accidents, for two sides on one computer."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def update(self, data: bytes) -> None:
        self._hash.update(data)

    def tag(self, sender: str) -> bytes:
        return self._hash.digest()


class Transcript:
    """One side's count of all messages, sent and received."""

    def __init__(self, seal: Seal, write: Callable[[bytes], object] = len) -> None:
        self._seal, self._write = seal, write
        self.correcting_bits = self.other_bits = self.messages = 0

    @property
    def leak_bits(self) -> int:
        return self.correcting_bits + self.other_bits

    def sent(self, message: Message) -> bytes:
        self._add(message, encoded := message.encoded())
        return encoded

    def received(self, encoded: bytes, sender: str) -> Message:
        message = Message.decoded(encoded)
        if message.sender != sender:
            raise Garbled("its sender")
        if message.kind == "seal" and not hmac.compare_digest(
            encoded, Message(sender, "seal", self._seal.tag(sender)).encoded()
        ):
            raise Garbled("the two transcripts differ")
        self._add(message, encoded)
        return message

    def seal(self, sender: str) -> Message:
        return Message(sender, "seal", self._seal.tag(sender))

    def _add(self, message: Message, encoded: bytes) -> None:
        self.messages += 1
        self._write(encoded)
        if message.kind != "seal":
            self._seal.update(encoded)
        if message.kind in CORRECTING:
            self.correcting_bits += message.leak_bits
        else:
            self.other_bits += message.leak_bits

"""Bob's side of a distillation. He leads, and his fresh random bits become the key."""

import contextlib
import math
import secrets
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.distillation import length, rotation
from calibration.distillation.code import Code, first_rate
from procedures.keys import rotations
from procedures.keys.bit_store import PIECE_BYTES, BitStore, seed_bytes
from procedures.keys.estimate import Estimate
from procedures.keys.messages import Garbled, Message, NoKey, Seal, Transcript
from procedures.keys.plan import Plan

Progress = Callable[[float, str], None]
_RECONCILING = 0.85  # its share of the time


@dataclass(frozen=True)
class Peer:
    """Alice, as Bob reaches her."""

    exchange: Callable[[bytes], bytes]
    seal: Seal
    cores: int
    release: Callable[[BitStore], list[Path]]  # writes the key files, once all is sealed
    reserved_bits: int = 0
    epsilon: Callable[[], float] = float  # of the seal
    key_name: str | None = None  # at her own station


@dataclass
class _Word:
    number: int
    bits: np.ndarray
    code: Code
    rounds: int = 0


class BobSide:
    def __init__(
        self,
        plan: Plan,
        transcript: Transcript,
        exchange: Callable[[bytes], bytes],
        folder: Path,
        progress: Progress = lambda *_: None,
    ) -> None:
        """`exchange` takes a message to Alice and returns her reply."""
        self._plan, self._transcript, self._exchange = plan, transcript, exchange
        self._progress, self._held = progress, contextlib.ExitStack()
        self._bits, self._check_seed, self._hash_seed, self.key = (
            self._held.enter_context(contextlib.closing(BitStore(folder))) for _ in range(4)
        )
        self.words_with_more_parity = self.words_published = self._extra_bits = 0
        self.estimate: Estimate | None = None

    def close(self) -> None:
        self._held.close()

    def _send(self, message: Message, answer: str = "") -> Message:
        encoded = self._exchange(self._transcript.sent(message))
        reply = self._transcript.received(encoded, "alice") if encoded else Message("alice", "")
        if reply.kind == "refusal":
            raise NoKey(reply.data[:500].decode(errors="replace"))
        if reply.kind != answer:
            raise Garbled("it is out of turn")
        return reply

    def announce(self, leak_bits: int) -> None:
        """`leak_bits` is what the plan's figures may tell of the key symbols."""
        self._send(Message("bob", "plan", self._plan.model_dump_json().encode(), leak_bits))

    def reconcile(
        self, frames: Iterable[np.ndarray], open_words: int, most_extra_bits: float = math.inf
    ) -> None:
        """Bring Alice to his bits, with some words open at a time so that her cores stay busy.

        `frames` gives his key symbols in shot-noise units. He gives up after `most_extra_bits`
        beyond the syndromes.
        """
        waiting: deque[_Word] = deque()
        for number, (y, parts) in enumerate(self._plan.words(frames)):
            self._progress(_RECONCILING * number / self._plan.word_count, "Reconciling")
            waiting.append(self._begin(number, y, parts))
            while len(waiting) >= (open_words if number + 1 < self._plan.word_count else 1):
                if not self._is_settled(word := waiting.popleft()):
                    waiting.append(word)
                if self._extra_bits > most_extra_bits:
                    raise NoKey(
                        "the data are so much noisier than the pilots that correcting them has "
                        "used up the key; look for an attack, or for a fault that spares the pilots"
                    )

    def _begin(self, number: int, y: np.ndarray, parts: np.ndarray) -> _Word:
        plan, secret = self._plan, secrets.token_bytes(y.size // 8)
        self._bits.write(secret)
        bits = np.unpackbits(np.frombuffer(secret, np.uint8))
        scale = (1 / plan.deviation).astype(np.float32)[parts, None]
        published = rotation.publish(y * scale, bits.reshape(y.shape))
        groups = np.bincount(parts)
        rate = first_rate(plan.snr[: groups.size][groups > 0], y.shape[1] * groups[groups > 0])
        code = Code(y.size, rate, plan.code_seed)
        self._send(Message("bob", "rotations", rotations.pack(published, rate), word=number))
        self._send(Message.of_bits("bob", "syndrome", code.syndrome(bits), number))
        return _Word(number, bits, code)

    def _is_settled(self, word: _Word) -> bool:
        if self._send(Message("bob", "poll", word=word.number), "status").bits(1)[0]:
            return True
        is_last = word.rounds == word.code.rounds
        more = word.bits if is_last else word.code.parity(word.bits, word.rounds)
        self._send(Message.of_bits("bob", "word" if is_last else "parity", more, word.number))
        self.words_with_more_parity += not word.rounds
        self.words_published += is_last
        self._extra_bits += more.size
        word.rounds += 1
        return is_last

    def _send_seed(self, kind: str, seed: BitStore, count: int) -> None:
        total = seed_bytes(self._plan.values, count)
        for first in range(0, total, PIECE_BYTES):
            seed.write(piece := secrets.token_bytes(min(PIECE_BYTES, total - first)))
            self._send(Message("bob", kind, piece))

    def verify(self) -> Estimate:
        """Have one hash verify all bits; Alice then estimates the channel on all of them."""
        self._progress(_RECONCILING, "Verifying")
        count = length.check_bits(self._plan.epsilon)
        self._send_seed("check_seed", self._check_seed, count)
        check = Message.of_bits("bob", "check", self._bits.check(self._check_seed, count))
        reply = self._send(check, "estimate")
        self.estimate = Estimate.checked(reply, self._plan, self._transcript.leak_bits)
        return self.estimate

    def amplify(self, count: int) -> None:
        """Hash the bits to `key`, and make sure that Alice has seen the very same messages."""

        def progress(share: float) -> None:
            self._progress(_RECONCILING + (1 - _RECONCILING) * share, "Hashing")

        self._send_seed("hash_seed", self._hash_seed, count)
        self._bits.hashed(self._hash_seed, count, self.key, progress)
        self._send(self._transcript.seal("bob"), "seal")

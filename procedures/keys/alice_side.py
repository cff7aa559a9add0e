"""Alice's side of a distillation. She answers Bob's messages, decodes, and estimates the channel."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.distillation import length, rotation
from calibration.distillation.code import Code
from calibration.distillation.decoder import Decoder
from procedures.analysis.key_forecast import BELOW_VACUUM
from procedures.keys import rotations
from procedures.keys.bit_store import BitStore, seed_bytes
from procedures.keys.estimate import ESTIMATE_BITS, Estimate
from procedures.keys.messages import Garbled, Message, NoKey, Transcript
from procedures.keys.plan import Plan
from procedures.threads import cores

MOST_OPEN_WORDS = 18  # each takes up to 60 MB
# Gives a frame's key symbols, shape (symbols, sub-channels), and their V_A; or raises `NoKey`.
Symbols = Callable[[str], tuple[np.ndarray, np.ndarray]]


@dataclass
class _Word:
    number: int
    x: np.ndarray
    parts: np.ndarray
    published: np.ndarray
    code: Code
    decoder: Decoder | None = None
    attempt: Future[bool] | None = None
    rounds: int = 0
    has_failed: bool = False  # and Bob has been told


class AliceSide:
    """`key` is hers once `is_sealed`. `spend` is told the plan before she answers anything."""

    def __init__(
        self,
        symbols: Symbols,
        transcript: Transcript,
        folder: Path,
        spend: Callable[[Plan], None] = lambda _: None,
    ) -> None:
        self._symbols, self._transcript, self._spend = symbols, transcript, spend
        self._held = contextlib.ExitStack()
        self._bits, self._check_seed, self._hash_seed, self.key = (
            self._held.enter_context(contextlib.closing(BitStore(folder))) for _ in range(4)
        )
        self._pool = ThreadPoolExecutor(min(cores(), MOST_OPEN_WORDS - 2), "decoder")
        self._open: dict[int, _Word] = {}
        self._begun, self._lock, self._is_closed = 0, threading.Lock(), False
        self._expected = {"plan"}
        self.is_sealed = False

    def close(self) -> None:
        self._is_closed = True
        self._pool.shutdown(cancel_futures=True)
        self._held.close()

    def answer(self, encoded: bytes) -> bytes:
        """Return her reply, which is empty for most messages. After a refusal she takes no more."""
        try:
            message = self._transcript.received(encoded, "bob")
            if message.kind not in self._expected:
                raise Garbled("it is out of turn")
            reply = getattr(self, f"_take_{message.kind}")(message)
        except NoKey as reason:
            self._expected = set()
            reply = Message("alice", "refusal", str(reason).encode())
        return self._transcript.sent(reply) if reply else b""

    def _take_plan(self, message: Message) -> None:
        self._plan = Plan.decoded(message.data)
        self._spend(self._plan)
        self._words = self._plan.words(self._frames())
        self._sums = np.zeros((2, self._plan.snr.size))
        self._expected = {"rotations", "poll", "parity", "word", "check_seed"}

    def _frames(self) -> Iterator[np.ndarray]:
        for segment in self._plan.segments:
            own = list(segment.subchannels)
            for symbols, variance in map(self._symbols, segment.frames):
                fits = max(own) < variance.size and segment.symbols <= len(symbols)
                if not (fits and np.allclose(variance[own], segment.variance, 1e-9, 0)):
                    raise NoKey("Bob's plan does not describe the frames that Alice sent")
                yield symbols

    def _take_rotations(self, message: Message) -> None:
        is_next = message.word == self._begun < self._plan.word_count
        if not is_next or len(self._open) >= MOST_OPEN_WORDS:
            raise Garbled("a word's number")
        x, parts = next(self._words)
        published, rate = rotations.unpack(message.data, x.size)
        code = Code(x.size, rate, self._plan.code_seed)
        self._open[message.word] = _Word(message.word, x, parts, published, code)
        self._others, self._expected = self._expected, {"syndrome"}

    def _take_syndrome(self, message: Message) -> None:
        word, self._expected = self._open[self._begun], self._others
        self._begun += 1
        word.attempt = self._pool.submit(self._begin, word, message.bits(word.code.syndrome_bits))

    def _begin(self, word: _Word, syndrome: np.ndarray) -> bool:
        scale = self._plan.reference.variance.astype(np.float32)[word.parts, None] ** -0.5
        llr = rotation.likelihoods(word.published, word.x * scale, self._plan.snr[word.parts])
        word.decoder = Decoder(word.code, llr.ravel(), syndrome)
        return self._decode(word)

    def _decode(self, word: _Word) -> bool:
        assert word.decoder is not None
        if (bits := word.decoder.run()) is not None:
            self._learn(word, bits)
        return bits is not None

    def _learn(self, word: _Word, bits: np.ndarray) -> None:
        """With Bob's bits she has his values too, and adds up the residuals r = y - t x."""
        plan, parts = self._plan, word.parts
        self._bits.write(np.packbits(bits).tobytes(), plan.first_bit(word.number))
        rest = rotation.recover(word.published, bits.reshape(word.x.shape))
        rest *= plan.deviation.astype(np.float32)[parts, None]
        rest -= plan.reference.gain.astype(np.float32)[parts, None] * word.x
        sums = [
            np.bincount(parts, np.einsum("ij,ij->i", rest, other), plan.snr.size)
            for other in (rest, word.x)
        ]
        with self._lock:
            self._sums += sums

    def _word(self, message: Message, has_failed: bool) -> _Word:
        word = self._open.get(message.word)
        if word is None or word.has_failed != has_failed:
            raise Garbled("a word's number")
        return word

    def _take_poll(self, message: Message) -> Message:
        word = self._word(message, has_failed=False)
        assert word.attempt is not None
        word.has_failed = not word.attempt.result()
        if not word.has_failed:
            del self._open[word.number]
        return Message.of_bits("alice", "status", np.array([not word.has_failed]), word.number)

    def _take_parity(self, message: Message) -> None:
        word = self._word(message, has_failed=True)
        if word.decoder is None or word.rounds >= word.code.rounds:
            raise Garbled("too much parity")
        word.decoder.add(message.bits(word.code.parity_bits(word.rounds)))
        word.rounds, word.has_failed = word.rounds + 1, False
        word.attempt = self._pool.submit(self._decode, word)

    def _take_word(self, message: Message) -> None:
        word = self._word(message, has_failed=True)
        self._learn(word, message.bits(word.x.size))
        del self._open[word.number]

    def _take_check_seed(self, message: Message) -> None:
        if self._open or self._begun < self._plan.word_count:
            raise Garbled("a word is missing")
        count = length.check_bits(self._plan.epsilon)
        self._add_seed(self._check_seed, message, count, "check")

    def _add_seed(self, seed: BitStore, message: Message, count: int, following: str) -> None:
        missing = seed_bytes(self._plan.values, count) - seed.size // 8 - len(message.data)
        if missing < 0:
            raise Garbled("a seed's length")
        seed.write(message.data)
        self._expected = {message.kind if missing else following}

    def _take_check(self, message: Message) -> Message:
        plan, reference = self._plan, self._plan.reference
        count = length.check_bits(plan.epsilon)
        if not np.array_equal(message.bits(count), self._bits.check(self._check_seed, count)):
            raise NoKey("the hash shows that Alice's corrected bits are not Bob's")
        power, cross = self._sums / (2 * reference.symbols)
        residuals = length.Residuals(power, cross / reference.variance)
        excess = length.excess_in_errors(reference, residuals, plan.doubts.noise)
        if not excess > -length.deviations(plan.epsilon):
            raise NoKey(BELOW_VACUUM)
        worst = length.worst_corner(reference, residuals, plan.doubts, plan.epsilon)
        self._estimate = Estimate.of(plan, *worst, self._transcript.leak_bits + ESTIMATE_BITS)
        self._expected = {"hash_seed"} if self._estimate.hashed_bits else set()
        return self._estimate.message()

    def _take_hash_seed(self, message: Message) -> None:
        count = self._estimate.hashed_bits
        self._add_seed(self._hash_seed, message, count, "seal")
        if "seal" in self._expected:
            self._hashing = self._pool.submit(
                self._bits.hashed, self._hash_seed, count, self.key, self._go_on
            )

    def _go_on(self, _: float) -> None:
        if self._is_closed:
            raise NoKey("it was interrupted")

    def _take_seal(self, message: Message) -> Message:
        self._hashing.result()
        self._expected, self.is_sealed = set(), True
        return self._transcript.seal("alice")

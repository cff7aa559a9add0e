"""Finds a word from its likelihoods, its syndrome and as much further parity as it takes.

Only the core needs beliefs. Any other bit is a fixed factor tanh(LLR / 2) of its one check, and
follows from that check once the core is known.
"""

import functools
import math

import numpy as np

from calibration.distillation.base_graph import CORE_COLUMNS, CORE_ROWS
from calibration.distillation.code import ANCHORS, SEAL_BITS, Code, checked_bits
from calibration.distillation.sweeps import SCRATCH, sweep
from calibration.lanes import LANES

_SUREST_LLR = 20.0  # three checks can still overrule it
_LLR_UNIT = 2.0**-10
_BATCH = 4  # sweeps between two looks at the word
_FIRST_BATCHES, _LATER_BATCHES = 50, 15
_NEARLY_SURE = 0.01  # the doubt below which the checks are worth a test
_PROGRESS = 0.002  # the share by which the doubt must fall
_PATIENCE = 2  # batches
# Likelihoods that promise far more than the rate that is left are overconfident, and then no
# parity helps. The search starts again whenever they must shrink by a tenth.
_POOR_EFFICIENCY, _DISTRUST = 0.85, 0.9
_LEAST_TRUST, _TRUST_STEP, _SAMPLE = 0.01, 0.96, 8192


class Decoder:
    """The search for one word. `llr` is ln P(0) / P(1) for each bit, and NaN counts as 0."""

    def __init__(self, code: Code, llr: np.ndarray, syndrome: np.ndarray) -> None:
        llr = np.asarray(llr)
        if llr.shape != (code.length,):
            raise ValueError(
                f"The word needs {code.length} likelihoods, not the shape {llr.shape}."
            )
        self._code, self._round, self._checks = code, 0, code.first_checks
        self._syndrome = checked_bits(syndrome, code.syndrome_bits, "syndrome").copy()
        self._word = None if code.size else self._syndrome
        self.sweeps = 0
        if not code.size:
            return
        padded = -(-code.size // LANES) * LANES
        self._llr = _fixed_point(llr).take(code.order)
        self._trust = 1.0
        self._beliefs = np.ones((CORE_COLUMNS, padded + LANES), np.float32)
        # The rows of parity take up memory only once they are written to.
        self._messages = np.zeros(len(code.columns) * padded, np.int16)
        self._factors = np.zeros((len(code.starts) - 1, padded), np.float32)
        self._scratch = np.zeros(SCRATCH, np.float32)
        self._start()

    def add(self, parity: np.ndarray) -> None:
        """Take in the next round's parity."""
        code = self._code
        parity = checked_bits(parity, code.parity_bits(self._round), "parity")
        self._set_factors(self._checks, _signs(parity))
        self._round += 1
        self._checks += len(parity)
        trust = _trust(self._llr[:_SAMPLE], (1 - self._checks / code.length) / _POOR_EFFICIENCY)
        if trust < _DISTRUST * self._trust:
            self._trust = trust
            rows = -(-self._checks // code.size)
            self._messages[: code.starts[rows] * self._factors.shape[1]] = 0
            self._start()

    def run(self) -> np.ndarray | None:
        """Return the word, shape (length,), or None if the search stalls and needs more parity."""
        if self._word is None:
            self._word = self._search()
        return self._word

    def _start(self) -> None:
        """Set the beliefs and the syndrome's factors from the likelihoods alone."""
        code, scale = self._code, np.float32(self._trust * _LLR_UNIT)
        core, rest = np.split(self._llr, [CORE_COLUMNS * code.size])
        beliefs = self._beliefs[:, : code.size]
        np.multiply(core.reshape(beliefs.shape), scale, out=beliefs)
        anchors = self._syndrome[code.first_checks : -SEAL_BITS].reshape(CORE_COLUMNS, ANCHORS)
        beliefs[:, :ANCHORS] = _SUREST_LLR * _signs(anchors)
        np.exp(beliefs, out=beliefs)
        factors, halves = _signs(self._syndrome[: code.first_checks]), rest * (scale / 2)
        factors[CORE_ROWS * code.size :] *= np.tanh(halves, out=halves)
        self._set_factors(0, factors)

    def _set_factors(self, first: int, factors: np.ndarray) -> None:
        size = self._code.size
        row, done = divmod(first, size)
        head, rest = np.split(factors, [size - done])
        rows, left = divmod(len(rest), size)
        self._factors[row, done : done + len(head)] = head
        self._factors[row + 1 : row + 1 + rows, :size] = rest[: rows * size].reshape(rows, size)
        if left:
            self._factors[row + 1 + rows, :left] = rest[-left:]

    def _search(self) -> np.ndarray | None:
        code = self._code
        arrays = (
            self._beliefs,
            self._messages,
            self._factors,
            code.starts,
            code.columns,
            code.shifts,
        )
        least, idle = math.inf, 0
        for _ in range(_LATER_BATCHES if self._round else _FIRST_BATCHES):
            doubt = sweep(*arrays, code.size, self._checks, _BATCH, self._scratch)
            self.sweeps += _BATCH
            if doubt < _NEARLY_SURE and (word := self._guess()) is not None:
                return word
            least, idle = (doubt, 0) if doubt < least * (1 - _PROGRESS) else (least, idle + 1)
            if idle == _PATIENCE:
                break
        return None

    def _guess(self) -> np.ndarray | None:
        """Return the likeliest word, if its core meets the core's checks and the seal."""
        code, syndrome = self._code, self._syndrome
        core = (self._beliefs[:, : code.size] < 1).view(np.uint8).ravel()
        inside, end = CORE_ROWS * code.size, code.first_checks
        if not (
            np.array_equal(code.seal(core), syndrome[-SEAL_BITS:])
            and np.array_equal(code.checks(core, 0, inside), syndrome[:inside])
        ):
            return None
        rest = (code.checks(core, 0, end) ^ syndrome[:end])[inside:]
        word = np.empty(code.length, np.uint8)
        word[code.order] = np.concatenate([core, rest])
        return word


def _fixed_point(llr: np.ndarray) -> np.ndarray:
    bounded = llr.clip(-_SUREST_LLR, _SUREST_LLR).astype(np.float32, copy=False)
    bounded[np.isnan(bounded)] = 0
    bounded /= _LLR_UNIT
    return np.rint(bounded, out=bounded).astype(np.int16)


def _trust(llr: np.ndarray, information: float) -> float:
    """Return the scale, up to 1, at which fixed-point likelihoods promise `information` per bit."""
    sizes = np.abs(llr) * np.float32(_LLR_UNIT)

    def is_modest(scale: float) -> bool:
        odds = np.exp(-scale * sizes)
        entropy = np.mean(np.log1p(odds) + scale * sizes * odds / (1 + odds)) / math.log(2)
        return bool(1 - entropy <= information)

    scale = 1.0
    while scale > _LEAST_TRUST and not is_modest(scale):
        scale *= _TRUST_STEP
    return scale


def _signs(bits: np.ndarray) -> np.ndarray:
    return 1 - 2 * bits.astype(np.float32)


@functools.cache
def warm_decoder() -> None:
    """Compile the decoder's kernel, or load it from the cache."""
    code = Code(1024, 0.5, 0)
    Decoder(code, np.ones(code.length, np.float32), np.zeros(code.syndrome_bits, np.uint8)).run()

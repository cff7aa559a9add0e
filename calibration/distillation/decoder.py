"""Finds a word from its likelihoods, its syndrome and as much further parity as it takes.

Only the core needs beliefs. Any other bit is a fixed factor tanh(LLR / 2) of its one check, and
follows from that check once the core is known.
"""

import functools
import math

import numpy as np

from calibration.distillation.base_graph import CORE_COLUMNS, CORE_ROWS
from calibration.distillation.code import Code, checked_bits
from calibration.distillation.sweeps import SCRATCH, sweep
from calibration.lanes import LANES

_SUREST_LLR = 20.0  # three checks can still overrule it
_BATCH = 4  # sweeps between two looks at the word
_FIRST_BATCHES, _LATER_BATCHES = 50, 20
_NEARLY_SURE = 0.01  # the doubt below which the checks are worth a test
_PROGRESS = 0.002  # the share by which the doubt must fall
_PATIENCE = 2  # batches


class Decoder:
    """The search for one word. `llr` is ln P(0) / P(1) for each bit, and NaN counts as 0."""

    def __init__(self, code: Code, llr: np.ndarray, syndrome: np.ndarray) -> None:
        llr = np.asarray(llr)
        if llr.shape != (code.length,):
            raise ValueError(
                f"The word needs {code.length} likelihoods, not the shape {llr.shape}."
            )
        self._code, self._round, self._checks = code, 0, 0
        self._syndrome = checked_bits(syndrome, code.syndrome_bits, "syndrome").copy()
        self._word = None if code.size else self._syndrome
        self.sweeps = 0
        if not code.size:
            return
        size, padded = code.size, -(-code.size // LANES) * LANES
        llr = llr.take(code.order)
        llr = llr.clip(-_SUREST_LLR, _SUREST_LLR).astype(np.float32, copy=False)
        llr[np.isnan(llr)] = 0
        core, rest = np.split(llr, [CORE_COLUMNS * size])
        self._beliefs = np.ones((CORE_COLUMNS, padded + LANES), np.float32)
        np.exp(core.reshape(-1, size), out=self._beliefs[:, :size])
        # The rows of parity take up memory only once they are written to.
        self._messages = np.zeros(len(code.columns) * padded, np.int16)
        self._factors = np.zeros((len(code.starts) - 1, padded), np.float32)
        self._scratch = np.zeros(SCRATCH, np.float32)
        factors = _signs(self._syndrome[: code.first_checks])
        factors[CORE_ROWS * size :] *= np.tanh(rest / 2)
        self._append(factors)

    def add(self, parity: np.ndarray) -> None:
        """Take in the next round's parity."""
        self._append(_signs(checked_bits(parity, self._code.parity_bits(self._round), "parity")))
        self._round += 1

    def run(self) -> np.ndarray | None:
        """Return the word, shape (length,), or None if the search stalls and needs more parity."""
        if self._word is None:
            self._word = self._search()
        return self._word

    def _append(self, factors: np.ndarray) -> None:
        size = self._code.size
        row, done = divmod(self._checks, size)
        self._checks += len(factors)
        rows = np.pad(factors, (done, -self._checks % size)).reshape(-1, size)
        self._factors[row : row + len(rows), :size] += rows

    def _search(self) -> np.ndarray | None:
        code = self._code
        state = self._beliefs, self._messages, self._factors
        graph = code.starts, code.columns, code.shifts, code.size
        least, idle = math.inf, 0
        for _ in range(_LATER_BATCHES if self._round else _FIRST_BATCHES):
            doubt = sweep(*state, *graph, self._checks, _BATCH, self._scratch)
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
            np.array_equal(code.seal(core), syndrome[end:])
            and np.array_equal(code.checks(core, 0, inside), syndrome[:inside])
        ):
            return None
        rest = (code.checks(core, 0, end) ^ syndrome[:end])[inside:]
        word = np.empty(code.length, np.uint8)
        word[code.order] = np.concatenate([core, rest])
        return word


def _signs(bits: np.ndarray) -> np.ndarray:
    return 1 - 2 * bits.astype(np.float32)


@functools.cache
def warm_decoder() -> None:
    """Compile the decoder's kernel, or load it from the cache."""
    code = Code(1024, 0.5, 0)
    Decoder(code, np.ones(code.length, np.float32), np.zeros(code.syndrome_bits, np.uint8)).run()

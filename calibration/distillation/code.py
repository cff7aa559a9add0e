"""One rate-compatible quasi-cyclic LDPC family, and the rate at which to try it.

A word of n bits is shuffled. Its first 19 Z bits are the core, and each other bit belongs to one
check. Check z of a row adds bit (z + shift) mod Z of each core column that the base graph names.
The first n - 16 Z checks are the syndrome, so Z sets the rate, 16 Z / n, and the last row may be
cut short. The checks after them, over the core alone, are the parity that can be asked for.
"""

import functools
import hashlib
import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calibration.distillation import base_graph
from calibration.distillation.base_graph import CORE_COLUMNS, CORE_ROWS, FREE_COLUMNS

LONGEST_WORD = 2**21
SEAL_BITS = 32
ANCHORS = 2  # in each core column
_SMALLEST_CIRCULANT = 32
_SHIFT_TRIES = 16

# Steps of parity, as shares of the 16 Z bits that the syndrome leaves open.
_FIRST_STEP, _LARGEST_STEP, _ALL_STEPS = 0.003, 0.12, 0.85
_FINE_STEPS, _GROWTH = 4, 1.5

# Measured with words of 2^20 bits: the snr, and over the information in a bit, the rate of the
# first try and the rate that remains after all parity.
_SNR, _FIRST, _REACHED = np.array(
    [
        (0.005, 0.965, 0.905),
        (0.01, 0.965, 0.935),
        (0.018, 0.965, 0.948),
        (0.06, 0.964, 0.96),
        (0.18, 0.964, 0.962),
        (0.58, 0.964, 0.963),
        (2.3, 0.964, 0.963),
        (2.7, 0.955, 0.955),
    ]
).T
_USUAL_WORD = 2**20
_BACK_OFF = 1.0  # times 1 / sqrt(bits of information)


@functools.cache
def _information_table() -> tuple[np.ndarray, np.ndarray]:
    """Return ln snr and ln I, for I = 1 - E log2(1 + exp(-L)).

    L is normal with mean 2 s and variance 4 s, and s = snr |y|^2 / 8 for eight normal values y.
    """
    snr = np.geomspace(1e-6, 1e3, 400)
    half_norm, norm_weights = np.polynomial.laguerre.laggauss(16)
    noise, noise_weights = np.polynomial.hermite_e.hermegauss(32)
    weights = np.outer(norm_weights * half_norm**3, noise_weights)
    s = snr[:, None, None] * half_norm[:, None] / 4
    lost = np.logaddexp(0, -2 * s - 2 * np.sqrt(s) * noise) / math.log(2)
    return np.log(snr), np.log(np.sum((1 - lost) * weights, axis=(1, 2)) / weights.sum())


def _information(snr: np.ndarray | float) -> np.ndarray:
    """Return what one likelihood tells of its bit, in bits."""
    return np.exp(np.interp(np.log(np.maximum(snr, 1e-300)), *_information_table()))


def _rate(information: float, shares: np.ndarray) -> float:
    share = np.interp(math.log(information), np.log(_information(_SNR)), shares)
    return min(float(share) * information, FREE_COLUMNS / CORE_COLUMNS)


def efficiency(snr: float) -> float:
    """Return the beta that words of 2^20 bits reach, against log2(1 + snr) / 2 per real value.

    A value carries one bit and the rate ends at 16 / 19, so beta falls at a high snr.
    """
    snr = max(snr, 1e-6)
    return _rate(float(_information(snr)), _REACHED) / (math.log2(1 + snr) / 2)


def greatest_efficiency(snr: float) -> float:
    """Return the beta of a perfect code: one bit's information, over log2(1 + snr) / 2."""
    snr = max(snr, 1e-6)
    return min(float(_information(snr)) / (math.log2(1 + snr) / 2), 1.0)


def first_rate(snr: np.ndarray, values: np.ndarray) -> float:
    """Return the rate of the first try, for a word with values[i] bits at snr[i] per real value."""
    snr, values = np.asarray(snr, float), np.asarray(values, float)
    if snr.shape != values.shape or not (np.all(values >= 0) and 0 < values.sum() < math.inf):
        raise ValueError("A word needs one count of values for each snr, and at least one value.")
    if not np.all(snr >= 0):
        raise ValueError("An snr must be 0 or more.")
    information = float(np.average(_information(snr), weights=values))
    shortness = max(values.sum() ** -0.5 - _USUAL_WORD**-0.5, 0.0) / math.sqrt(information)
    return _rate(information, _FIRST) / float(1 + _BACK_OFF * shortness)


def _stream(seed: int, purpose: str, count: int) -> np.ndarray:
    """Return `count` uint64 of SplitMix64, which no version of numpy can change."""
    start = int.from_bytes(hashlib.shake_128(f"{purpose} {seed}".encode()).digest(8), "little")
    state = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64(start)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state ^ state >> np.uint64(31)


@functools.lru_cache(maxsize=4)
def _shuffle(seed: int, size_bits: int) -> np.ndarray:
    """Return a permutation of 2^size_bits places. The keys end in their place, so none tie."""
    size, shift = 1 << size_bits, np.uint64(size_bits)
    keys = _stream(seed, "order", size) << shift | np.arange(size, dtype=np.uint64)
    keys.sort()
    return (keys & np.uint64(size - 1)).astype(np.int32)


def _shifts(seed: int, columns: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    """Return each edge's shift: distinct for parallel edges, and with few 4-cycles in the core."""
    draws = (_stream(seed, "shifts", len(columns)) >> np.uint64(1)).astype(np.int64)
    shifts = draws % size
    is_parallel = np.diff(columns, prepend=-1) == 0
    is_parallel[starts[:-1]] = False
    later = np.flatnonzero(is_parallel)
    # The gaps add up to less than Z. Each pass settles one more edge of every bundle.
    passes = base_graph.MOST_PARALLEL_EDGES - 1
    gaps = 1 + draws[later] % ((size - 1) // passes)
    for _ in range(passes):
        shifts[later] = (shifts[later - 1] + gaps) % size

    # Two columns close a 4-cycle if their shifts differ by the same amount between two rows.
    core = shifts[: CORE_ROWS * CORE_COLUMNS].reshape(CORE_ROWS, CORE_COLUMNS)
    tries = _stream(seed, "core", core.size * _SHIFT_TRIES) % np.uint64(size)
    taken: set[tuple[int, int]] = set()
    for column, candidates in enumerate(tries.reshape(CORE_COLUMNS, -1, CORE_ROWS).tolist()):
        for candidate in candidates:
            steps = {(r, (candidate[r] - candidate[r - 1]) % size) for r in range(CORE_ROWS)}
            if taken.isdisjoint(steps):
                break
        core[:, column] = candidate
        taken |= steps
    return shifts


def _steps(open_bits: int) -> list[int]:
    """Return the sizes of the rounds. A short word's information scatters by more than a step."""
    steps: list[int] = []
    step = max(_FIRST_STEP * open_bits, 0.6 * math.sqrt(open_bits))
    while sum(steps) + step <= _ALL_STEPS * open_bits:
        steps.append(int(step))
        if len(steps) >= _FINE_STEPS:
            step = min(step * _GROWTH, _LARGEST_STEP * open_bits)
    return steps


def checked_bits(bits: np.ndarray, count: int, name: str) -> np.ndarray:
    """Return `bits` as uint8, or raise ValueError unless they are `count` zeros and ones."""
    bits = np.asarray(bits)
    if bits.shape != (count,):
        raise ValueError(f"The {name} must have {count} bits, not the shape {bits.shape}.")
    if bits.dtype.kind not in "biu" or (count and not 0 <= bits.min() <= bits.max() <= 1):
        raise ValueError(f"The {name} must hold only the integers 0 and 1.")
    return bits.astype(np.uint8, copy=False)


class Code:
    """The code for words of `length` bits whose rate lies just below `rate`, and at most 16 / 19.

    If that leaves fewer than 512 bits open, `size`, which is Z, is 0 and the syndrome is the word.
    Otherwise two short parts follow the checks in the syndrome:

    - The anchors are the first bits of each core column. At a low snr the likelihoods hardly tell
      a column from its complement, and without anchors a decoder may settle on the wrong one.
    - The seal is 32 dense checks of the core. The sparse checks allow light codewords, and the
      seal lets such a wrong word pass with a probability of 2^-32.

    Nothing changes after construction, so threads can share a code.
    """

    def __init__(self, length: int, rate: float, seed: int) -> None:
        if not (isinstance(length, int | np.integer) and 0 < length <= LONGEST_WORD) or length % 8:
            raise ValueError(f"A word has a multiple of 8 bits up to {LONGEST_WORD}, not {length}.")
        if not 0 < rate < 1:
            raise ValueError(f"A code's rate lies between 0 and 1, not at {rate}.")
        self.length, self.seed = int(length), int(seed)
        size = min(int(float(rate) * self.length / FREE_COLUMNS), self.length // CORE_COLUMNS)
        self.size = size if size >= _SMALLEST_CIRCULANT else 0
        self.first_checks = self.syndrome_bits = self.length - FREE_COLUMNS * self.size
        self.rounds = 0
        if not self.size:
            return
        self.syndrome_bits += CORE_COLUMNS * ANCHORS + SEAL_BITS
        self._ends = list(itertools.accumulate([self.first_checks, *_steps(FREE_COLUMNS * size)]))
        self.rounds = len(self._ends) - 1
        self.starts, self.columns = base_graph.edges(-(-self._ends[-1] // size))
        self.shifts = _shifts(self.seed, self.columns, self.starts, size)
        order = _shuffle(self.seed, (self.length - 1).bit_length())
        self.order = order.compress(order < self.length)  # the caller's place of each bit

    def syndrome(self, bits: np.ndarray) -> np.ndarray:
        """Return the first message about a word, shape (syndrome_bits,)."""
        bits = checked_bits(bits, self.length, "word")
        if not self.size:
            return bits.copy()
        core, rest = np.split(bits.take(self.order), [CORE_COLUMNS * self.size])
        checks = self.checks(core, 0, self.first_checks)
        checks[CORE_ROWS * self.size :] ^= rest
        anchors = core.reshape(CORE_COLUMNS, -1)[:, :ANCHORS].ravel()
        return np.concatenate([checks, anchors, self.seal(core)])

    def parity_bits(self, round: int) -> int:
        if not 0 <= round < self.rounds:
            raise ValueError(f"This code has {self.rounds} rounds of parity, and no round {round}.")
        return self._ends[round + 1] - self._ends[round]

    def parity(self, bits: np.ndarray, round: int) -> np.ndarray:
        """Return the further checks of one round, counted from 0, shape (parity_bits(round),)."""
        count, bits = self.parity_bits(round), checked_bits(bits, self.length, "word")
        core = bits.take(self.order[: CORE_COLUMNS * self.size])
        return self.checks(core, self._ends[round], self._ends[round] + count)

    def checks(self, core: np.ndarray, first: int, end: int) -> np.ndarray:
        """Return the core's part in the checks from `first` up to `end`; `core` has shape (19 Z,)."""
        size = self.size
        rotations = sliding_window_view(np.tile(core.reshape(-1, size), 2), size, axis=1)
        starts = self.starts[first // size : -(-end // size) + 1]
        degrees = np.diff(starts)
        sums = np.zeros((len(degrees), size), np.uint8)
        for place in range(degrees.max()):
            rows = np.flatnonzero(degrees > place)
            edges = starts[rows] + place
            sums[rows] ^= rotations[self.columns[edges], self.shifts[edges]]
        return sums.ravel()[first % size :][: end - first]

    def seal(self, core: np.ndarray) -> np.ndarray:
        """Return the core's product with a random matrix whose rows are 64 bits apart in one stream."""
        packed = np.packbits(core, bitorder="little")
        words = np.pad(packed, (0, -len(packed) % 8)).view("<u8")
        keys = _stream(self.seed, "seal", len(words) + SEAL_BITS - 1)
        sums = np.bitwise_xor.reduce(sliding_window_view(keys, len(words)) & words, axis=1)
        return np.array([total.bit_count() % 2 for total in sums.tolist()], np.uint8)

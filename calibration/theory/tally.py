"""Counting a user's codeword errors, beside what the estimated gains predict."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from calibration.detection.collective import detect_codewords, log_likelihoods, project
from calibration.detection.multiuser import Detector, SharedChannel
from calibration.detection.placement import Group
from calibration.estimation.gains import Gains
from calibration.theory.codewords import rayleigh_union_bound, union_bound

STATISTIC_EDGES = np.linspace(-10, 10, 101)
_TRIALS_PER_BLOCK = 2
_SOFT_BLOCKS = 256
# With fewer errors in the model's trials, the union bound is the better prediction.
_LEAST_TRIAL_ERRORS = 30


@dataclass(frozen=True)
class Tally:
    """Sums over blocks. Each is a count, or a probability summed over the blocks."""

    blocks: int = 0
    errors: int = 0
    inversion_errors: int = 0
    decorrelator_errors: int = 0
    expected: float = 0.0
    expected_variance: float = 0.0
    union_bound: float = 0.0
    rayleigh_bound: float = 0.0
    bits: float = 0.0  # log2 N + log2 P(sent | received), from the soft outputs
    # The two-codeword statistic of the blocks that carried codeword 0 or 1.
    histogram: np.ndarray = field(default_factory=lambda: np.zeros((2, STATISTIC_EDGES.size - 1)))

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tally(*(mine + theirs for mine, theirs in pairs))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return the Clopper-Pearson interval of the error rate."""
        tail, wrong, right = (1 - confidence) / 2, self.errors, self.blocks - self.errors
        low = special.betaincinv(wrong, right + 1, tail) if wrong else 0.0
        return float(low), float(special.betaincinv(wrong + 1, right, 1 - tail) if right else 1.0)

    def prediction(self, snr_error: float) -> tuple[float, float]:
        """Return the predicted error rate P and its standard error.

        `snr_error` is the relative error of the estimated signal-to-noise ratio, which moves P by
        about (1 - ln P) times as much.
        """
        few = self.expected_variance > 0 or not self.expected
        few &= self.expected * _TRIALS_PER_BLOCK < _LEAST_TRIAL_ERRORS
        rate = min((self.union_bound if few else self.expected) / self.blocks, 1.0)
        from_snr = (rate - special.xlogy(rate, rate)) * snr_error
        return rate, float(np.hypot(from_snr, np.sqrt(self.expected_variance) / self.blocks))


def count_errors(
    group: Group,
    sent: np.ndarray,
    received: np.ndarray,
    gains: Gains,
    variance: np.ndarray,
    rng: np.random.Generator,
) -> list[Tally]:
    """Return a tally for each user of a group, from a frame's symbols, shape (rows, subcarriers).

    The detectors see `received` and the pilots' `gains` alone; `sent` only marks their answers.
    """
    own = group.subchannels
    amplitude = np.sqrt(variance[own])
    noise = (gains.noise[own] + 2 * variance[own] * gains.error[own]) / (1 + group.is_real)
    size = np.abs(gains.gain[own]) * amplitude
    channel = SharedChannel(size[:, None] * group.spreading, noise, group.codebooks)
    blocks = group.to_blocks(received, gains.gain)
    words = group.to_blocks(sent, np.ones(variance.size)) / amplitude @ group.spreading.conj()
    edges = np.cumsum([book.shape[1] for book in group.codebooks])[:-1]
    trial_indices, trials = _model_trials(group, size, noise, _TRIALS_PER_BLOCK * len(blocks), rng)

    tallies = []
    for user, (book, word) in enumerate(
        zip(group.codebooks, np.split(words, edges, 1), strict=True)
    ):
        ones = np.ones(book.shape[1])
        truth = detect_codewords(word, ones, ones, book)
        detector = channel.maximum_likelihood(user)
        bound = union_bound(detector.gains, ones, detector.codebook) * len(blocks)
        expected, expected_variance = bound, 0.0
        if len(book) > 2 or len(group.users) > 1:
            wrong = np.count_nonzero(detector.decide(trials) != trial_indices[user])
            expected = wrong / _TRIALS_PER_BLOCK
            expected_variance = expected * (1 - wrong / len(trials)) / _TRIALS_PER_BLOCK
        errors = [
            int(np.count_nonzero(each.decide(blocks) != truth))
            for each in (detector, channel.inversion(user), channel.decorrelator(user))
        ]
        snr = float(np.mean(detector.gains**2)) / (1 + group.is_real)
        fading = rayleigh_union_bound(snr, book) * len(blocks)
        bits, histogram = _soft_outputs(detector, blocks, truth)
        tallies.append(
            Tally(
                len(blocks),
                errors[0],
                errors[1],
                errors[2],
                expected,
                expected_variance,
                bound,
                fading,
                bits,
                histogram,
            )
        )
    return tallies


def _model_trials(
    group: Group, size: np.ndarray, noise: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Draw blocks from the estimated channel: beyond two codewords, no closed form is exact."""
    indices = [rng.integers(len(book), size=count) for book in group.codebooks]
    shape = count, size.size
    draws = rng.standard_normal(shape)
    if not group.is_real:
        draws = (draws + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return indices, size * group.spread(indices) + np.sqrt(noise) * draws


def _soft_outputs(
    detector: Detector, blocks: np.ndarray, truth: np.ndarray
) -> tuple[float, np.ndarray]:
    values, model = detector.values(blocks), (detector.gains, detector.noise_variance)
    soft = log_likelihoods(values[:_SOFT_BLOCKS], *model, detector.codebook)
    posterior = special.log_softmax(soft, axis=1)[np.arange(len(soft)), truth[:_SOFT_BLOCKS]]
    bits = np.log2(len(detector.codebook)) + posterior.mean() / np.log(2)
    statistic = project(values, *model, *detector.codebook[:2]).clip(*STATISTIC_EDGES[[0, -1]])
    histogram = [np.histogram(statistic[truth == index], STATISTIC_EDGES)[0] for index in (0, 1)]
    return float(bits * len(blocks)), np.array(histogram)

"""The collective detectors, measured against Theorems 2 and 3."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from calibration.detection.collective import detect_codewords, log_likelihoods, project
from calibration.detection.multiuser import SharedChannel
from calibration.theory import codewords
from calibration.theory.checks import Check, Measured, asymptote, bound, equality
from calibration.theory.draws import complex_normal, rayleigh_gains

_GAINS = np.array([0.9j, -0.6 + 0.2j, 0.25, 0.5 - 0.5j])
_NOISE = np.array([0.7, 1.1, 0.5, 2.0])
_CODEBOOK = np.array(
    [
        [1.2 + 0.4j, -0.8j, 1.0, 0.3 - 0.9j],
        [-0.5 - 0.3j, 0.7 + 0.5j, -0.6 + 0.8j, -0.4j],
        [0.2 - 1.6j, -1.4, 0.9j, -1.1 + 0.7j],
        [-0.9 + 1.5j, 1.1 - 1.0j, -1.2j, 1.3 + 0.8j],
    ]
)
_PAIR = _CODEBOOK[:2]
_DIFFERENCE = np.array([[1.5, 1.0, 0.0], [-0.3, 1.2, 0.8]])  # a matrix M that is not Hermitian
_BLOCKS = 200_000
_BLOCKS_PER_FADE = 64


def known_gains(rng: Generator) -> Iterator[Check]:
    for kind, gains, words in (("complex", _GAINS, _PAIR), ("real", np.abs(_GAINS), _PAIR.real)):
        first, second = words
        sent, received = _send(rng, gains, _NOISE, words, _BLOCKS)
        predicted = codewords.pair_error(gains, _NOISE, first, second)
        decisions = {
            "projection": project(received, gains, _NOISE, first, second) < 0,
            "nearest codeword": detect_codewords(received, gains, _NOISE, words),
        }
        for name, decided in decisions.items():
            yield equality(f"(127) {name}, {kind}", Measured.mean_of(decided != sent), predicted)
        inversion = SharedChannel(np.diag(gains), _NOISE, [words]).inversion(0)
        yield equality(
            f"(149) channel inversion, {kind}",
            Measured.mean_of(inversion.decide(received) != sent),
            codewords.inversion_pair_error(gains, _NOISE, first, second),
        )
    yield bound(
        "(127) summed over pairs, N = 4",
        Measured.mean_of(_errors(rng, _GAINS, _NOISE, _CODEBOOK, _BLOCKS)),
        codewords.union_bound(_GAINS, _NOISE, _CODEBOOK),
    )
    gains, noise = np.array([0.8, -0.5]), 0.2
    yield equality(
        "(131) difference matrix, fixed gains",
        Measured.mean_of(_matrix_errors(rng, gains, noise, _BLOCKS)),
        codewords.conditional_error(gains, noise, _DIFFERENCE),
    )


def fading_pairs(rng: Generator) -> Iterator[Check]:
    snr = 1.5
    eigenvalues = codewords.difference_eigenvalues(_PAIR[0] - _PAIR[1])
    measured = _fading_error(rng, snr, _PAIR, 2000)
    limit = codewords.rayleigh_pair_bound(snr, eigenvalues)
    yield equality(
        "(134) exact pair error", measured, codewords.rayleigh_pair_error(snr, eigenvalues)
    )
    yield bound("(135) pair bound", measured, limit)

    # A bound that is too high still holds. But (135) also equals the mean root of the likelihood
    # ratio, which pins its value and tests the soft outputs.
    def root_ratios(gains: np.ndarray) -> np.ndarray:
        received = gains * _PAIR[0] + complex_normal(rng, (_BLOCKS_PER_FADE, 4), 1 / snr)
        right, wrong = log_likelihoods(received, gains, 1 / snr, _PAIR).T
        # Under an even mixture of both codewords, this bounded form has that same mean.
        return 1 / np.cosh((wrong - right) / 2)

    yield equality("(135) from the log-likelihoods", _over_fades(rng, 4, 2000, root_ratios), limit)
    yield equality(
        "(134) exact pair error, difference matrix",
        _over_fades(rng, 2, 2000, lambda h: _matrix_errors(rng, h, 1 / snr, _BLOCKS_PER_FADE)),
        codewords.rayleigh_pair_error(snr, codewords.difference_eigenvalues(_DIFFERENCE)),
    )


def fading_at_high_snr(rng: Generator) -> Iterator[Check]:
    words = np.array([[1.0, 0.9j], [-1.0, -0.9j]])
    eigenvalues = codewords.difference_eigenvalues(words[0] - words[1])
    # (136) is the limit of a bound. The error itself tends to C(2d - 1, d) / 4^d of it.
    share = math.comb(3, 2) / 4**2
    approach = [
        (
            _fading_error(rng, snr, words, fades, variance=1 / (1 + snr / 2)).times(1 / share),
            codewords.rayleigh_pair_asymptote(snr, eigenvalues),
        )
        for snr, fades in ((0.7, 500), (4.0, 1000), (1e4, 3000))
    ]
    yield asymptote("(136) 16/3 of the error at high SNR, d = 2", approach)


def users(rng: Generator) -> Iterator[Check]:
    snrs, books = (6.0, 4.0), (_CODEBOOK[:2, :1], _CODEBOOK[:, 1:])
    noise = np.repeat(1 / np.array(snrs), [book.shape[1] for book in books])
    rates = []
    for gains in complex_normal(rng, (1500, noise.size)):
        channel = SharedChannel(np.diag(gains), noise, books)
        sent, received = _send_shared(rng, channel, _BLOCKS_PER_FADE)
        rates.append(
            [np.mean(channel.maximum_likelihood(k).decide(received) != sent[k]) for k in (0, 1)]
        )
    measured = [Measured.mean_of(column) for column in np.transpose(rates)]
    for errors, snr, book in zip(measured, snrs, books, strict=True):
        name = f"(155) user with r = {book.shape[1]}, N = {len(book)}"
        yield bound(name, errors, codewords.rayleigh_union_bound(snr, book))
    eigenvalues = codewords.difference_eigenvalues(books[0][0] - books[0][1])
    yield equality(
        "(134) user with r = 1, N = 2",
        measured[0],
        codewords.rayleigh_pair_error(snrs[0], eigenvalues),
    )


def interfering_users(rng: Generator) -> Iterator[Check]:
    matrix, noise = np.array([[1.0, 0.8j], [0.5 - 0.4j, 0.9], [0.3j, -0.6]]), _NOISE[:3]
    books = _PAIR[:, :1], _CODEBOOK[:, 1:2]
    channel = SharedChannel(matrix, noise, books)
    sent, received = _send_shared(rng, channel, _BLOCKS)
    # Nulling the other user leaves the noise of a weighted least-squares fit of both.
    left = np.linalg.inv(matrix.conj().T / noise @ matrix)[0, 0].real
    yield equality(
        "(154) decorrelator, two users",
        Measured.mean_of(channel.decorrelator(0).decide(received) != sent[0]),
        codewords.pair_error([1.0], left, *books[0]),
    )


def _send_shared(
    rng: Generator, channel: SharedChannel, blocks: int
) -> tuple[list[np.ndarray], np.ndarray]:
    sent = [rng.integers(len(book), size=blocks) for book in channel.codebooks]
    words = np.hstack([book[index] for book, index in zip(channel.codebooks, sent, strict=True)])
    signal = words @ channel.matrix.T
    return sent, signal + complex_normal(rng, signal.shape, channel.noise_variance)


def _send(
    rng: Generator, gains: np.ndarray, noise: float | np.ndarray, words: np.ndarray, blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    sent = rng.integers(len(words), size=blocks)
    signal = (gains * words)[sent]
    if np.iscomplexobj(signal):
        return sent, signal + complex_normal(rng, signal.shape, noise)
    return sent, signal + np.sqrt(noise) * rng.standard_normal(signal.shape)


def _errors(
    rng: Generator, gains: np.ndarray, noise: float | np.ndarray, words: np.ndarray, blocks: int
) -> np.ndarray:
    sent, received = _send(rng, gains, noise, words, blocks)
    return detect_codewords(received, gains, noise, words) != sent


def _matrix_errors(rng: Generator, gains: np.ndarray, noise: float, blocks: int) -> np.ndarray:
    images = np.outer([0.5, -0.5], gains @ _DIFFERENCE)
    return _errors(rng, np.ones(images.shape[1]), noise, images, blocks)


def _fading_error(
    rng: Generator, snr: float, words: np.ndarray, fades: int, variance: float = 1.0
) -> Measured:
    def errors(gains: np.ndarray) -> np.ndarray:
        return _errors(rng, gains, 1 / snr, words, _BLOCKS_PER_FADE)

    return _over_fades(rng, words.shape[1], fades, errors, variance)


def _over_fades(
    rng: Generator,
    dimensions: int,
    fades: int,
    trial: Callable[[np.ndarray], np.ndarray],
    variance: float = 1.0,
) -> Measured:
    """Average over Rayleigh gains. Blocks share their gains, so a fade is one sample."""
    gains, weights = rayleigh_gains(rng, fades, dimensions, variance)
    return Measured.mean_of(weights * [trial(gain).mean() for gain in gains])

"""The estimators, measured against Theorem 1 and Lemma 1."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from calibration.detection.collective import project
from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains, mmse
from calibration.estimation.moments import Moments
from calibration.estimation.single_carrier import single_carrier
from calibration.estimation.spreading import window_gains, window_mask
from calibration.theory import pilots
from calibration.theory.checks import Check, Measured, asymptote, bound, equality
from calibration.theory.draws import complex_normal, rayleigh_gains

_NOISE = 1.7  # N0; not 1, so that a variance mistaken for a deviation shows
_WINDOW, _STEPS = 4, 32
_SUBCARRIERS = _WINDOW + _STEPS - 1


def gain_estimates(rng: Generator) -> Iterator[Check]:
    prior, energy, repeats, trials = 0.5, 9 * _NOISE, 3, 200_000
    gains = complex_normal(rng, (trials,), prior)
    sent = np.sqrt(energy / repeats) * np.exp(2j * np.pi * rng.random((repeats, trials)))
    moments = Moments.of(sent, gains * sent + complex_normal(rng, sent.shape, _NOISE))
    noise = np.full(trials, moments.noise.mean())
    estimate = mmse(Gains(moments.gain, noise / moments.energy, noise), prior)
    yield equality("(25) least-squares error", _squared_error(moments.gain, gains), _NOISE / energy)
    predicted = pilots.mmse_error(prior, energy, _NOISE)
    yield equality("(28) MMSE error", _squared_error(estimate.gain, gains), predicted)


def delay_domain_estimate(rng: Generator) -> Iterator[Check]:
    """Least squares on L known paths leaves L / n of the error. Finding them may cost thrice that."""
    count, paths, error, errors = 128, 3, 0.02, []
    for _ in range(60):
        delays = rng.uniform(0, 6, paths)
        turns = np.outer(np.arange(count), delays) / count
        gains = np.exp(-2j * np.pi * turns) @ complex_normal(rng, (paths,), np.array([1, 0.2, 0.1]))
        seen = gains + complex_normal(rng, (count,), error)
        fit = delay_domain(Gains(seen, np.full(count, error), np.full(count, _NOISE)))
        errors.append(np.mean(np.abs(fit.gains.gain - gains) ** 2))
    yield bound("(72) delay-domain error", Measured.mean_of(errors), 4 * paths / count * error)


def single_carrier_estimate(rng: Generator) -> Iterator[Check]:
    # The estimator measures N0 from the same pilots; 248 degrees of freedom add 0.1% at most.
    prior, shape, trials = 0.5, (32, 8), 6000
    sent = complex_normal(rng, shape, 0.03)
    gains = complex_normal(rng, (trials,), prior)
    estimates = [
        single_carrier(Moments.of(sent, gain * sent + complex_normal(rng, shape, _NOISE)), prior)
        for gain in gains
    ]
    yield equality(
        "(43) single-carrier MMSE error",
        _squared_error(np.array([estimate.gain for estimate in estimates]), gains),
        pilots.single_carrier_error(prior, sent.ravel(), _NOISE),
    )


def pilot_errors(rng: Generator) -> Iterator[Check]:
    for subchannels, scaled_snr in ((1, 4.0), (2, 2.0), (8, 0.25)):
        yield equality(
            f"(57) pilot error, l = {subchannels}",
            measure_pilot_error(rng, scaled_snr, subchannels, 200_000),
            pilots.pilot_error(scaled_snr, subchannels),
        )
    gains, scaled_snr = np.array([0.9j, -0.5, 0.3 + 0.3j]), 1.2
    sent = np.full(3, _pilot(2 * scaled_snr))
    received = gains * sent + complex_normal(rng, (200_000, 3), _NOISE)
    yield equality(
        "(59) pilot error, fixed gains",
        Measured.mean_of(project(received, gains, _NOISE, sent, -sent.conj()) < 0),
        pilots.conditional_pilot_error(scaled_snr, np.sum(np.abs(gains) ** 2)),
    )


def high_snr_forms(rng: Generator) -> Iterator[Check]:
    errors = [
        (
            measure_pilot_error(rng, snr, 2, trials, variance=1 / (1 + snr / 3)),
            pilots.pilot_error_asymptote(snr, 2),
        )
        for snr, trials in ((1.0, 100_000), (5.0, 200_000), (1e4, 600_000))
    ]
    yield asymptote("(60) pilot error at high SNR, l = 2", errors)
    fades = {snr: _measure_deep_fades(rng, snr, 4) for snr in (1.0, 10.0, 1e4)}
    yield equality("(61) deep fade, l = 4", fades[1.0], pilots.deep_fade_probability(1.0, 4))
    yield asymptote(
        "(63) deep fade at high SNR, l = 4",
        [(measured, pilots.deep_fade_asymptote(snr, 4)) for snr, measured in fades.items()],
    )


def spreading_errors(rng: Generator) -> Iterator[Check]:
    snr = 3.0
    errors = [
        (measure_pilot_error(rng, snr / (2 * order), order, trials), pilots.spreading_error(snr))
        for order, trials in ((1, 50_000), (4, 50_000), (256, 16_000))
    ]
    yield asymptote("(78) as the limit of (57), l = 256", errors)
    for name, repeats in (("(78)", 1), ("(87)", 2)):
        yield equality(
            f"{name} spreading error, k = {repeats}",
            measure_spreading_error(rng, 1.2, repeats, scans=1200),
            pilots.spreading_error(1.2, repeats),
        )


def spreading_estimate(rng: Generator) -> Iterator[Check]:
    snr, repeats = 0.5, 2
    sent = _scan(snr, repeats)
    errors = []
    # The windows of one scan share a gain, so only whole scans are independent samples.
    for gain in complex_normal(rng, (1500,)):
        received = gain * sent + complex_normal(rng, sent.shape, _NOISE)
        errors.append(np.mean(np.abs(window_gains(sent, received, _WINDOW, 1.0).gain - gain) ** 2))
    yield equality(
        f"(85) spreading MMSE error, k = {repeats}",
        Measured.mean_of(errors),
        pilots.spreading_mmse_error(1.0, _WINDOW * snr * _NOISE, _NOISE, repeats),
    )


def measure_pilot_error(
    rng: Generator, scaled_snr: float, subchannels: int, trials: int, variance: float = 1.0
) -> Measured:
    """Measure how often x has the wrong sign after (51), over l known unit-variance gains.

    `variance` changes only how the gains are sampled; see `rayleigh_gains`.
    """
    gains, weights = rayleigh_gains(rng, trials, subchannels, variance)
    received = gains * _pilot(2 * scaled_snr) + complex_normal(rng, gains.shape, _NOISE)
    # With the gains in the pilots' place, the statistic (24) is the combiner (51).
    return Measured.mean_of(weights * (Moments.of(gains.T, received.T).gain.real < 0))


def measure_spreading_error(rng: Generator, snr: float, repeats: int, scans: int) -> Measured:
    """Measure how often x has the wrong sign after (80), with a total gain of 1 in the window."""
    gain = np.exp(0.7j) / np.sqrt(_WINDOW)
    sent = _scan(snr, repeats)
    wrong = []
    for _ in range(scans):
        received = gain * sent + complex_normal(rng, sent.shape, _NOISE)
        estimate = window_gains(sent, received, _WINDOW, abs(gain) ** 2).gain
        wrong.append((estimate / gain * _pilot(snr)).real < 0)
    return Measured.mean_of(np.concatenate(wrong))


def _measure_deep_fades(rng: Generator, scaled_snr: float, subchannels: int) -> Measured:
    gains, weights = rayleigh_gains(rng, 100_000, subchannels, 1 / (1 + subchannels * scaled_snr))
    total = Moments.of(gains.T, gains.T).energy
    return Measured.mean_of(weights * (total < 1 / scaled_snr))


def _pilot(snr: float) -> complex:
    return (1 + 1j) * np.sqrt(snr * _NOISE / 2)


def _scan(snr: float, repeats: int) -> np.ndarray:
    return _pilot(snr) * window_mask(_SUBCARRIERS, _WINDOW, repeats * _STEPS, repeats)


def _squared_error(estimates: np.ndarray, gains: np.ndarray) -> Measured:
    return Measured.mean_of(np.abs(estimates - gains) ** 2)

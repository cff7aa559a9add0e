"""The figures behind a key rate, measured on channels and attacks whose truth is known."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from calibration.estimation.channel import FrameSums, Level, Ratios
from calibration.estimation.moments import Moments
from calibration.security.finite_size import Pool, deviations
from calibration.security.key_rate import Protocol
from calibration.theory.checks import Check, Measured, bound, equality
from calibration.theory.draws import complex_normal

_VARIANCE, _TRANSMITTANCE, _EFFICIENCY, _ELECTRONIC = 5.0, 0.45, 0.7, 0.1
_EXCESS_NOISE = 0.4
_BATCHES = 24


def channel_estimates(rng: Generator) -> Iterator[Check]:
    """Estimate T and xi from heterodyne records in arbitrary volts."""
    shape, volts, gain, found = (1000, 32), 3e-3, _EFFICIENCY * _TRANSMITTANCE / 2, []

    def level(variance: float) -> Level:
        mean = np.mean(np.abs(volts * complex_normal(rng, shape, 2 * variance)) ** 2, axis=0)
        return Level(mean, mean**2 / shape[0])

    for _ in range(_BATCHES):
        sent, sums = complex_normal(rng, shape, 2 * _VARIANCE), FrameSums(shape[1])
        noise = complex_normal(rng, shape, 2 * (1 + _ELECTRONIC + gain * _EXCESS_NOISE))
        everywhere = np.ones(shape[1], bool)
        sums.add(Moments.of(sent, volts * (1j * gain**0.5 * sent + noise)), everywhere)
        ratios = Ratios.of(sums, level(1 + _ELECTRONIC), level(_ELECTRONIC)).corrected(0.0, 0.0)
        estimate = ratios.pooled(everywhere).estimate(_EFFICIENCY / 2, 0.0)
        found.append((estimate.transmittance.value, estimate.excess_noise.value))
    transmittance, excess_noise = map(Measured.mean_of, np.transpose(found))
    yield equality("Transmittance, estimated", transmittance, _TRANSMITTANCE)
    yield equality("Excess noise, estimated", excess_noise, _EXCESS_NOISE)


def _entropy(covariance: np.ndarray) -> float:
    """Return a Gaussian state's entropy in bits. The order is x, p of one mode, then of the next."""
    form = np.kron(np.eye(len(covariance) // 2), [[0, 1], [-1, 0]])
    photons = (np.abs(np.linalg.eigvals(form @ covariance)).clip(1 + 1e-12) - 1) / 2
    return float(np.sum((photons + 1) * np.log2(photons + 1) - photons * np.log2(photons)) / 2)


def _attacked(rng: Generator, homodyne: bool, count: int) -> np.ndarray:
    """Return samples of the Wigner function: Eve's four quadratures, Alice's two, and Bob's."""

    def mode(variance: float = 1.0) -> np.ndarray:
        return rng.normal(0, variance**0.5, (2, count))

    squeezing = np.arccosh(1 + _TRANSMITTANCE * _EXCESS_NOISE / (1 - _TRANSMITTANCE)) / 2
    first, second, mirror = mode(), mode(), np.array([[1], [-1]])
    injected = np.cosh(squeezing) * first + np.sinh(squeezing) * mirror * second
    kept = np.cosh(squeezing) * second + np.sinh(squeezing) * mirror * first
    alice = mode(_VARIANCE)
    sent, through, aside = alice + mode(), _TRANSMITTANCE**0.5, (1 - _TRANSMITTANCE) ** 0.5
    share = _EFFICIENCY / (1 if homodyne else 2)
    bob = share**0.5 * (through * sent + aside * injected) + mode(1 - share + _ELECTRONIC)
    return np.vstack([through * injected - aside * sent, kept, alice, bob[: 2 - homodyne]])


def _given(covariance: np.ndarray, own: slice, known: slice) -> np.ndarray:
    link = covariance[own, known]
    return covariance[own, own] - link @ np.linalg.solve(covariance[known, known], link.T)


def entangling_cloner(rng: Generator) -> Iterator[Check]:
    """Carry out the best collective attack, and take the entropies of what Eve really holds."""
    eve, alice, bob = slice(4), slice(4, 6), slice(6, None)
    for name, homodyne in (("heterodyne", False), ("homodyne", True)):
        protocol, found = Protocol(homodyne, _EFFICIENCY, _ELECTRONIC, 0.95), []
        for _ in range(_BATCHES):
            seen = np.cov(_attacked(rng, homodyne, 40_000))
            ratio = np.linalg.det(seen[bob, bob]) / np.linalg.det(_given(seen, bob, alice))
            holevo = _entropy(seen[eve, eve]) - _entropy(_given(seen, eve, bob))
            found.append((np.log2(ratio) / 2, holevo))
        information, holevo_bound = map(Measured.mean_of, np.transpose(found))
        channel = _VARIANCE, _TRANSMITTANCE, _EXCESS_NOISE
        yield equality(f"I_AB, {name}", information, protocol.mutual_information(*channel))
        yield equality(f"Holevo bound, {name}", holevo_bound, protocol.holevo_bound(*channel))


def confidence_region(rng: Generator) -> Iterator[Check]:
    """Count how often the finite-size bound on chi_BE lies below the truth, at a lax confidence.

    The stated efficiency is wrong by its error, which is what the lowest T gets wrong.
    """
    values, failure, error, trials = 1e7, 0.9, 0.05, 1000
    true = Protocol(False, _EFFICIENCY, _ELECTRONIC, 1.0)
    truth = true.holevo_bound(_VARIANCE, _TRANSMITTANCE, 0.02)
    gain, one, misses = _EFFICIENCY * _TRANSMITTANCE / 2, np.ones(1), []
    noise = 1 + _ELECTRONIC + gain * 0.02
    for _ in range(trials):
        stated = Protocol(False, _EFFICIENCY * rng.normal(1, error), _ELECTRONIC, 1.0)
        seen = rng.normal(gain**0.5, (2 * noise / (values * _VARIANCE)) ** 0.5) ** 2
        excess = (noise * rng.normal(1, (4 / values) ** 0.5) - 1 - _ELECTRONIC) / seen
        channel = _VARIANCE * one, 2 * seen / stated.efficiency * one, excess
        pool = Pool(*channel, values * one, 0 * one, 0.0, efficiency_error=error)
        worst = pool.worst_case_rate(stated, 0.5, deviations(failure / 2))
        misses.append(float(stated.mutual_information(*channel)[0] - worst[0] < truth))
    # Only one side of the efficiency's interval is a miss, and it far outweighs the others.
    yield bound("Finite-size bound, share of misses", Measured.mean_of(misses), failure / 4)

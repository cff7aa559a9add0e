"""The whole method measured against its theory, and the numbers of the paper's Figure 3."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.theory import codeword_trials, pilot_trials, pilots, security_trials, single_trials
from calibration.theory.checks import Check, Measured

_TRIALS = (
    pilot_trials.gain_estimates,
    pilot_trials.single_carrier_estimate,
    pilot_trials.pilot_errors,
    pilot_trials.high_snr_forms,
    pilot_trials.spreading_errors,
    pilot_trials.spreading_estimate,
    single_trials.unequal_gains,
    codeword_trials.known_gains,
    codeword_trials.fading_pairs,
    codeword_trials.fading_at_high_snr,
    codeword_trials.users,
    codeword_trials.interfering_users,
    pilot_trials.delay_domain_estimate,
    security_trials.channel_estimates,
    security_trials.entangling_cloner,
    security_trials.confidence_region,
)
_CURVE_DB = np.linspace(-10, 15, 126)
_POINTS_DB = np.arange(-9.0, 16, 3)
_WORST_RELATIVE_ERROR = 0.25  # about 16 errors seen; fewer do not make a point worth drawing


def run_checks(seed: int, advance: Callable[[float], None] = lambda _: None) -> list[Check]:
    """Return every check. Each group of trials has its own random stream."""
    checks: list[Check] = []
    streams = np.random.default_rng(seed).spawn(len(_TRIALS))
    for done, (trial, rng) in enumerate(zip(_TRIALS, streams, strict=True), 1):
        checks.extend(trial(rng))
        advance(done / len(_TRIALS))
    return checks


@dataclass(frozen=True)
class Curve:
    """An error probability against SNR = |p|^2 / N0, with measurements by their SNR in dB."""

    label: str
    snr_db: np.ndarray
    predicted: np.ndarray
    points: dict[float, Measured]


@dataclass(frozen=True)
class Figure3:
    """(57) for gains of variance 1 and of variance 1 / l, and the spreading error (87)."""

    unit_gains: list[Curve]
    unit_total: list[Curve]
    spreading: list[Curve]


def measure_figure3(seed: int) -> Figure3:
    """Return the curves for l = 2, 4, 6, 8 and k = 1, 2."""
    rng = np.random.default_rng(seed)

    def fading(order: int, variance: float) -> Curve:
        def measure(snr: float) -> Measured:
            scaled = variance * snr / 2
            # Drawing deep fades more often reaches the foot of the curve with few trials.
            return pilot_trials.measure_pilot_error(rng, scaled, order, 40_000, 1 / (1 + scaled))

        return _curve(
            f"(57), l = {order}", lambda snr: pilots.pilot_error(variance * snr / 2, order), measure
        )

    def spreading(label: str, repeats: int) -> Curve:
        return _curve(
            label,
            lambda snr: pilots.spreading_error(snr, repeats),
            lambda snr: pilot_trials.measure_spreading_error(rng, snr, repeats, scans=400),
        )

    return Figure3(
        unit_gains=[fading(order, 1) for order in (2, 4, 6, 8)],
        unit_total=[fading(order, 1 / order) for order in (2, 4, 6, 8)],
        spreading=[spreading("(78), k = 1, l → ∞", 1), spreading("(87), k = 2, l → ∞", 2)],
    )


def _curve(
    label: str, predict: Callable[[np.ndarray], np.ndarray], measure: Callable[[float], Measured]
) -> Curve:
    points = {}
    for snr_db in _POINTS_DB:
        point = measure(10 ** (snr_db / 10))
        if not point.stderr < _WORST_RELATIVE_ERROR * point.value:
            break
        points[float(snr_db)] = point
    return Curve(label, _CURVE_DB, predict(10 ** (_CURVE_DB / 10)), points)

"""The composable length of a key, under collective attacks. `docs/key-length.md` explains it.

    l = floor(n - leak - X - S - z sigma - A - 2 log2(1 / (2 eps)))

Variances are in shot-noise units, per quadrature. Arrays have one entry for each part of the
data with a reference of its own, along their last axis; any axes before it broadcast.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.distillation.rotation import DIMENSION
from calibration.security.key_rate import Protocol

_NOISE_STEP, _GAIN_STEP = 1e-2, 1e-4  # relative, of the derivatives
_NARROW = 0.02  # over so small a relative interval the length is a straight line
_LEAST_SCALE = 1e-3


def deviations(epsilon: float) -> float:
    """Return z = sqrt(2 ln(1 / eps))."""
    return math.sqrt(-2 * math.log(epsilon))


def check_bits(epsilon: float) -> int:
    """Return the length of the hash that shows two strings to be equal."""
    return math.ceil(-math.log2(epsilon))


def total_epsilon(epsilon: float) -> float:
    """Return 2 eps_s + eps_h + eps_PE + 2 eps_cor, with each at `epsilon`."""
    return 6 * epsilon


def noise_margin(
    values: np.ndarray | float,
    shot_per_data: np.ndarray | float,
    electronic_noise: np.ndarray | float,
    epsilon: float,
) -> np.ndarray:
    """Return z (1 + v_el) sqrt((2 / n) (1 + n / n_shot)), by which a reference's noise is raised."""
    spread = np.sqrt(2 / values * (1 + 1 / shot_per_data))
    return np.asarray(deviations(epsilon) * (1 + electronic_noise) * spread)


@dataclass(frozen=True)
class Reference:
    """The channel y = t x + noise that was expected before the data were looked at."""

    symbols: np.ndarray  # N
    variance: np.ndarray  # V_A
    gain: np.ndarray  # t = sqrt(eta T / 2)
    added_noise: np.ndarray  # w, above 0
    electronic_noise: np.ndarray
    shot_per_data: np.ndarray  # s: the shot-noise values behind the unit, for each data value
    efficiency: float | np.ndarray
    leak: float  # c

    def untrusted(self) -> "Reference":
        """Return the same link with the detector's loss and noise as a part of the channel."""
        electronic = self.electronic_noise
        return replace(
            self,
            added_noise=self.added_noise + electronic,
            electronic_noise=0 * electronic,
            shot_per_data=self.shot_per_data / (1 + electronic) ** 2,
            efficiency=1.0,
        )

    def holevo(self, gain: np.ndarray, added_noise: np.ndarray) -> np.ndarray:
        """Return chi(t, w) in bits per symbol."""
        protocol = Protocol(False, self.efficiency, self.electronic_noise, 1.0, leak=self.leak)  # type: ignore[arg-type]
        passed = 2 * gain**2 / self.efficiency
        return protocol.holevo_bound(self.variance, passed, added_noise / gain**2)

    def information(self, added_noise: np.ndarray) -> np.ndarray:
        """Return I = log2(1 + t^2 V / (1 + v_el + w)) in bits per symbol."""
        return np.log2(1 + self.gain**2 * self.variance / (1 + self.electronic_noise + added_noise))

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return cw and ct, the derivatives of chi, from central differences of fourth order."""
        t, w = self.gain, self.added_noise
        weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        by_noise = sum(c * self.holevo(t, w * (1 + k * _NOISE_STEP)) for k, c in weights.items())
        by_gain = sum(c * self.holevo(t * (1 + k * _GAIN_STEP), w) for k, c in weights.items())
        return by_noise / (_NOISE_STEP * w), by_gain / (_GAIN_STEP * t)


@dataclass(frozen=True)
class Residuals:
    """With r = y - t x over the real values: R = mean r^2, and D = mean(x r) / V."""

    power: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True)
class Doubts:
    """The calibration's standard errors."""

    variance: float = 0.0  # relative, of V_A
    efficiency: float = 0.0  # relative
    gain: float = 0.0  # relative, of t^2 through the shot-noise unit
    noise: float | np.ndarray = 0.0  # of the added noise, beyond counting


@dataclass(frozen=True)
class Corner:
    """One choice of the true V_A, eta and t^2, each over its stated value."""

    variance: float = 1.0
    efficiency: float = 1.0
    gain: float = 1.0

    def applied(self, reference: Reference) -> Reference:
        """Return the reference under this truth. Bob saw t^2 V, and no channel amplifies."""
        efficiency = np.minimum(reference.efficiency * self.efficiency, 1.0)
        gain = np.minimum(self._gain(reference), np.sqrt(efficiency / 2))
        variance = reference.variance * self.variance
        return replace(reference, variance=variance, efficiency=efficiency, gain=gain)

    def _gain(self, reference: Reference) -> np.ndarray:
        return reference.gain * math.sqrt(self.gain / self.variance)

    def moved(self, reference: Reference, residuals: Residuals) -> Residuals:
        """Return the residuals about the `applied` reference."""
        true, slope = self.applied(reference), residuals.gain / math.sqrt(self.variance)
        cut = self._gain(reference) - true.gain
        return Residuals(residuals.power + cut * (2 * slope + cut) * true.variance, slope + cut)


def corners(doubts: Doubts, epsilon: float, points: int = 9) -> list[Corner]:
    """Return a grid over z standard errors of each doubt. chi may be greatest between the ends."""
    axes = []
    for error in (doubts.variance, doubts.efficiency, doubts.gain):
        reach = deviations(epsilon) * error
        count = 1 if not reach else 2 if reach < _NARROW else points
        axes.append(np.linspace(1 - reach, 1 + reach, count).clip(_LEAST_SCALE).tolist())
    return [Corner(*scales) for scales in itertools.product(*axes)]


def score(
    reference: Reference, residuals: Residuals, noise_error: float | np.ndarray = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return S and sigma in bits. X + S is chi's tangent plane at the data, and so bounds it.

    S = sum N [cw (R - 1 - v_el - w) + ct D]. `noise_error` is common to all parts.
    """
    r, (by_noise, by_gain) = reference, reference.slopes()
    vacuum = 1 + r.electronic_noise
    expected = vacuum + r.added_noise
    noise = np.maximum(residuals.power, expected)
    each = by_noise * (residuals.power - expected) + by_gain * residuals.gain
    by_unit = vacuum * (by_noise * (1 + r.added_noise) + r.gain * np.abs(by_gain) / 2)
    scatter = (
        (noise * by_noise) ** 2
        + noise * by_gain**2 / (2 * r.variance)
        + by_unit**2 / r.shot_per_data
    )
    common = noise_error * np.sum(r.symbols * by_noise, axis=-1)
    return np.sum(r.symbols * each, -1), np.sqrt(np.sum(r.symbols * scatter, -1) + common**2)


def holevo_bits(reference: Reference) -> np.ndarray:
    """Return X = sum N chi(t, w)."""
    each = reference.holevo(reference.gain, reference.added_noise)
    return np.asarray(np.sum(reference.symbols * each, axis=-1))


def smoothing_bits(
    values: np.ndarray | float, epsilon: float, dimension: int = DIMENSION
) -> np.ndarray:
    """Return A = 4 log2(2^(d/2) + 2) sqrt((n / d) log2(2 / eps^2))."""
    spread = np.sqrt(values / dimension * (1 - 2 * math.log2(epsilon)))
    return np.asarray(4 * math.log2(2 ** (dimension / 2) + 2) * spread)


def key_length(
    reference: Reference,
    score_bits: np.ndarray | float,
    sigma_bits: np.ndarray | float,
    leak_bits: np.ndarray | float,
    epsilon: float,
    dimension: int = DIMENSION,
) -> np.ndarray:
    """Return l before it is rounded down; there is no key unless it reaches 1."""
    values = 2 * np.sum(reference.symbols, axis=-1)
    known = leak_bits + holevo_bits(reference) + score_bits + deviations(epsilon) * sigma_bits
    penalties = smoothing_bits(values, epsilon, dimension) - 2 * math.log2(2 * epsilon)
    return np.asarray(values - known - penalties)


def worst_corner(
    reference: Reference, residuals: Residuals, doubts: Doubts, epsilon: float
) -> tuple[int, float, float]:
    """Return which of the `corners` gives the shortest key, with its S and sigma."""
    found = []
    for corner in corners(doubts, epsilon):
        true = corner.applied(reference)
        scored = score(true, corner.moved(reference, residuals), doubts.noise)
        found.append((key_length(true, *scored, 0, epsilon), *scored))
    # NaN counts as the least, and gives no key.
    worst = int(np.argmin([each[0] for each in found]))
    return worst, float(found[worst][1]), float(found[worst][2])


def excess_in_errors(
    reference: Reference, residuals: Residuals, noise_error: float | np.ndarray
) -> float:
    """Return the pooled noise above vacuum, over its standard error."""
    weight, vacuum = reference.symbols / reference.symbols.sum(), 1 + reference.electronic_noise
    variance = weight**2 * vacuum**2 * (1 + 1 / reference.shot_per_data) / reference.symbols
    return float(weight @ (residuals.power - vacuum) / math.sqrt(variance.sum() + noise_error**2))

"""Subcarrier spreading in the delay domain: a few taps explain all n gains.

The model is h_k = sum_j a_j exp(-2 pi i k t_j / n), with delays t_j in units of 1 / bandwidth. They
lie on a grid finer than that unit, so that a few neighbouring taps describe a fractional delay or
a roll-off without the band being periodic. Each a_j is Gaussian with its own power.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.jit import brief

_GRID = 4  # Delays tried per 1 / bandwidth.
_MOST_TAPS = 40
_FEWEST_SUBCARRIERS = 8
# Errors below this share of the power are beyond the precision of the normal equations.
_PRECISION = 1e-10
# A tap is taken when its power over its own variance exceeds _NEAR beside a known tap, or
# ln n + _FAR elsewhere: the largest of n noise taps reaches ln n.
_NEAR, _FAR = 7.0, 6.0
# Prior for the taps too weak to be taken: their odds per 1 / bandwidth beside a known tap, the
# distance at which the odds halve, and their equally likely signal-to-noise ratios.
_WEAK_ODDS, _WEAK_REACH, _WEAK_SNRS = 0.3, 5.0, (2.0, 10.0)
_MOST_LOG_ODDS = 50.0
_FALSE_ALARM = 0.003  # For each width of window in the test of fit.
_WIDEST_GAP = 4
# Taps chosen to suit the noise flatter their own error, so they must promise a clear gain.
_WORTHWHILE = 0.6


@dataclass(frozen=True)
class DelayFit:
    """Gains estimated through the link's impulse response.

    `taps` is the effective number of complex parameters, in which a subcarrier estimated on its own
    counts for up to one. `span` runs from the first tap to the last, in units of 1 / bandwidth.
    `fits` says that the taps describe at least half of the lit subcarriers and lower their error;
    otherwise `gains` is the per-subcarrier MMSE estimate and `span` is 0.
    """

    gains: Gains
    taps: float
    span: float
    fits: bool


@dataclass(frozen=True)
class _Response:
    """The taps' gains and mean squared errors, shape (n,), and their places on the delay grid."""

    gain: np.ndarray
    error: np.ndarray
    places: np.ndarray
    parameters: float


def delay_domain(measured: Gains) -> DelayFit:
    """Return the joint MMSE estimate of n evenly spaced gains from the link's taps, as (72).

    `measured` holds the statistic S and its error N0 / E (infinite where unlit), shape (n,). With
    F the taps' responses, W = diag(E / N0) and P the taps' powers, learnt by marginal likelihood,
    the estimate is F (F'WF + P^-1)^-1 F'W S. Subcarriers that the taps do not describe get the
    per-subcarrier MMSE estimate. Short unlit gaps are interpolated; other unlit gains are 0 with
    error E|h|^2.
    """
    measured = _checked(measured)
    lit = np.isfinite(measured.error)
    prior, power = _powers(measured)
    alone = mmse(measured, prior)
    freedom = np.where(lit, 1 - alone.error / prior, 0) if prior > 0 else np.zeros(lit.size)
    fallback = DelayFit(alone, float(freedom.sum()), 0.0, False)
    if power == 0 or lit.sum() < _FEWEST_SUBCARRIERS or not measured.error[lit].any():
        return fallback

    statistic = measured.gain / np.sqrt(power)
    variance = _steadied(measured.error / power)
    weight = 1 / variance
    for refit in range(3):
        solved = _solve(statistic, weight)
        if solved is None:
            return fallback
        response = solved
        miss = np.abs(statistic - response.gain) ** 2
        misfit = _misfit(miss / variance, lit)
        if (refit == 0 and not misfit.any()) or (refit and response.places.size == _MOST_TAPS):
            break
        # A notch or a step pulls the taps away from every other subcarrier until it is discounted.
        weight = 1 / (variance + misfit * ndimage.maximum_filter1d(miss * misfit, 3))
    described = lit & ~misfit
    if 2 * described.sum() < lit.sum():
        return fallback

    rough = _roughness(miss, variance, described, response.parameters)
    share = rough / (rough + variance)
    gain = np.sqrt(power) * (response.gain + share * (statistic - response.gain))
    error = power * (1 - share) * (rough + (1 - share) * response.error)
    if error[described].sum() > _WORTHWHILE * alone.error[described].sum():
        return fallback
    use = (described | _bridged(lit, described)) & (error < np.minimum(measured.error, power))
    # The fit was not tested to the accuracy of pilots far better than the rest.
    use &= power * variance <= 4 * measured.error
    gains = Gains(np.where(use, gain, alone.gain), np.where(use, error, alone.error), alone.noise)
    taps = response.parameters + share[use].sum() + freedom[~use].sum()
    return DelayFit(gains, float(min(taps, lit.sum())), _span(response.places, lit.size), True)


def _checked(measured: Gains) -> Gains:
    gain, error = np.asarray(measured.gain, complex), np.asarray(measured.error, float)
    if gain.ndim != 1 or not gain.shape == error.shape == np.shape(measured.noise):
        raise ValueError(
            f"Gains, errors and noises need one shape (subcarriers,), "
            f"not {gain.shape}, {error.shape} and {np.shape(measured.noise)}."
        )
    if not (error >= 0).all():
        raise ValueError("The gains' errors must be at least 0, or infinite where unlit; not NaN.")
    gain = np.where(np.isfinite(error), gain, 0)
    if not np.isfinite(gain).all():
        raise ValueError("The measured gains hold NaN or infinity; give those an infinite error.")
    return Gains(gain, error, measured.noise)


def _powers(measured: Gains) -> tuple[float, float]:
    """Return E|h|^2 and E|S|^2, leaving out pilots so poor that their noise would swamp both."""
    lit = np.isfinite(measured.error)
    square = np.abs(measured.gain) ** 2
    typical = np.median(square[lit] + measured.error[lit]) if lit.any() else 0.0
    fair = measured.error <= 10 * typical
    error = np.where(fair, measured.error, np.inf)
    prior = learn_prior(Gains(measured.gain, error, measured.noise))
    return prior, float(square[fair].mean())


def _steadied(error: np.ndarray) -> np.ndarray:
    """Raise errors towards their neighbours': one measured too low would look like a misfit."""
    lit = np.isfinite(error)
    own = error[lit]
    steady = error.copy()
    steady[lit] = np.clip(ndimage.median_filter(own, 9, mode="mirror"), own, 3 * own)
    # A few near-exact pilots would otherwise choose the taps alone, and fit any link.
    return np.maximum(steady, max(_PRECISION, float(np.median(own[own > 0])) / 100))


def _solve(statistic: np.ndarray, weight: np.ndarray) -> _Response | None:
    """Fit taps to S with weights E / N0; return None if no tap stands out of the noise."""
    size, grid = statistic.size, _GRID * statistic.size
    gram, matched = fft.ifft([weight, weight * statistic], grid, norm="forward")
    most = min(_MOST_TAPS, int(np.count_nonzero(weight)) // 2)
    places, powers, left, sharpness, distance = _search(gram, matched, most)
    if not places.size:
        return None
    weak, doubt, weak_parameters = _weak_taps(left, sharpness, distance, gram[0].real)

    shapes = _roots(grid)[np.outer(places, np.arange(size)) % grid]
    # Neighbouring taps are nearly parallel, and a triangular factor keeps the errors positive.
    normal = gram[(places[:, None] - places) % grid] + np.diag(1 / powers)
    basis = np.linalg.inv(np.linalg.cholesky(normal)).conj() @ shapes
    weak_gain = fft.fft(weak)[:size]
    gain = weak_gain + (basis.conj() @ (weight * (statistic - weak_gain))) @ basis
    error = np.sum(basis.real**2 + basis.imag**2, axis=0)
    parameters = float(error @ weight)
    # Doubt about further taps lies half evenly, half where the known taps are least certain.
    error += doubt / 2 * (error / parameters + 1 / weight.sum())
    return _Response(gain, error, places, parameters + weak_parameters)


@functools.lru_cache(maxsize=4)
def _roots(grid: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.arange(grid) / grid)


def _search(
    gram: np.ndarray, matched: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Add taps one by one, each at the delay and power that most raise the marginal likelihood.

    With C the covariance of S under the taps so far, a tap of response f has q = f'C^-1 S and
    s = f'C^-1 f; its best power is (|q|^2 - s) / s^2 and its worth grows with |q|^2 / s. Return
    the places and powers, and for every delay q, s and the distance to the nearest tap.
    """
    grid, total = gram.size, gram[0].real
    far, stride = np.log(grid / _GRID) + _FAR, _GRID * max(grid // (128 * _GRID), 1)
    left, sharpness = matched.copy(), np.full(grid, total)
    distance, steps = np.full(grid, float(grid)), np.arange(grid, dtype=float)
    places, powers = np.zeros(most, np.int64), np.zeros(most)
    # Rows of the Cholesky factor of F'WF + P^-1, extended to every delay.
    real, imag = np.empty((2, most, grid))
    apart, count = np.minimum(steps, grid - steps), 0
    while count < most:
        best, worth, margin, mean_log = _best_tap(left, sharpness, distance, total, far, stride)
        # Gains that no few taps describe raise every delay alike. The geometric mean finds that
        # floor, exp(-Euler's constant) of the mean, and is deaf to a few peaks.
        floor = math.exp(mean_log + np.euler_gamma)
        if best < 0 or (floor > 1.3 and worth < floor * (worth - margin)):
            break
        places[count], powers[count] = best, (worth - 1) / sharpness[best]
        scale = 1 / math.sqrt(sharpness[best] + 1 / powers[count])
        _take_tap(gram, apart, best, scale, count, real, imag, left, sharpness, distance)
        count += 1
    return places[:count], powers[:count], left, sharpness, distance / _GRID


@brief
def _best_tap(
    left: np.ndarray,
    sharpness: np.ndarray,
    distance: np.ndarray,
    total: float,
    far: float,
    stride: int,
) -> tuple[int, float, float, float]:
    """Return the best place or -1, its worth and margin, and the mean of ln(|q|^2 / total)."""
    best, best_worth, best_margin, logs, count = -1, 0.0, 0.0, 0.0, 0
    for j in range(left.size):
        square = left[j].real * left[j].real + left[j].imag * left[j].imag
        if j == count * stride:
            logs += math.log(square / total + 1e-3)
            count += 1
        if sharpness[j] > _PRECISION * total:
            worth, near = square / sharpness[j], _NEAR + distance[j] / (2 * _GRID)
            margin = worth - (near if near < far and distance[j] < left.size else far)
            if margin > best_margin:
                best, best_worth, best_margin = j, worth, margin
    return best, best_worth, best_margin, logs / count


@brief
def _take_tap(
    gram: np.ndarray,
    apart: np.ndarray,
    best: int,
    scale: float,
    count: int,
    real: np.ndarray,
    imag: np.ndarray,
    left: np.ndarray,
    sharpness: np.ndarray,
    distance: np.ndarray,
) -> None:
    """Fill row `count` of the factor, and take that tap out of q and s."""
    for j in range(gram.size):
        real[count, j], imag[count, j] = gram[j - best].real, gram[j - best].imag
        if apart[j - best] < distance[j]:
            distance[j] = apart[j - best]
    new_real, new_imag = real[count], imag[count]
    for row in range(count):
        x, y = real[row, best], imag[row, best]
        for j in range(gram.size):
            new_real[j] -= real[row, j] * x + imag[row, j] * y
            new_imag[j] -= imag[row, j] * x - real[row, j] * y
    step = left[best] * scale
    for j in range(gram.size):
        new_real[j] = x = new_real[j] * scale
        new_imag[j] = y = new_imag[j] * scale
        sharpness[j] -= x * x + y * y
        left[j] -= complex(x, y) * step


def _weak_taps(
    left: np.ndarray, sharpness: np.ndarray, distance: np.ndarray, total: float
) -> tuple[np.ndarray, float, float]:
    """Weigh each tap that was not taken by the probability that it is there.

    Return their posterior mean amplitudes on the grid, the squared error that they leave in units
    of one parameter's, and their effective number. Without them the predicted error would claim
    that every echo had been found and every delay was exact.
    """
    amplitudes, work = np.zeros(left.size, complex), np.zeros((4, left.size))
    return amplitudes, *_weigh(left, sharpness, distance, total, amplitudes, *work)


@brief
def _weigh(
    left: np.ndarray,
    sharpness: np.ndarray,
    distance: np.ndarray,
    total: float,
    amplitudes: np.ndarray,
    worth: np.ndarray,
    odds: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
) -> tuple[float, float]:
    """The last five arrays start at zero."""
    grid = left.size
    for j in range(grid):
        if sharpness[j] > _PRECISION * total:
            worth[j] = (left[j].real * left[j].real + left[j].imag * left[j].imag) / sharpness[j]
            away = distance[j] / _WEAK_REACH
            chance = _WEAK_ODDS * (1 / (1 + away * away) + _GRID / grid)
            for snr in _WEAK_SNRS:
                shrink = snr / (1 + snr)
                exponent = shrink * worth[j]
                evidence = math.exp(exponent if exponent < _MOST_LOG_ODDS else _MOST_LOG_ODDS)
                evidence *= chance / ((1 + snr) * _GRID * len(_WEAK_SNRS))
                odds[j] += evidence
                mean[j] += evidence * shrink
                square[j] += evidence * shrink * (1 + exponent)
    doubt = parameters = 0.0
    for j in range(grid):
        if odds[j] > 0:
            # Taps closer than the resolution are rival accounts of one echo.
            rivals, rivals_mean = 1.0, 0.0
            reach = _GRID if distance[j] > 1.5 else 2 * _GRID
            for other in range(j - reach, j + reach + 1):
                index = other - grid if other >= grid else other
                rivals += odds[index]
                rivals_mean += mean[index]
            shrink = mean[j] / rivals
            amplitudes[j] = shrink / sharpness[j] * left[j]
            doubt += square[j] / rivals - 0.8 * shrink * worth[j] * rivals_mean / rivals
            parameters += shrink
    return doubt, parameters


def _misfit(ratio: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Return where |S - h|^2 / (N0 / E) is more than noise explains, in windows of 1, 4, 16..."""
    ratio = ratio[lit]
    found = np.zeros(ratio.size, bool)
    for width, limit in _limits(ratio.size):
        # What a narrow window has found must not condemn the wide ones around it.
        running = np.concatenate(([0], np.cumsum(np.where(found, 1.0, ratio))))
        high = running[width:] - running[:-width] > limit
        if high.any():
            found |= np.convolve(high, np.ones(width)) > 0
    misfit = np.zeros(lit.size, bool)
    misfit[lit] = found
    return misfit


@functools.lru_cache(maxsize=16)
def _limits(size: int) -> tuple[tuple[int, float], ...]:
    """Return each width of window with the sum that noise alone, gamma distributed, stays under."""
    widths = [4**power for power in range(5) if 4**power <= size]
    # Under 1.6 times the noise, the taps still miss by less than a lone subcarrier's estimate.
    return tuple(
        (width, max(float(special.gammainccinv(width, _FALSE_ALARM / size)), 1.6 * width))
        for width in widths
    )


def _roughness(
    miss: np.ndarray, variance: np.ndarray, described: np.ndarray, parameters: float
) -> np.ndarray:
    """Return the power of h that the taps leave out though they pass the test of fit, shape (n,).

    It is the residual's excess over the noise, across the band or nearby, less its likely scatter.
    """
    count = described.sum()
    ratio = np.where(described, miss / variance, 0) * count / max(count - parameters, count / 2)
    excess = max(ratio.sum() / count - 1 - 1.5 / np.sqrt(count), 0.0)
    nearby = ndimage.uniform_filter1d(np.where(described, ratio, 1), 7) - 2
    # A chance excess among noisy subcarriers says little about the link.
    local = np.minimum(variance, np.median(variance[described])) * nearby
    return np.maximum(excess / np.mean(1 / variance[described]), local)


def _bridged(lit: np.ndarray, described: np.ndarray) -> np.ndarray:
    """Return the unlit subcarriers in short gaps between two that the taps describe."""
    # A comb of pilots cannot tell a delay from its aliases, which differ between the teeth.
    if lit.all() or 3 * np.sum(lit[1:] & lit[:-1]) < lit.sum():
        return np.zeros(lit.size, bool)
    known, index = np.flatnonzero(lit), np.arange(lit.size)
    following = np.searchsorted(known, index).clip(1, known.size - 1)
    before, after = known[following - 1], known[following]
    inside = (before < index) & (index < after) & (after - before <= _WIDEST_GAP + 1)
    return inside & described[before] & described[after]


def _span(places: np.ndarray, size: int) -> float:
    """Return the shortest stretch that holds every tap; delays repeat after n."""
    delays = np.sort(places) / _GRID
    return float(size - np.diff(delays, append=delays[0] + size).max())

"""The key that a link should give, before any is distilled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibration.distillation.code import efficiency, greatest_efficiency
from calibration.distillation.length import (
    Doubts,
    Reference,
    Residuals,
    corners,
    deviations,
    key_length,
    noise_margin,
    score,
)
from calibration.security.key_rate import Protocol

_LEAST_GAIN = 1e-7
_OTHER_LEAK_BITS = 1024
# A short run hardly shows its excess noise, so a usual one fills in: its mean and spread, in SNU.
_USUAL_NOISE, _USUAL_SPREAD = 0.01, 0.005
_FAR = 3.0  # standard errors, from which the measured noise stands alone
_LUCK = 2.0  # standard errors by which the next run's estimate may be worse
_FRAMES = np.unique(np.geomspace(1, 1e7, 170).round())


def likely_noise(measured: float, stderr: float) -> float:
    """Return the excess noise to plan with: the measured one, weighed against a usual one."""
    if not (math.isfinite(measured) and stderr > 0):
        return _USUAL_NOISE
    share = _USUAL_SPREAD**2 / (_USUAL_SPREAD**2 + stderr**2)
    is_far = measured - _USUAL_NOISE > _FAR * stderr
    return max(measured if is_far else _USUAL_NOISE + share * (measured - _USUAL_NOISE), 0.0)


@dataclass(frozen=True)
class Forecast:
    link: Reference  # with the link's own added noise, which may be 0
    doubts: Doubts
    epsilon: float
    beta: float | None = None  # without it, what labapp's code reaches

    def reference(self) -> Reference:
        """Return the reference that should give the longest key."""
        link = self.link
        values = 2 * link.symbols.sum(axis=-1, keepdims=True)
        margin = noise_margin(values, link.shot_per_data, link.electronic_noise, self.epsilon)
        stated = deviations(self.epsilon) * np.expand_dims(self.doubts.noise, -1)
        return replace(link, added_noise=link.added_noise + np.hypot(margin, stated))

    def key_bits(self, luck: float = 0.0) -> np.ndarray:
        """Return l, perhaps negative, if the data's score lies `luck` errors above its mean."""
        link, reference = self.link, self.reference()
        information = link.information(link.added_noise)
        beta = self.beta if self.beta is not None else np.vectorize(efficiency)(2**information - 1)
        leak = np.sum(link.symbols * (2 - beta * information), axis=-1) + _OTHER_LEAK_BITS
        residuals = Residuals(1 + link.electronic_noise + link.added_noise, 0 * link.gain)
        lengths = []
        for corner in corners(self.doubts, self.epsilon, points=3):
            true = corner.applied(reference)
            mean, sigma = score(true, corner.moved(reference, residuals), self.doubts.noise)
            lengths.append(key_length(true, mean + luck * sigma, sigma, leak, self.epsilon))
        return np.asarray(np.min(lengths, axis=0))

    def frames_needed(
        self, frames: int, noise_error: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> int | None:
        """Return how many frames would very likely give a key, if this link took `frames`.

        None if no number would. The sub-channels are taken as one, with their mean values.
        `noise_error` gives the doubt of the noise at any number of frames, if it depends on that.
        """
        link = self.link

        def mean(values: np.ndarray) -> np.ndarray:
            return np.average(values, weights=link.symbols, keepdims=True)

        variance = mean(link.variance)
        pooled = replace(
            link,
            symbols=_FRAMES[:, None] * link.symbols.sum() / frames,
            variance=variance,
            gain=np.sqrt(mean(link.gain**2 * link.variance) / variance),
            added_noise=mean(link.added_noise),
            electronic_noise=mean(link.electronic_noise),
            shot_per_data=mean(link.shot_per_data),
        )
        doubts = replace(self.doubts, noise=noise_error(_FRAMES)) if noise_error else self.doubts
        enough = _FRAMES[replace(self, link=pooled, doubts=doubts).key_bits(_LUCK) >= 1]
        return int(enough[0]) if enough.size else None


def one_channel(
    protocol: Protocol,
    variance: float,
    transmittance: float,
    excess_noise: float,
    symbols: float,
    variance_error: float,
    efficiency_error: float,
    epsilon: float,
    beta: float | None,
) -> tuple[float, float]:
    """Return l for a heterodyne block with as many shot-noise values, and the beta behind it.

    That is `beta` as far as any code could reach it, or without it that of labapp's own code.
    """
    one = np.ones(1)
    gain = one * max(math.sqrt(protocol.efficiency * transmittance / 2), _LEAST_GAIN)
    noises = gain**2 * excess_noise, one * np.asarray(protocol.electronic_noise)
    link = Reference(
        one * symbols, one * variance, gain, *noises, one, protocol.efficiency, protocol.leak
    )
    doubts = Doubts(variance_error, efficiency_error * protocol.trusted)
    snr = float(2 ** link.information(link.added_noise)[0] - 1)
    beta = efficiency(snr) if beta is None else min(beta, greatest_efficiency(snr))
    forecast = Forecast(link if protocol.trusted else link.untrusted(), doubts, epsilon, beta)
    return float(forecast.key_bits()), beta

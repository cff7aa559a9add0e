"""From the estimates to key rates, and from the pilots to the allocation that maximises them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.security.allocation import allocate
from calibration.security.finite_size import Pool, deviations, privacy_penalty
from calibration.security.key_rate import Protocol
from procedures.analysis.analysis import Analysis
from procedures.analysis.assumptions import why_no_finite_key
from procedures.analysis.span import Span
from procedures.bench.layout import powers

LOW_END = 1.96  # standard errors: the end of the 95% interval
# No sub-channel is rated more than this many of its own errors below its own excess noise.
_OWN_NOISE = 3.0
_BISECTIONS = 16


def leaked_copies(analysis: Analysis) -> float:
    """Return c: the power of the cyclic prefix and of the modulator's image, over the signal's."""
    security, plan = analysis.setup.bench.security, analysis.setup.plan
    image = max(10 ** (-security.image_suppression_db / 10), analysis.corrections.image_ratio)
    return plan.prefix_samples / plan.fft_size + image


def _protocol(analysis: Analysis, electronic_noise: np.ndarray) -> Protocol:
    bench, security = analysis.setup.bench, analysis.setup.bench.security
    return Protocol(
        homodyne=bench.is_homodyne,
        efficiency=bench.detector.efficiency,
        electronic_noise=electronic_noise.clip(0, None),
        beta=security.beta,
        trusted=security.trusted_detector,
        leak=leaked_copies(analysis),
    )


def _sent_symbols(analysis: Analysis, span: Span) -> np.ndarray:
    """At Bob's station the estimates hold only the disclosed ones."""
    return span.data.symbols * (analysis.setup.plan.data_symbols / analysis.setup.seen_symbols)


@dataclass(frozen=True)
class _Rated:
    members: np.ndarray
    pool: Pool
    protocol: Protocol
    noise_error: float  # of the pool's xi, without that of V_A
    gain_error: float  # relative, of its eta T V_A


class Key:
    """The rates of each sub-channel; NaN where there was no Gaussian data, or no dark record."""

    def __init__(self, analysis: Analysis, span: Span, is_possible: bool = True) -> None:
        setup, security, data = analysis.setup, analysis.setup.bench.security, span.data
        is_rated = is_possible and not setup.codebooks and not span.lacks_dark
        used = (data.symbols > 0) & is_rated
        sent = _sent_symbols(analysis, span)
        # Kept symbols per second of every frame played, pilot and rejected ones too.
        symbols = (1 - security.disclosed_fraction) * setup.plan.lanes * sent * used
        self.per_second = symbols / (max(span.played, 1) * setup.plan.duration_s)
        self._pools = [
            rated for n in range(len(analysis.users)) for rated in _pools(analysis, span, n, used)
        ]
        self.rate = np.where(used, self._shifted(), np.nan)
        self.finite_rate = np.where(used, 0.0, np.nan)
        if why_no_finite_key(analysis):
            return
        # Each sub-channel has its t and at most its own v; V_A and eta are common.
        z = deviations(security.failure_probability / (2 * used.sum() + 2))
        for rated in self._pools:
            band = next(user.band for user in analysis.users if user.band[rated.members].any())
            kept = (1 - security.disclosed_fraction) * 2 * sent[used & band].sum()
            penalty = privacy_penalty(kept, security.failure_probability) * 2 / setup.plan.lanes
            worst = rated.pool.worst_case_rate(rated.protocol, security.disclosed_fraction, z)
            self.finite_rate[rated.members] = (worst - penalty).clip(0, None)

    def _shifted(
        self, noise: float = 0, gain: float = 0, variance: float = 0, efficiency: float = 0
    ) -> np.ndarray:
        """Return the rates if the truth lay so many standard errors from each estimate.

        What Bob saw stays as it is, except for the one quantity that is shifted.
        """
        rate = np.zeros(self.per_second.size)
        for rated in self._pools:
            pool, protocol = rated.pool, rated.protocol
            more = max(1 + gain * rated.gain_error, 1e-6)
            scale = max(1 + variance * pool.variance_error, 1e-6)
            eta = min(max(1 + efficiency * pool.efficiency_error, 1e-6) * protocol.efficiency, 1)
            excess = np.maximum(pool.excess_noise, 0) + noise * rated.noise_error
            shifted = replace(
                pool,
                variance=pool.variance * scale,
                transmittance=pool.transmittance * more / scale * protocol.efficiency / eta,
                excess_noise=excess * scale / more,
            )
            rate[rated.members] = shifted.asymptotic_rate(replace(protocol, efficiency=eta))
        return rate.clip(0, None)

    def bps(self, rate: np.ndarray, chosen: np.ndarray) -> float:
        chosen = chosen & (self.per_second > 0)
        return float(rate[chosen] @ self.per_second[chosen]) if chosen.any() else math.nan

    def falls(self, errors: float) -> list[tuple[np.ndarray, ...]]:
        """Return, for each doubtful quantity, how the rates fall if it is off by so many errors."""
        ways = (errors, -errors)
        return [
            (self.rate - self._shifted(noise=errors),),
            *(
                tuple(self.rate - self._shifted(**{name: way}) for way in ways)
                for name in ("gain", "variance", "efficiency")
            ),
        ]

    def fall_bps(self, falls: list[tuple[np.ndarray, ...]], chosen: np.ndarray) -> float:
        """Add each quantity's worse way in quadrature. A rate cannot fall below 0."""
        each = np.array([max(self.bps(fall, chosen) for fall in ways) for ways in falls])
        return float(np.minimum(np.linalg.norm(each.clip(0, None)), self.bps(self.rate, chosen)))

    def margin(self) -> float:
        """Return the errors of xi by which the link could be noisier and still give key.

        It is negative if it would have to be quieter, and -inf if that would not do within 95%.
        """
        if not self._shifted(noise=-LOW_END).any():
            return -math.inf
        low, high = -LOW_END, LOW_END
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._shifted(noise=middle).any() else (low, middle)
        return (low + high) / 2


def _pools(analysis: Analysis, span: Span, user: int, used: np.ndarray) -> Iterator[_Rated]:
    """Split a user's sub-channels wherever the pilots or the data show a stretch to stand out.

    The data count too, since an eavesdropper may spare the pilots.
    """
    if not (own := used & analysis.users[user].band).any():
        return
    data, detector = span.data, analysis.setup.bench.detector
    each, bare = span.estimate(data), data.estimate(1.0, 0.0).excess_noise
    least = np.nan_to_num(bare.value - _OWN_NOISE * bare.stderr, nan=-np.inf)
    gain_error, noise_error = span.errors(user)
    efficiency_error = detector.efficiency_stderr / detector.efficiency
    unit_error = math.sqrt(max(gain_error**2 - efficiency_error**2, 0))
    levels = span.noise_levels(span.pilots) + 1j * span.noise_levels(data)
    for level in np.unique(levels[own]):
        members = own & (levels == level)
        pooled = data.pooled(members)
        excess = pooled.estimate(1.0, 0.0, noise_error=noise_error).excess_noise
        if math.isnan(excess.value):  # no light to speak of
            continue
        counting = data.unit_variance[members] / np.maximum(data.gain[members] ** 2, 1e-30)
        pool = Pool(
            variance=span.modulation_variance[members],
            transmittance=each.transmittance.value[members],
            excess_noise=np.maximum(excess.value, least[members]),
            values=2 * _sent_symbols(analysis, span)[members],
            gain_error=np.sqrt(counting + unit_error**2),
            shot_noise_error=math.sqrt(pooled.shot_variance + noise_error**2),
            variance_error=span.variance_error,
            efficiency_error=efficiency_error,
        )
        fit_error = math.sqrt(pooled.fit_variance + pooled.unit_variance) / float(pooled.gain)
        protocol = _protocol(analysis, data.electronic[members])
        yield _Rated(
            members, pool, protocol, float(excess.stderr), math.hypot(fit_error, unit_error)
        )


def allocation(analysis: Analysis) -> np.ndarray:
    """Return each sub-channel's V_A, 0 for none, from the latest pilot phase."""
    bench, span = analysis.setup.bench, analysis.estimates.pilot_phase()
    mean_variance = bench.transmitter.modulation_variance
    uniform = analysis.select() * mean_variance
    if bench.selection.rule != "key-rate" or analysis.setup.codebooks:
        return uniform
    pilots = span.pilots
    excess_noise = span.noise_levels(pilots)
    phase_variance = analysis.locks.phase_variance
    for user in analysis.users:
        floor = span.estimate(pilots.pooled(user.band & (excess_noise == 0))).excess_noise
        # In doubt, send data: they, and not the pilots, decide the key.
        hoped = (
            floor.value - 2 * floor.stderr - phase_variance * mean_variance * powers(bench).pilot
        )
        excess_noise[user.band] += np.nan_to_num(hoped).clip(0, None)
    transmittance = np.nan_to_num(analysis.gain_scale * np.abs(analysis.adaptation.gains.gain)) ** 2
    transmittance *= ~span.spoilt.mask
    protocol = _protocol(analysis, pilots.electronic)
    variance = allocate(protocol, transmittance, excess_noise, phase_variance, mean_variance)
    for user in analysis.users:
        if not variance[user.band].any():  # no key, but the link is still to be measured
            variance[user.band] = uniform[user.band]
    return variance * min(1.0, mean_variance / max(variance.mean(), 1e-30))

"""From the estimates to key rates, and from the pilots to the allocation that maximises them."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.estimation.channel import Ratios
from calibration.security.allocation import allocate
from calibration.security.finite_size import Pool, deviations, privacy_penalty
from calibration.security.key_rate import Protocol
from procedures.analysis.analysis import Analysis
from procedures.bench.layout import powers


@dataclass(frozen=True)
class Key:
    """Of each sub-channel; NaN where there was no Gaussian data, or no dark record."""

    rate: np.ndarray  # asymptotic bits per symbol, before overheads
    finite_rate: np.ndarray
    symbols: np.ndarray  # that were not disclosed


def _protocol(analysis: Analysis, electronic_noise: np.ndarray) -> Protocol:
    bench, plan = analysis.setup.bench, analysis.setup.plan
    security = bench.security
    image = max(10 ** (-security.image_suppression_db / 10), analysis.image_ratio)
    return Protocol(
        homodyne=bench.is_homodyne,
        efficiency=bench.detector.efficiency,
        electronic_noise=electronic_noise.clip(0, None),
        beta=security.beta,
        trusted=security.trusted_detector,
        leak=plan.prefix_samples / plan.fft_size + image,
    )


def lacks_a_quadrature(analysis: Analysis) -> bool:
    """An attack on the quadrature that homodyne never measured would not show."""
    return analysis.setup.bench.is_homodyne and analysis.lane_frames.count(0) == 1


def repeats(analysis: Analysis) -> int:
    """Return how often each symbol was sent. Repeats of an exported frame hold no fresh ones."""
    return max(analysis.data.frames, 1) if analysis.setup.origin == "import" else 1


def rate_key(analysis: Analysis, data: Ratios) -> Key:
    """Rate the data symbols. Only the pilots say which sub-channels share an excess noise."""
    setup, security = analysis.setup, analysis.setup.bench.security
    rate, finite = np.full((2, data.symbols.size), np.nan)
    used = (data.symbols > 0) & (not setup.codebooks and not analysis.lacks_dark)
    symbols = (1 - security.disclosed_fraction) * setup.plan.lanes * data.symbols * used
    values = 2 * data.symbols / repeats(analysis)
    each, levels = analysis.estimate(data), analysis.noise_levels(analysis.ratios(analysis.pilots))
    z = deviations(security.failure_probability / (2 * max(used.sum(), 1)))
    for user in analysis.users:
        if not (own := used & user.band).any():
            continue
        kept = (1 - security.disclosed_fraction) * values[own].sum()
        penalty = privacy_penalty(kept, security.failure_probability) * 2 / setup.plan.lanes
        for level in np.unique(levels[own]):
            members = own & (levels == level)
            pooled = data.pooled(members)
            excess_noise = float(analysis.estimate(pooled).excess_noise.value)
            if math.isnan(excess_noise):  # no light to speak of
                rate[members] = finite[members] = 0.0
                continue
            unit_error = data.unit_variance[members] / np.maximum(data.gain[members] ** 2, 1e-30)
            pool = Pool(
                variance=analysis.modulation_variance[members],
                transmittance=each.transmittance.value[members],
                excess_noise=excess_noise,
                values=values[members],
                gain_error=np.sqrt(unit_error + math.hypot(*analysis.calibration_errors) ** 2),
                shot_noise_error=math.sqrt(pooled.shot_variance + analysis.noise_error**2),
            )
            protocol = _protocol(analysis, data.electronic[members])
            rate[members] = pool.asymptotic_rate(protocol)
            finite[members] = (
                pool.worst_case_rate(protocol, security.disclosed_fraction, z) - penalty
            )
    if lacks_a_quadrature(analysis):
        finite *= 0
    return Key(rate.clip(0, None), finite.clip(0, None), symbols)


def allocation(analysis: Analysis) -> np.ndarray:
    """Return each sub-channel's V_A, 0 for none, from the latest pilot phase."""
    bench = analysis.setup.bench
    mean_variance = bench.transmitter.modulation_variance
    usable = ~analysis.spoilt.mask
    uniform = analysis.adaptation.select() * usable * mean_variance
    if bench.selection.rule != "key-rate" or analysis.setup.codebooks:
        return uniform
    pilots = analysis.ratios(analysis.pilot_phase)
    excess_noise = analysis.noise_levels(pilots)
    phase_variance = analysis.phase_variance
    for user in analysis.users:
        floor = analysis.estimate(pilots.pooled(user.band & (excess_noise == 0))).excess_noise
        # In doubt, send data: they, and not the pilots, decide the key.
        hoped = (
            floor.value - 2 * floor.stderr - phase_variance * mean_variance * powers(bench).pilot
        )
        excess_noise[user.band] += np.nan_to_num(hoped).clip(0, None)
    transmittance = np.nan_to_num(analysis.gain_scale * np.abs(analysis.adaptation.gains.gain)) ** 2
    transmittance *= usable
    protocol = _protocol(analysis, pilots.electronic)
    variance = allocate(protocol, transmittance, excess_noise, phase_variance, mean_variance)
    for user in analysis.users:
        if not variance[user.band].any():  # no key, but the link is still to be measured
            variance[user.band] = uniform[user.band]
    return variance * min(1.0, mean_variance / max(variance.mean(), 1e-30))

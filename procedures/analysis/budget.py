"""How much of the excess noise the bench itself explains."""

import math

import numpy as np

from instruments import catalog
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import LockSummary, NoiseBudget
from procedures.analysis.span import Span
from procedures.bench.layout import powers


def noise_budget(
    analysis: Analysis,
    lock: LockSummary,
    span: Span,
    excess_noise: float,
    compression_doubt: float = 0.0,
) -> NoiseBudget:
    """Return the terms in shot-noise units at the channel input.

    Tracking adds V_A times the phase's variance. A tone of flux F and linewidth w adds
    F w / (pi f^2) at a distance f. A DAC with field steps q adds q^2 / (3 rate).
    """
    bench, plan, used = analysis.setup.bench, analysis.setup.plan, span.data.symbols > 0
    tracking = float(span.modulation_variance[used].mean()) * analysis.locks.phase_variance
    linewidth_hz = 0.0 if bench.is_homodyne else lock.linewidth_hz
    leaks = {
        tone: float(np.mean((field / (plan.bins[used] - tone) / plan.spacing_hz) ** 2))
        * linewidth_hz
        / np.pi
        for tone, field in powers(bench).tone_fields(plan).items()
    }
    try:
        bits = catalog.driver_class("awg", bench.awg.model).limits.bits
    except LookupError:  # a lab's own driver, which is not installed here
        bits = math.nan
    quantisation = (powers(bench).peak_field(plan) / 2 ** (bits - 1)) ** 2 / (
        3 * plan.sample_rate_hz
    )
    best_db = math.nan
    # What the correction for compression leaves in doubt grows with the tone's flux too.
    rising = leaks[plan.phase_tone_bin] + compression_doubt
    if rising > 0 and tracking > 0:
        # a / sqrt(F) + b F is least where the first term is twice the second.
        change_db = 20 / 3 * math.log10(tracking / (2 * rising))
        best_db = min(max(bench.transmitter.phase_tone_db + change_db, -20.0), 30.0)
    adc_share = min(1 / (12 * max(analysis.noise.dark_in_steps, 1e-3) ** 2), 1.0)
    leakage = sum(leaks.values())
    return NoiseBudget(
        phase_tracking=tracking,
        tone_leakage=leakage,
        quantisation=quantisation,
        unexplained=excess_noise - tracking - leakage - quantisation,
        adc_share_of_electronic_noise=math.nan if analysis.noise.lacks_dark else adc_share,
        recommended_phase_tone_db=best_db,
    )

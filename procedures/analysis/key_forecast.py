"""What the length of a distilled key takes from an analysis, and how many frames a key needs."""

import math

import numpy as np

from calibration.distillation.forecast import Forecast, likely_noise
from calibration.distillation.length import Doubts, Reference
from procedures.analysis.analysis import Analysis
from procedures.analysis.assumptions import why_no_finite_key
from procedures.analysis.key import leaked_copies
from procedures.analysis.span import Span

# The efficiency has an interval of its own, and the length's bound holds however the link changes.
_APART = "detector_efficiency", "link_change"


def why_no_key(analysis: Analysis, span: Span) -> str | None:
    """Return why no number of such frames could be distilled."""
    if analysis.setup.codebooks:
        return 'the frames carry codewords, and a key needs detection.mode = "single"'
    if reason := why_no_finite_key(analysis):
        return reason
    if not span.data.symbols.any():
        return "there is no usable data frame"
    if span.lacks_dark:
        return "there is no dark record, so the shot-noise unit is not known"
    if span.is_above_one:
        return (
            "the transmittance lies above 1, so the calibration of V_A or of the detector is wrong"
        )
    return None


def doubts_of(analysis: Analysis, span: Span, user: int) -> Doubts:
    bench = analysis.setup.bench
    own = [doubt for doubt in span.doubts(user) if doubt.name not in _APART]
    electronic = span.data.electronic[analysis.users[user].band & (span.data.symbols > 0)]
    # The dark records' error cancels in the noise, as long as the detector is trusted.
    dark = float(electronic.mean()) / math.sqrt(electronic.size * analysis.noise.floor().symbols)
    is_trusted = bench.security.trusted_detector
    return Doubts(
        variance=span.variance_error,
        efficiency=is_trusted * bench.detector.efficiency_stderr / bench.detector.efficiency,
        gain=math.hypot(dark, *(doubt.gain for doubt in own)),
        noise=math.hypot(0 if is_trusted else dark, *(doubt.noise for doubt in own)),
    )


def shot_per_data(span: Span, symbols: np.ndarray | float) -> np.ndarray:
    """Return each sub-channel's shot-noise values for each of so many `symbols`' values."""
    return np.asarray((1 + span.data.electronic) ** 2 / span.data.shot_variance / symbols)


def expected_link(
    analysis: Analysis,
    symbols: np.ndarray,
    variance: np.ndarray,
    gain: np.ndarray,
    excess_noise: np.ndarray,
    electronic: np.ndarray,
    shots: np.ndarray,
) -> Reference:
    """Return the link y = gain x + noise. An untrusted detector is a part of its channel."""
    bench, electronic = analysis.setup.bench, electronic.clip(0)
    link = Reference(
        symbols,
        variance,
        gain,
        gain**2 * excess_noise,
        electronic,
        shots,
        bench.detector.efficiency,
        leaked_copies(analysis),
    )
    return link if bench.security.trusted_detector else link.untrusted()


def quiet_ones(span: Span, band: np.ndarray) -> np.ndarray:
    """Return a band's sub-channels with data, less the stretches in which the pilots are noisy."""
    used = band & (span.data.symbols > 0)
    quiet = used & (span.noise_levels(span.pilots) == 0)
    return quiet if quiet.any() else used


def frames_for_key(
    analysis: Analysis, span: Span, user: int, least_noise: float = 0.0
) -> int | None:
    """Return how many data frames like these would give a user a key; None if no number would."""
    data, bench = span.data, analysis.setup.bench
    used = quiet_ones(span, analysis.users[user].band) & (data.gain > 0)
    if why_no_key(analysis, span) or not used.any():
        return None
    noise = span.estimate(data.pooled(used), user).excess_noise
    if math.isnan(noise.value):  # no light to speak of
        return None
    symbols = data.symbols * analysis.setup.key_symbols / analysis.setup.seen_symbols
    link = expected_link(
        analysis,
        symbols[used],
        span.modulation_variance[used],
        np.sqrt(data.gain[used]),
        np.array(max(likely_noise(float(noise.value), float(noise.stderr)), least_noise)),
        data.electronic[used],
        shot_per_data(span, symbols.clip(1))[used],
    )
    forecast = Forecast(link, doubts_of(analysis, span, user), bench.security.failure_probability)
    own = (doubt for doubt in span.doubts(user) if doubt.name not in _APART)
    falling = math.sqrt(sum((1 - doubt.lasting) * doubt.noise**2 for doubt in own))
    return forecast.frames_needed(span.frames, falling)

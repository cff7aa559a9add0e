"""What the length of a distilled key takes from an analysis, and how many frames a key needs."""

import math

import numpy as np

from calibration.distillation.forecast import Forecast, likely_noise
from calibration.distillation.length import Doubts, Reference
from calibration.estimation.channel import Ratios
from calibration.estimation.shot_scatter import ShotScatter
from procedures.analysis.analysis import Analysis
from procedures.analysis.assumptions import why_no_finite_key
from procedures.analysis.corrections import SURE, UNLIKELY
from procedures.analysis.key import leaked_copies
from procedures.analysis.span import Span

# The efficiency has an interval of its own, and the length's bound holds however the link changes.
_APART = "detector_efficiency", "link_change"
BELOW_VACUUM = (
    "the data hold less noise than the vacuum does, so the shot-noise unit is wrong; check that "
    "the LO's power is steady, and the same with the shutter open and closed"
)


def why_no_key(analysis: Analysis, span: Span, user: int) -> str | None:
    """Return why no number of such frames could be distilled."""
    if analysis.setup.codebooks:
        return 'the frames carry codewords, and a key needs detection.mode = "single"'
    if reason := why_no_finite_key(analysis):
        return reason
    if not (used := analysis.users[user].band & (span.data.symbols > 0)).any():
        return "there is no usable data frame"
    if span.lacks_dark:
        return "there is no dark record, so the shot-noise unit is not known"
    if span.is_above_one:
        return (
            "the transmittance lies above 1, so the calibration of V_A or of the detector is wrong"
        )
    if analysis.setup.origin == "import" and not analysis.corrections.response:
        return "V_A was not measured on each subcarrier; import the traces again with --power"
    # In a pool, such a capture would cancel the real noise of the others.
    noise, stderr = mean_noise(span, span.data, quiet_ones(span, used), user)
    if noise < -SURE * stderr:
        return f"the excess noise is {noise:.2g} SNU: {BELOW_VACUUM}"
    return None


def _dark_error(analysis: Analysis, span: Span, user: int) -> float:
    """Return the relative error of the unit that comes from the dark records."""
    electronic = span.data.electronic[analysis.users[user].band & (span.data.symbols > 0)]
    return float(electronic.mean()) / math.sqrt(electronic.size * analysis.noise.floor().symbols)


def noise_errors(
    analysis: Analysis,
    span: Span,
    user: int,
    frames: np.ndarray | None = None,
    scatter: ShotScatter | None = None,
) -> tuple[float, np.ndarray]:
    """Return the noise's error that lasts, and the one that averages out; now, or after `frames`.

    A few records can hide a scatter of the LO, so it counts with its upper limit. `scatter` is
    that of several captures together, if this is one of them.
    """
    is_run, scatter = analysis.setup.origin != "import", scatter or analysis.corrections.scatter
    apart = (*_APART, "shot_noise_scatter") if is_run else _APART
    own = [doubt for doubt in span.doubts(user) if doubt.name not in apart]
    # The dark records' error cancels in the noise, as long as the detector is trusted.
    is_trusted = analysis.setup.bench.security.trusted_detector
    dark = 0.0 if is_trusted else _dark_error(analysis, span, user)
    lasting = math.hypot(dark, *(math.sqrt(doubt.lasting) * doubt.noise for doubt in own))
    of_one = span.frames * sum((1 - doubt.lasting) * doubt.noise**2 for doubt in own)
    if frames is None:
        frames, limit = np.array(span.frames), scatter.upper_limit()
    else:
        excess = scatter.excess * (scatter.chance < UNLIKELY)
        limit = scatter.upper_limit(excess, frames - span.frames)
    if is_run:
        of_one = of_one + 2 * (limit * (1 + analysis.corrections.applied_intensity_noise[0])) ** 2
    return lasting, np.minimum(np.sqrt(of_one / frames), 1.0)


def gain_errors(analysis: Analysis, span: Span, user: int) -> tuple[float, float]:
    """Return the relative error of t^2 that lasts, and the one that averages out."""
    own = [doubt for doubt in span.doubts(user) if doubt.name not in _APART]
    lasting = sum(doubt.lasting * doubt.gain**2 for doubt in own)
    falling = sum((1 - doubt.lasting) * doubt.gain**2 for doubt in own)
    return math.hypot(_dark_error(analysis, span, user), lasting**0.5), falling**0.5


def doubts_of(analysis: Analysis, span: Span, user: int) -> Doubts:
    detector, security = analysis.setup.bench.detector, analysis.setup.bench.security
    return Doubts(
        variance=span.variance_error,
        efficiency=security.trusted_detector * detector.efficiency_stderr / detector.efficiency,
        gain=math.hypot(*gain_errors(analysis, span, user)),
        noise=float(np.hypot(*noise_errors(analysis, span, user))),
    )


def mean_noise(span: Span, ratios: Ratios, used: np.ndarray, user: int) -> tuple[float, float]:
    """Return the excess noise and its error. A change of the link is in the mean, and is no doubt."""
    error = math.hypot(*(doubt.noise for doubt in span.doubts(user) if doubt.name not in _APART))
    found = ratios.pooled(used).estimate(1.0, 0.0, noise_error=error).excess_noise
    return float(found.value), float(found.stderr)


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
    analysis: Analysis, span: Span, user: int, least_noise: float = 0.0, dimming: float = 1.0
) -> int | None:
    """Return how many data frames like these would give a user a key; None if no number would.

    `dimming` scales every V_A.
    """
    data, bench = span.data, analysis.setup.bench
    used = quiet_ones(span, analysis.users[user].band) & (data.gain > 0)
    if why_no_key(analysis, span, user) or not used.any():
        return None
    noise, stderr = mean_noise(span, data, used, user)
    if math.isnan(noise):  # no light to speak of
        return None
    symbols = data.symbols * analysis.setup.key_symbols / analysis.setup.seen_symbols
    link = expected_link(
        analysis,
        symbols[used],
        span.modulation_variance[used] * dimming,
        np.sqrt(data.gain[used]),
        np.array(max(likely_noise(noise, stderr), least_noise)),
        data.electronic[used],
        shot_per_data(span, symbols.clip(1))[used],
    )
    forecast = Forecast(link, doubts_of(analysis, span, user), bench.security.failure_probability)
    return forecast.frames_needed(
        span.frames, lambda frames: np.hypot(*noise_errors(analysis, span, user, frames))
    )

"""The error budget: what each doubt adds to the errors of T and xi, and which one limits a run."""

import math
from collections.abc import Sequence

import numpy as np

from calibration.estimation.channel import Ratios
from calibration.modem.spectrum import folded
from procedures.analysis.analysis import Analysis
from procedures.analysis.result import ErrorBudget, Imperfections, SpurSummary, Systematic
from procedures.analysis.span import Span

STATISTICS = "statistics"


def error_budget(
    analysis: Analysis, span: Span, pooled: Ratios
) -> tuple[tuple[Systematic, ...], ErrorBudget | None]:
    """The terms and the statistical error add in quadrature to the result's standard errors."""
    bare = pooled.estimate(analysis.setup.bench.detection_gain, 0.0)
    noise, gain, doubts = float(bare.excess_noise.value), float(pooled.gain), span.doubts()
    if not pooled.symbols:
        return (), None
    transmittance = math.nan if analysis.noise.lacks_dark else abs(float(bare.transmittance.value))
    terms = [
        Systematic(
            doubt.name,
            transmittance * math.hypot(doubt.scale, doubt.gain),
            math.hypot(noise * doubt.scale, doubt.noise / gain) if gain else math.nan,
        )
        for doubt in doubts
    ]
    counting = Systematic(
        STATISTICS,
        math.nan if analysis.noise.lacks_dark else float(bare.transmittance.stderr),
        float(bare.excess_noise.stderr),
    )
    wanted = analysis.setup.bench.run.wanted_excess_noise_stderr
    floor = math.hypot(*lasting(span, terms).values())
    falling = sum(term.excess_noise**2 for term in (counting, *terms)) - floor**2
    frames = span.frames * falling / (wanted**2 - floor**2) if wanted > floor else None
    return tuple(terms), ErrorBudget(
        statistical_transmittance=counting.transmittance,
        statistical_excess_noise=counting.excess_noise,
        transmittance_limited_by=_greatest([counting, *terms], "transmittance"),
        excess_noise_limited_by=_greatest([counting, *terms], "excess_noise"),
        excess_noise_floor=floor,
        wanted_excess_noise_stderr=wanted,
        frames_needed=None if frames is None else max(math.ceil(frames), 1),
    )


def lasting(span: Span, terms: Sequence[Systematic]) -> dict[str, float]:
    """Return the part of each term's error of xi that more frames do not lessen."""
    pairs = zip(span.doubts(), terms, strict=False)
    return {term.name: math.sqrt(doubt.lasting) * term.excess_noise for doubt, term in pairs}


def _greatest(terms: list[Systematic], column: str) -> str | None:
    sizes = np.array([getattr(term, column) for term in terms])
    return terms[int(np.nanargmax(sizes))].name if np.isfinite(sizes[0]) else None


def imperfections(analysis: Analysis) -> Imperfections:
    corrections = analysis.corrections
    return Imperfections(
        *corrections.compression.measured,
        *corrections.intensity_noise,
        corrections.scatter.excess if corrections.scatter_error(1) else 0.0,
    )


def spurs(analysis: Analysis, span: Span, beat_hz: float) -> tuple[SpurSummary, ...]:
    setup = analysis.setup
    scope_hz = folded(beat_hz + setup.plan.frequencies_hz, setup.sample_rate_hz)
    return (*analysis.spurs.spurs, *span.spoilt.summaries(scope_hz))

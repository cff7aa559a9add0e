"""Warnings of a result as a whole: what it lacks, and what its key rate is worth."""

import math
from collections.abc import Iterator

from procedures.analysis.analysis import Analysis
from procedures.analysis.result import Result
from procedures.analysis.span import Span
from procedures.bench.stations import IF_MISSED

# Below this rms in ADC steps, rounding no longer acts as a fixed added noise.
_MIN_DARK_STEPS = 0.6
_SIGNIFICANT = 3.0


def _key_warnings(span: Span, result: Result, margin: float) -> Iterator[str]:
    if result.no_finite_key_reason:
        yield (
            f"The finite-size rate is 0, because {result.no_finite_key_reason}. The asymptotic rate "
            "is a projection for the link."
        )
        if result.homodyne and 0 in (result.homodyne.x_frames, result.homodyne.p_frames):
            yield "Only one quadrature was measured, and the key rate takes the other to be alike."
    if span.has_changed:
        yield (
            f"The link changed during these frames: T varied by {span.doubts()[-1].gain:.1%} rms, and the "
            f"excess noise by {result.systematics[-1].excess_noise:.2g} SNU. The figures are means "
            "over that time, and their errors and the key rates allow for the variation. "
            "`labapp report` shows each frame."
        )
    if result.key_rate_low_bps == 0:
        if result.frames_to_resolve:
            outlook = (
                f"If the estimates hold, about {result.frames_to_resolve} data frames would settle "
                f"it, where this result has {span.frames}."
            )
        elif math.isinf(margin):
            outlook = (
                "The link gives no key even at the favourable end, so more frames do not help."
            )
        else:
            outlook = (
                "No number of frames would settle it: see the error budget for what limits it."
            )
        yield f"The key rate is not resolved from 0 within its 95% interval. {outlook}"


def run_warnings(analysis: Analysis, span: Span, result: Result, margin: float) -> list[str]:
    """`margin` is that of `Key.margin`, where the rate is not resolved."""
    warnings = list(_key_warnings(span, result, margin)) if result.measured else []
    if span.hidden:
        warnings.append(
            f"The shot-noise spectrum is {span.hidden:.1%} rougher than the frames' own, as from "
            "many spurs that are too weak to subtract. They would hide excess noise, and its error "
            "allows for that. Look for pickup that comes with the shutter."
        )
    if analysis.counts.given_up:
        warnings.append(
            f"Bob's records missed {analysis.counts.missed} frames, and {analysis.counts.given_up} "
            f"times the last try too. {IF_MISSED[analysis.setup.bench.station.trigger]}."
        )
    if analysis.counts.rejected:
        first = analysis.counts.rejections[0]
        warnings.append(
            f"{analysis.counts.rejected} of {analysis.counts.records} records were rejected. The first, "
            f"record {first.record} ({first.kind}): {first.reason}."
        )
    if analysis.noise.dark_in_steps < _MIN_DARK_STEPS:
        warnings.append(
            f"The dark noise spans only {analysis.noise.dark_in_steps:.2f} ADC steps rms, so the "
            "electronic noise is uncertain and T with it; narrow the scope's range or use more bits."
        )
    if span.is_above_one and result.measured:
        warnings.append(
            "The transmittance is above 1, so no key rate is given; check detector.efficiency "
            "and power_meter.tap_db."
        )
    if result.excess_noise < -_SIGNIFICANT * result.excess_noise_stderr:
        warnings.append(
            "The excess noise is significantly negative, so the shot-noise unit is in doubt, and "
            "the key rate with it. Check for detector saturation, a changed LO power or scope "
            "range, and light that passes the closed shutter."
        )
    if analysis.noise.lacks_dark and span.frames:
        warnings.append(
            "There is no dark record, so the transmittance, the electronic noise and the key rates "
            "are not given. The excess noise holds if the LO was on in the shot records, which "
            "only a dark record can show. Record one with the LO off, and add it with --dark."
        )
    return warnings + analysis.adc_steps.warnings()

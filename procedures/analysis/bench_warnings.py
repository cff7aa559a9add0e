"""Warnings that name an imperfect part of the bench, and say what was done about it."""

import math
from collections.abc import Iterator

from procedures.analysis.alarms import ranges
from procedures.analysis.analysis import Analysis
from procedures.analysis.corrections import UNLIKELY
from procedures.analysis.result import Result

_NAMED_SPURS = 4
_DITHER_HZ = 1e5
_ROUGH_RESPONSE = 0.02


def bench_warnings(analysis: Analysis, result: Result) -> list[str]:
    kinds = _response, _compression, _unit, _spurs, _dither
    return (
        [text for kind in kinds for text in kind(analysis, result)] if analysis.locks.frames else []
    )


def _added(result: Result, name: str) -> str:
    error = next((term.excess_noise for term in result.systematics if term.name == name), math.nan)
    return f"{error:.2g} SNU" if math.isfinite(error) else "its share"


def _response(analysis: Analysis, _: Result) -> Iterator[str]:
    setup, response = analysis.setup, analysis.corrections.response
    groups = setup.bench.response_groups
    if response is not None:
        if response.error.max() > _ROUGH_RESPONSE:
            yield (
                f"The transmitter's response is known only to {response.error.max():.0%} on some "
                "sub-channels, and their errors of T include that. Either the power meter is "
                "noisy, or the response changes within a group; check the amplifiers' cables for "
                "reflections, and raise power_meter.readings or transmitter.response_groups."
            )
    elif not analysis.noise.lacks_dark and (setup.origin != "simulated" or not groups):
        cure = (
            "Loop each of the power waveforms that `labapp waveform` writes, and give the power "
            "meter's readings to `labapp import` with --power."
            if setup.origin == "import"
            else "A run measures it unless transmitter.response_groups is 0."
        )
        yield (
            "The transmitter's response was not measured, so T is only as good as the transmitter "
            "is flat: a DAC's roll-off, an amplifier or a leaking carrier can move it by 10% and "
            f"more, which its error does not include. {cure}"
        )


def _compression(analysis: Analysis, result: Result) -> Iterator[str]:
    compression = analysis.corrections.compression
    if not compression.is_sure:
        return
    lost, stderr = compression.measured
    done = (
        f"The receiver compresses: its gain is {lost:.2%} +- {stderr:.2%} lower in frames than in "
        "shot-noise records, which hides excess noise. T and the excess noise are corrected for "
        "this compression"
        if lost > 0
        else f"The receiver is not linear: its gain is {-lost:.2%} +- {stderr:.2%} higher in frames "
        "than in shot-noise records. Unlike compression this adds excess noise, so it is left in"
    )
    yield (
        f"{done}, and it adds {_added(result, 'compression')} to the error. Lower "
        "transmitter.phase_tone_db or the LO's power, or widen the scope's range, to stay clear "
        "of saturation. A transmitter that is driven far too hard shows in the same way."
    )


def _unit(analysis: Analysis, result: Result) -> Iterator[str]:
    corrections, budget = analysis.corrections, result.error_budget
    if (scatter := corrections.scatter).chance < UNLIKELY:
        yield (
            f"The shot-noise records scatter by {scatter.excess:.2%} beyond their counting error of "
            f"{scatter.counting:.2%}, which adds {_added(result, 'shot_noise_scatter')} to the "
            "error of the excess noise. Check that the LO's power and polarisation hold still."
        )
    if budget and budget.excess_noise_limited_by == "shot_noise_error":
        yield (
            "The stated doubt of the shot-noise unit, detector.shot_noise_error, limits the "
            f"excess noise: it adds {_added(result, 'shot_noise_error')} to its error. More "
            "frames do not help; steady the LO's power between signal and shot-noise records."
        )
    ratio, stderr = corrections.intensity_noise
    if ratio < -5 * stderr:
        yield (
            f"The detector's noise grows {-ratio:.1%} less than the LO's power, so the shot-noise "
            "unit is in doubt. Check for saturation with `labapp detector`, and lower "
            "lo_laser.power_dbm."
        )


def _spurs(_: Analysis, result: Result) -> Iterator[str]:
    if removed := [spur for spur in result.spurs if spur.subtracted]:
        named = ", ".join(f"{spur.frequency_hz / 1e6:.2f}" for spur in removed[:_NAMED_SPURS])
        more = len(removed) - _NAMED_SPURS
        lines, were, they = (
            ("A spur", "was", "it") if len(removed) == 1 else ("Spurs", "were", "they")
        )
        yield (
            f"{lines} at {named} MHz{f' and {more} more' * (more > 0)} "
            f"{were} subtracted wherever {they} showed. Look for "
            "pickup on the detector's cable and supply."
        )
    for spur in [spur for spur in result.spurs if not spur.subtracted][:_NAMED_SPURS]:
        yield (
            f"A spur or narrow noise near {spur.frequency_hz / 1e6:.0f} MHz could not be subtracted, "
            f"so sub-channels {ranges(spur.subchannels)} are set aside and give no key. Look for "
            "pickup, and for other light in the fibre."
        )


def _dither(_: Analysis, result: Result) -> Iterator[str]:
    if result.lock and result.lock.dither_hz > _DITHER_HZ:
        yield (
            f"The beat swings by +-{result.lock.dither_hz / 1e6:.2g} MHz, as a laser's frequency "
            "dither does. The tracker follows it, and it is not counted as linewidth. A laser's "
            "whisper or low-noise mode stops it."
        )

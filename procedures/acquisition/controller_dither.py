"""Measuring the dither of the lab's own bias controller on Bob's scope.

The power meter is too slow for it, and cannot see the image that a dither of the phase makes.
"""

import math
from dataclasses import dataclass

import numpy as np

from calibration.estimation.dither import lines, wobble
from calibration.estimation.intensity_noise import tone_power
from calibration.estimation.response import multitone
from procedures.acquisition.steps import Steps

_RECORDS = 12
_CLEARANCE_HZ = 1e7  # of the image from 0 Hz, and of the lines from each other


@dataclass(frozen=True)
class Dither:
    """Zero powers say that no dither showed."""

    carrier: float  # over one sideband of a tone at the AWG's full scale
    image: float  # over the signal
    rate_hz: float  # roughly; NaN if none showed
    most_image: float = 0.0  # an upper bound, also where Bob's light is too faint to show any


def measure_dither(steps: Steps) -> Dither | None:
    """Return None where the carrier and the image do not lie apart on the scope, or nothing shows."""
    bench, plan, alice = steps.bench, steps.plan, steps.alice
    tone_bin = plan.clock_tone_bin
    tone_hz, reach_hz = tone_bin * plan.spacing_hz, bench.beat_search_hz
    if bench.lo_offset_hz - reach_hz - tone_hz < _CLEARANCE_HZ:
        return None
    amplitude = sum(alice.powers.tone_fields(plan).values()) / alice.peak_field / 2
    probe = amplitude * math.sqrt(2) * multitone(np.array([tone_bin, 2 * tone_bin]), plan.fft_size)
    # Within this reach the upper tone could be taken for the lower, so a lone tone finds the beat.
    lone = steps.glimpse(amplitude * multitone(np.array([tone_bin]), plan.fft_size))[0]
    seen_hz = tone_power(lone, bench.lo_offset_hz + tone_hz, reach_hz)[1]
    found: list[tuple[np.ndarray, np.ndarray, float]] = []
    with steps.shining(probe):
        while len(found) < _RECORDS and math.isfinite(seen_hz):
            steps.checkpoint()
            trace = steps.look()[0]
            if math.isfinite(seen_hz := tone_power(trace, seen_hz, tone_hz / 3)[1]):
                found.append(lines(trace, seen_hz - tone_hz, tone_hz))
    if len(found) < _RECORDS:
        return None
    carriers, images, blocks_s = zip(*found, strict=True)
    carrier, image = wobble(carriers, blocks_s[0]), wobble(images, blocks_s[0])
    rate_hz = carrier.rate_hz if carrier.power else image.rate_hz
    return Dither(carrier.power * amplitude**2, image.power, rate_hz, image.most)

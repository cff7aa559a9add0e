"""The waveforms with which the transmitter's response is measured by hand, and their readings."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from calibration.estimation.response import Response, fit_response, group_edges, multitone
from calibration.modem.frame import FramePlan
from instruments.manual import parse_power
from procedures.errors import InputError

_MAX_PEAK = 0.99
_MAX_RATIO = 10.0
_MAX_OFFSET = 0.2
_MAX_FALL = 100.0
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}(?![\deE])")


def power_waveforms(plan: FramePlan, groups: int, frame_power: float) -> list[np.ndarray]:
    """Return one period of silence and of each group of subcarriers, within +-1.

    `frame_power` is the frame's mean |sample|^2. An amplifier y = x + c x^3 gives the band in a
    frame the gain 1 + 3 c <x^2>, and a waveform alone 1 + c <x^4> / <x^2>. Each is made as strong
    as makes the two equal.
    """
    periods = [np.zeros(plan.fft_size, "<c8")]
    for first, last in itertools.pairwise(group_edges(plan.subcarriers, groups)):
        period = multitone(plan.bins[first:last], plan.fft_size)
        parts = period.view(float)
        scale = math.sqrt(1.5 * frame_power * np.mean(parts**2) / np.mean(parts**4))
        periods.append((period * min(scale, _MAX_PEAK / np.abs(parts).max())).astype("<c8"))
    return periods


def parse_reading(text: str, flag: str) -> float:
    """Return watts from `1.2e-9`, `1.2 nW`, `1,2nW` or `-59 dBm`."""
    text = text.strip()
    if _THOUSANDS.match(text) and not text.lower().endswith("dbm"):
        raise InputError(
            f"In {flag} {text} the comma may mark decimals or thousands; write "
            f"{text.replace(',', '.')} or {text.replace(',', '')}."
        )
    power_w = parse_power(text if text[-1:].isalpha() else f"{text} W")
    if not math.isfinite(power_w):
        raise InputError(
            f"{flag} {text[:40]!r} is no power; write watts, or add the unit, as in 0.008, 8mW, "
            "1.2nW or 9dBm."
        )
    return power_w


def response_of(
    readings_w: Sequence[float], nominal_w: Sequence[float], subcarriers: int
) -> Response:
    """Return the response from the powers into the channel: silence, then each group."""
    if not nominal_w:
        raise InputError(
            "This waveform was exported without power waveforms, so --power has no meaning. Leave "
            "it out, or export and record a new waveform with transmitter.response_groups above 0."
        )
    if len(readings_w) != len(nominal_w) + 1:
        raise InputError(
            f"The waveform has {len(nominal_w) + 1} power waveforms, and --power was given "
            f"{len(readings_w)} times; give one reading for each, in order, silence first."
        )
    if not np.isfinite(readings_w).all():
        raise InputError("A reading of --power is not a number; give each in watts.")
    if readings_w[0] < -_MAX_OFFSET * np.mean(nominal_w):
        raise InputError(
            f"The reading of silence, {readings_w[0]:.4g} W, is far below 0; zero the meter in the "
            "dark, and take all readings again."
        )
    means = (np.array(readings_w[1:]) - readings_w[0]) / nominal_w
    weakest = int(means.argmin())
    if not means[weakest] > means.max() / _MAX_FALL > 0:
        raise InputError(
            f"The reading of power waveform {weakest + 1:02d}, {readings_w[weakest + 1]:.4g} W, is "
            f"hardly above that of silence, {readings_w[0]:.4g} W. Give the readings in order, "
            "silence first, and check that this waveform was playing."
        )
    if not 1 / _MAX_RATIO < (level := float(means.mean())) < _MAX_RATIO:
        raise InputError(
            f"The readings of --power are {level:.3g} times what the waveforms should give, about "
            f"{np.mean(nominal_w):.3g} W. Give watts into the channel, after allowing for the tap, "
            "with the AWG's scale and the attenuator as they were for the frame."
        )
    return fit_response(group_edges(subcarriers, len(nominal_w)), means, np.zeros(means.size))

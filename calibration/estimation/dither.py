"""A bias controller's dither, from records of two tones at f and 2 f.

With the lasers' phase theta, the tones have the phases theta + phi and theta + 2 phi, the carrier
theta, and the lower tone's image theta - phi. The tones thus give a reference for both, which
holds from one record to the next. What still moves against that reference is dither.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.modem.trace import Trace
from calibration.modem.tracking import extract_tone

_POINT_S = 1e-6
_BLOCK = 8  # points, so that a dither of up to about 20 kHz shows whole
_SURE = 6.0  # standard errors


@dataclass(frozen=True)
class Wobble:
    power: float  # the mean power of the moving part, over that of one tone; 0 if none shows
    rate_hz: float  # NaN if none shows
    most: float  # an upper bound of that power, by two standard errors


def lines(trace: Trace, beat_hz: float, tone_hz: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the carrier and the image over one tone, each of shape (blocks,), and a block's time."""
    hop = round(_POINT_S * trace.sample_rate_hz)
    count = (trace.codes.size // hop - 2) // _BLOCK * _BLOCK
    image, carrier, lower, upper = (
        extract_tone(trace, beat_hz + n * tone_hz, hop, hop, count).amplitude.astype(complex)
        for n in (-1, 0, 1, 2)
    )
    size = np.abs(lower).mean()
    lower, upper = np.exp(-1j * np.angle([lower, upper]))
    both = np.array([carrier * lower**2 / upper, image * lower**3 / upper**2]) / size
    carrier, image = both.reshape(2, -1, _BLOCK).mean(axis=2)
    return carrier, image, _BLOCK * hop / trace.sample_rate_hz


def wobble(records: Sequence[np.ndarray], block_s: float) -> Wobble:
    """Return what moves in a line's complex values, of shape (records, blocks), beyond white noise.

    A dither of power V at the rate r gives <|c(t + s) - c(t)|^2> = 2 N + 2 V (1 - cos 2 pi r s).
    The noise N comes from second differences, which a slow dither does not reach.
    """
    values = np.array(records)
    noise = float(np.mean(np.abs(np.diff(values, 2)) ** 2)) / 6
    moving = values - values.mean()
    # Neighbours share the dither but hardly any noise.
    power = float(np.mean(moving[:, 2:] * moving[:, :-2].conj()).real)
    error = noise / math.sqrt(values.size)
    if not power > _SURE * error:
        return Wobble(0.0, math.nan, max(power, 0) + 2 * error)
    power = max(power, float(np.mean(np.abs(moving) ** 2)) - noise)
    for lag in range(1, max(3 * values.shape[1] // 4, 2)):
        change = (np.mean(np.abs(values[:, lag:] - values[:, :-lag]) ** 2) / 2 - noise) / power
        if change >= 1:
            break
    rate_hz = math.acos(1 - min(max(change, 0), 2)) / (2 * math.pi * lag * block_s)
    return Wobble(power, rate_hz, power + 2 * error)

"""What one short record of a few looped tones shows, without a lock.

Between the tones lies the shot noise, so each line can be weighed against it where it stands, and
the detector's gain and roll-off drop out. A line of amplitude a over the one-sided shot-noise
density S is a^2 / (2 S) detected photons per second.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calibration.modem import spectrum, survey
from calibration.modem.trace import Trace

_FLOOR_BLOCKS = 64
_SHOWN_POINTS = 1024
_LINE_HZ = 1e6  # to either side, which holds a laser's dither for the length of a record
_SPUR_SHARE = 0.1  # of a tone's power, from which a line of the dark record spoils it
_LEAST_CLEARANCE = 1.12  # of a floor that may hold no shot noise at all


class Spectrum:
    """A trace's one-sided density in V^2/Hz, and the floor under its lines."""

    def __init__(self, trace: Trace) -> None:
        size = spectrum.fitting_size(trace.codes.size, 2**18)
        self.rate_hz, self.bin_hz = trace.sample_rate_hz, trace.sample_rate_hz / size
        scale = trace.volts_per_code**2 / (2 * spectrum.LINE_BINS * self.bin_hz)
        self.density = spectrum.powers(trace, 0, size)[:-1].astype(float) * scale
        medians = np.median(self.density.reshape(_FLOOR_BLOCKS, -1), axis=1) / math.log(2)
        # A wide median keeps the wings of a broad laser's tones out of the floor.
        self._floor = np.median(sliding_window_view(np.pad(medians, 4, "edge"), 9), axis=1)

    def floor(self, frequency_hz: np.ndarray | float) -> np.ndarray:
        places = spectrum.folded(frequency_hz, self.rate_hz) / self.rate_hz * 2 * _FLOOR_BLOCKS
        return np.asarray(np.interp(places - 0.5, np.arange(_FLOOR_BLOCKS), self._floor))

    def line(self, frequency_hz: float, reach_hz: float) -> tuple[float, float]:
        """Return a^2 / 2 in V^2 of what stands over the floor near a frequency, and its error."""
        middle = round(float(spectrum.folded(frequency_hz, self.rate_hz)) / self.bin_hz)
        reach = max(round(reach_hz / self.bin_hz), 3)
        own, floor = (
            self.density[max(middle - reach, 0) : middle + reach + 1],
            self.floor(frequency_hz),
        )
        error = floor * math.sqrt(2 * own.size)  # a Hann window's neighbouring bins are alike
        return float((own - floor).sum() * self.bin_hz), float(error * self.bin_hz)

    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies in Hz and the density, averaged down for a plot."""
        density = self.density.reshape(min(_SHOWN_POINTS, self.density.size), -1).mean(axis=1)
        return (np.arange(density.size) + 0.5) * self.rate_hz / 2 / density.size, density


class Line(NamedTuple):
    flux: float  # detected photons per second
    error: float


_NO_LINE = Line(math.nan, math.nan)


@dataclass(frozen=True)
class Glance:
    """NaN stands for what does not show."""

    clearance: float  # all noise over the dark noise, in the band
    beat_hz: float = math.nan
    tones: Line = _NO_LINE  # all together
    tones_v2: float = math.nan  # their mean square on the scope
    carrier: float = math.nan  # over all tones, plus two standard errors
    image: float = math.nan  # over its tone, plus two standard errors
    spur_hz: float = math.nan  # on the scope, of a dark record's line that lies on a tone


def glance(
    trace: Trace, lit: Spectrum, dark: Spectrum, tones_hz: Sequence[float], band_hz: np.ndarray
) -> Glance:
    """`lit` is the trace's spectrum. `tones_hz` lie within the waveform, `band_hz` on the scope."""
    clearance = float(lit.floor(band_hz).mean() / max(dark.floor(band_hz).mean(), 1e-300))
    gap_hz = float(np.diff(np.sort([0, *tones_hz])).min())
    seen = survey.find_tones(trace, tones_hz, gap_hz / 16) if clearance > _LEAST_CLEARANCE else None
    if seen is None:
        return Glance(clearance)
    reach_hz = min(_LINE_HZ, gap_hz / 8)
    beat_hz = _peak(lit, seen.beat_hz + tones_hz[0], 2 * lit.rate_hz / seen.size) - tones_hz[0]
    places_hz = beat_hz + np.array([*tones_hz, 0.0, *(-hz for hz in tones_hz)])
    shot = lit.floor(places_hz) - dark.floor(places_hz)
    shot[shot < (_LEAST_CLEARANCE - 1) / 2 * dark.floor(places_hz)] = np.nan
    count = len(tones_hz)
    # Weak lines are measured narrowly, or the floor's scatter would bury them.
    reaches_hz = [reach_hz] * count + [_width(lit, places_hz[0], reach_hz)] * (count + 1)
    lines_v2 = np.array([lit.line(*each) for each in zip(places_hz, reaches_hz, strict=True)])
    fluxes, errors = lines_v2.T / shot
    on_scope_hz = spectrum.folded(places_hz, lit.rate_hz)
    distances_hz = np.abs(on_scope_hz[:, None] - np.append(on_scope_hz, 0.0))
    stands_alone = (distances_hz < 2 * reach_hz).sum(axis=1) == 1
    spurs_v2, spur_errors = np.transpose([dark.line(hz, reach_hz) for hz in places_hz[:count]])
    on_spur = spurs_v2 > np.maximum(_SPUR_SHARE * lines_v2[:count, 0], 8 * spur_errors)
    on_spur &= on_scope_hz[:count] > 2 * reach_hz  # where the detector's offset lies
    spur_hz = float(on_scope_hz[on_spur.argmax()]) if on_spur.any() else math.nan
    # A tone on its own image, as with a locked LO, is still the light that was sent.
    is_sound = (stands_alone[:count] | (abs(beat_hz) < reach_hz)) & ~on_spur
    sound = np.flatnonzero(is_sound & np.isfinite(fluxes[:count]))
    scale = count / max(sound.size, 1)  # the tones are equally strong
    tones = Line(scale * float(fluxes[sound].sum()), scale * float(np.linalg.norm(errors[sound])))
    if not tones.flux > 0:
        return Glance(clearance, beat_hz, spur_hz=spur_hz)
    bounds = np.where(stands_alone, fluxes.clip(0, None) + 2 * errors, np.nan)
    images = [b / f for b, f in zip(bounds[-count:], fluxes, strict=False) if b > 0 and f > 0]
    carrier = float(bounds[count] / tones.flux)
    tones_v2, image = scale * float(lines_v2[sound, 0].sum()), float(np.median(images or np.nan))
    return Glance(clearance, beat_hz, tones, tones_v2, carrier, image, spur_hz)


def _near(lit: Spectrum, frequency_hz: float, reach_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies of either sign around one, and the density over the floor there."""
    reach = math.ceil(reach_hz / lit.bin_hz)
    near_hz = (round(frequency_hz / lit.bin_hz) + np.arange(-reach, reach + 1)) * lit.bin_hz
    bins = np.rint(spectrum.folded(near_hz, lit.rate_hz) / lit.bin_hz).astype(int)
    return near_hz, lit.density[bins.clip(0, lit.density.size - 1)] - lit.floor(frequency_hz)


def _peak(lit: Spectrum, frequency_hz: float, reach_hz: float) -> float:
    near_hz, density = _near(lit, frequency_hz, reach_hz)
    strong = density >= density.max() / 10
    return float(np.average(near_hz[strong], weights=density[strong].clip(1e-300, None)))


def _width(lit: Spectrum, frequency_hz: float, reach_hz: float) -> float:
    """Return how far a tone spreads to either side, as all other lines then do."""
    near_hz, density = _near(lit, frequency_hz, reach_hz)
    return float(np.abs(near_hz[density >= density.max() / 10] - frequency_hz).max()) * 1.5

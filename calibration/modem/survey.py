"""Looking at a trace's whole spectrum for tones whose beat is not known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.modem import spectrum
from calibration.modem.trace import Trace

# Short stretches catch a beat that moves fast, and long ones a faint one.
_SIZES = 2**12, 2**15, 2**18
_STRETCHES = 4
_FLOOR_BINS = 128
# The power over the floor that the weakest tone needs. Noise gives two such with exp(-32).
_THRESHOLD = 16.0
_LINE_THRESHOLD = 30.0
_CLEAR = 100.0
_COURSE_POINTS = 96
_REACH_HZ = 1e8


@dataclass(frozen=True)
class Sighting:
    """Tones at beat_hz + f. A negative beat mirrors the spectrum; an alias looks the same."""

    beat_hz: float  # within half the sample rate of 0 Hz
    heights: tuple[float, ...]  # each tone's power over the floor
    power_v2: float  # of all tones
    position: int
    size: int


def _stretches(trace: Trace, size: int) -> list[int]:
    last = trace.codes.size - size
    count = min(_STRETCHES, trace.codes.size // size)
    return [int((n + 0.5) / count * last) for n in range(count)]


def _both_sides(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, values[-2:0:-1]])


def _sight(trace: Trace, tones_hz: Sequence[float], position: int, size: int) -> Sighting | None:
    power = spectrum.powers(trace, position, size)
    power[:3] = 0
    heights = _both_sides(power / spectrum.floor(power, _FLOOR_BINS))
    power, bin_hz = _both_sides(power), trace.sample_rate_hz / size
    # The tones' distances are off by the clock error and by rounding.
    slack = 1 + round(float(np.ptp(tones_hz)) / bin_hz * 1.5e-4)
    near = np.max([np.roll(heights, n) for n in range(-slack, slack + 1)], axis=0)
    offsets = [round((hz - tones_hz[0]) / bin_hz) for hz in tones_hz]
    weakest = np.min([heights, *(np.roll(near, -offset) for offset in offsets[1:])], axis=0)
    # Of places that are about as good, the one where the first tone is strongest.
    best = int(np.argmax(power * (weakest >= max(weakest.max() / 4, _THRESHOLD))))
    if weakest[best] < _THRESHOLD:
        return None
    bins = (best + np.array(offsets)[:, None] + np.arange(-2 - slack, 3 + slack)) % size
    return Sighting(
        beat_hz=float(spectrum.wrapped(best * bin_hz - tones_hz[0], trace.sample_rate_hz)),
        heights=tuple(heights[bins].max(axis=1).tolist()),
        power_v2=float(power[bins].sum()) * trace.volts_per_code**2 / (2 * spectrum.LINE_BINS),
        position=position,
        size=size,
    )


def find_tones(
    trace: Trace, tones_hz: Sequence[float], resolution_hz: float = math.inf
) -> Sighting | None:
    """Return where a pattern of tones lies, given their waveform frequencies, strongest first.

    Two tones also fit the mirrored beat -beat - f_0 - f_1, with their roles exchanged.
    """
    best = None
    least = min(2 * trace.sample_rate_hz / resolution_hz, _SIZES[-1])
    sizes = {spectrum.fitting_size(trace.codes.size, max(size, int(least))) for size in _SIZES}
    for size in sorted(size for size in sizes if size >= _SIZES[0]):
        for position in _stretches(trace, size):
            seen = _sight(trace, tones_hz, position, size)
            if seen and (best is None or min(seen.heights) > min(best.heights)):
                best = seen
        if best and min(best.heights) > _CLEAR:
            break
    return best


def swing(trace: Trace, seen: Sighting, tones_hz: Sequence[float]) -> tuple[float, float]:
    """Return the middle of the beat's course through a trace, and its peak swing, in Hz."""
    reach_hz = min(_REACH_HZ, min(abs(tones_hz[0] - hz) for hz in tones_hz[1:]) / 2)
    line_hz, whole = seen.beat_hz + tones_hz[0], range(trace.codes.size)
    # Every tone's mirror image must stay out of reach.
    mirrors_hz = spectrum.folded(line_hz + seen.beat_hz + np.array(tones_hz), trace.sample_rate_hz)
    reach_hz = min(reach_hz, float(mirrors_hz.min()) / 2)
    course_hz = course(trace, line_hz, reach_hz, seen.size, whole)[1]
    course_hz = course_hz[np.isfinite(course_hz)]
    # Where the tone is absent, a spur takes its place: that is a jump and no swing.
    if course_hz.size < 4 or np.abs(np.diff(course_hz)).max() > 0.7 * np.ptp(course_hz):
        return seen.beat_hz, 0.0
    return float(course_hz.max() + course_hz.min()) / 2 - tones_hz[0], float(np.ptp(course_hz)) / 2


def strongest_line(trace: Trace) -> float | None:
    """Return the frequency in Hz of the line that stands highest over the noise, if any does."""
    size = spectrum.fitting_size(trace.codes.size, _SIZES[1])
    best, best_hz = _LINE_THRESHOLD, None
    for position in _stretches(trace, size) if size >= _SIZES[0] else ():
        power = spectrum.powers(trace, position, size)[3:]
        heights = power / spectrum.floor(power, _FLOOR_BINS)
        if heights.max() > best:
            best, best_hz = heights.max(), (3 + int(heights.argmax())) * trace.sample_rate_hz / size
    return best_hz


def course(
    trace: Trace,
    frequency_hz: float,
    reach_hz: float,
    size: int,
    span: range,
    most: int = _COURSE_POINTS,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the strongest line near a frequency of either sign through the samples `span`.

    Return the samples at which it was looked for, and its frequency in Hz; NaN where it was absent.
    """
    bin_hz = trace.sample_rate_hz / size
    last = min(span.stop, trace.codes.size) - size
    count = min(most, max(2 * len(span) // size, 2))
    positions = np.linspace(span.start, last, count * (last > span.start)).astype(int)
    reach = max(math.ceil(reach_hz / bin_hz), _FLOOR_BINS // 8)
    bins = round(frequency_hz / bin_hz) + np.arange(-reach, reach + 1)
    found = np.full(len(positions), np.nan)
    for index, position in enumerate(positions):
        power = _both_sides(spectrum.powers(trace, position, size))[bins % size]
        peak, noise = int(power.argmax()), np.median(power) / math.log(2)
        if power[peak] > _THRESHOLD * noise:
            own = slice(max(peak - 4, 0), peak + 5)
            weights = (power[own] - 3 * noise).clip(0, None)
            found[index] = np.average(bins[own], weights=weights) * bin_hz
    return positions + size / 2, found

"""A balanced detector's noise: against LO power, and against frequency."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, stats

from calibration.modem.trace import Trace

MIN_POWERS = 4
MIN_SPAN_DB = 3.0
# Three times the scatter counts as linear, but never less or more than this.
TOLERANCES = 0.02, 0.1
# Closer to the Nyquist frequency, aliases and the scope's own filter shape the spectrum.
USABLE_NYQUIST = 0.9
WINDOW = 4096
_BACK_OFF_DB = 1.0
_FLOOR_BINS = 65
_SPUR_SIGMAS = 6.0
_RESOLVED_BINS = 20
_MAX_LEVEL_ERROR = 0.05
_MIN_BAND_BINS = 4
_TONE_BINS = 3
_TONE_HEIGHT_DB = 3.0


@dataclass(frozen=True)
class Linearity:
    """NaN stands for what was not measured. Noise is in the unit in which it was given."""

    lo_power_w: np.ndarray  # rising, without the dark
    noise: np.ndarray
    deviation: np.ndarray  # (noise - dark) / (noise_per_w P) - 1
    linear: np.ndarray  # a mask of the powers in the fit
    dark_noise: float
    scatter: float
    tolerance: float
    noise_per_w: float = math.nan
    noise_per_w_stderr: float = math.nan
    log_log_slope: float = math.nan
    log_log_slope_stderr: float = math.nan
    linear_min_w: float = math.nan
    linear_max_w: float = math.nan
    saturation_w: float = math.nan
    recommended_w: float = math.nan


@dataclass(frozen=True)
class Spur:
    frequency_hz: float
    rms_v: float
    height_db: float  # of its highest bin, over the noise around it
    in_dark: bool  # if not, it comes with the LO


def _scatter(power: np.ndarray, ratio: np.ndarray) -> float:
    """Return the relative noise of one ratio, from how far each lies off its neighbours' chord.

    A smooth bend cancels in these residuals, and their median ignores a sharp one.
    """
    x, y = np.log(power[ratio > 0]), np.log(ratio[ratio > 0])
    if x.size < 3:
        return math.nan
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    residual = y[1:-1] - (1 - share) * y[:-2] - share * y[2:]
    spread = np.sqrt(1 + share**2 + (1 - share) ** 2)
    return float(np.median(np.abs(residual) / spread) / stats.norm.ppf(0.75))


def _linear_run(power: np.ndarray, ratio: np.ndarray, tolerance: float) -> np.ndarray:
    """Mask the widest run of powers whose ratios lie within the tolerance of their median.

    A lone stray point does not end a run; it is left out.
    """
    linear = np.zeros(power.size, bool)
    firsts, lasts = np.triu_indices(power.size, MIN_POWERS - 1)
    spans_db = np.round(10 * np.log10(power[lasts] / power[firsts]), 6)
    for index in np.argsort(-spans_db, kind="stable")[: np.sum(spans_db >= MIN_SPAN_DB)]:
        run = slice(firsts[index], lasts[index] + 1)
        level = np.median(ratio[run])
        near = np.abs(ratio[run] - level) < tolerance * level
        unbroken = near[0] and near[-1] and np.all(near[1:] | near[:-1])
        if unbroken and near.sum() >= max(MIN_POWERS, 0.75 * near.size):
            linear[run] = near
            break
    return linear


def fit_linearity(lo_power_w: np.ndarray, noise: np.ndarray) -> Linearity:
    """Fit noise = dark + k P where it holds. Both have shape (readings,); noise is a power.

    Readings at one power are averaged, and those at P = 0 are the dark. Without any, the dark is
    extrapolated from the lower half of the powers. That presumes a log-log slope of 1, so none
    is given.
    """
    power, which = np.unique(lo_power_w, return_inverse=True)
    noise = np.bincount(which, noise) / np.bincount(which)
    if has_dark := power[0] == 0:
        dark, power, noise = float(noise[0]), power[1:], noise[1:]
    else:
        low = slice(max(3, power.size // 2))
        dark = max(float(stats.theilslopes(noise[low], power[low], method="joint").intercept), 0.0)
    ratio = (noise - dark) / power
    scatter = _scatter(power, ratio)
    tolerance = float(np.clip(3 * np.nan_to_num(scatter), *TOLERANCES))
    linear = _linear_run(power, ratio, tolerance)
    if not linear.any():
        return Linearity(power, noise, ratio * math.nan, linear, dark, scatter, tolerance)

    kept, level = power[linear], float(ratio[linear].mean())
    deviation = ratio / level - 1
    # log(noise - dark) against log P is this line, with 1 added to its slope.
    line = stats.linregress(np.log(kept), np.log1p(deviation[linear]))
    saturated = (power > kept[-1]) & (deviation < 0)
    # Where the range was seen to end, leave room for the LO to drift.
    ceiling_w = kept[-1] * (1.0 if linear[-1] else 1.0001 * 10 ** (-_BACK_OFF_DB / 10))
    return Linearity(
        power,
        noise,
        deviation,
        linear,
        dark,
        scatter,
        tolerance,
        noise_per_w=level,
        noise_per_w_stderr=level * float(stats.sem(deviation[linear])),
        log_log_slope=1 + float(line.slope) if has_dark else math.nan,
        log_log_slope_stderr=float(line.stderr) if has_dark else math.nan,
        linear_min_w=float(kept[0]),
        linear_max_w=float(kept[-1]),
        saturation_w=float(power[saturated][0]) if saturated[-1] else math.nan,
        recommended_w=float(kept[kept <= ceiling_w][-1]),
    )


@dataclass(frozen=True)
class Spectrum:
    frequency_hz: np.ndarray
    density: np.ndarray  # one-sided, in V^2/Hz
    floor: np.ndarray  # its running median
    lines: np.ndarray  # a mask of the bins that spurs occupy
    windows: float = math.nan  # how many were averaged, overlapping by half


def spectrum(trace: Trace, window: int = WINDOW) -> Spectrum:
    """Return Welch's estimate with a Hann window, without the bins that a DC offset reaches."""
    codes = trace.codes.astype(np.float32) - np.float32(trace.mean_code)
    frequency_hz, density = signal.welch(codes, trace.sample_rate_hz, "hann", window, detrend=False)
    usable = slice(2, int(USABLE_NYQUIST * window / 2))
    density = density[usable].astype(float) * trace.volts_per_code**2
    return _with_lines(frequency_hz[usable], density, 2 * codes.size // window - 1)


def _with_lines(frequency_hz: np.ndarray, density: np.ndarray, windows: float) -> Spectrum:
    floor = ndimage.median_filter(density, _FLOOR_BINS, mode="nearest")
    # Hann segments that overlap by half are worth 18/19 of as many independent ones.
    averages = windows * 18 / 19
    threshold = stats.gamma.isf(stats.norm.sf(_SPUR_SIGMAS), averages) / averages
    lines = ndimage.binary_dilation(density > threshold * floor, iterations=2)
    return Spectrum(frequency_hz, density, floor, lines, windows)


def averaged(spectra: Sequence[Spectrum]) -> Spectrum:
    """Return the spectrum of several pieces together, in which fainter lines show."""
    windows = [each.windows for each in spectra]
    density = np.average([each.density for each in spectra], axis=0, weights=windows)
    return _with_lines(spectra[0].frequency_hz, density, sum(windows))


def clean_band(spectra: Sequence[Spectrum], band_hz: tuple[float, float]) -> np.ndarray | None:
    """Mask the band's bins that hold a line in none of the spectra; None if too few are left.

    All records lose the same bins, so that the detector's response cancels between them.
    """
    hz = spectra[0].frequency_hz
    band = (hz >= band_hz[0]) & (hz <= band_hz[1])
    clean = band & ~np.any([each.lines for each in spectra], axis=0)
    return clean if clean.sum() >= max(_MIN_BAND_BINS, band.sum() / 4) else None


def band_noise(record: Spectrum, bins: np.ndarray) -> tuple[float, float]:
    """Return the mean density in a mask of bins, and its counting error, both in V^2/Hz.

    Gaussian noise over a bandwidth B and a time t has a relative variance of 1 / (B t). Here
    B t = bins * windows / 2, and Hann windows weigh the samples unevenly, which costs 19/18.
    """
    variance = np.mean(record.floor[bins] ** 2) * 19 / 9 / (bins.sum() * record.windows)
    return float(record.density[bins].mean()), math.sqrt(variance)


def find_spurs(dark: Spectrum, lit: Spectrum) -> list[Spur]:
    """Return the narrow lines of either record, each measured in the dark if it shows there."""
    spurs = []
    for (bins,) in ndimage.find_objects(ndimage.label(dark.lines | lit.lines)[0]):
        in_dark = bool(dark.lines[bins].any())
        seen = dark if in_dark else lit
        excess = (seen.density - seen.floor)[bins].clip(0, None)
        spurs.append(
            Spur(
                float(np.average(seen.frequency_hz[bins], weights=excess)),
                math.sqrt(excess.sum() * (seen.frequency_hz[1] - seen.frequency_hz[0])),
                10 * math.log10(np.max(seen.density[bins] / seen.floor[bins])),
                in_dark,
            )
        )
    return spurs


def find_tones(dark: Spectrum, lit: Spectrum, apart_hz: float, lowest_hz: float) -> list[float]:
    """Return the frequencies in Hz that betray a signal in `lit`; none for mere spurs.

    They are two lines `apart_hz` apart that the dark lacks, at any beat. Failing that, it is the
    highest peak above `lowest_hz`, if the peaks there add more power than all the noise holds.
    """
    hz = lit.frequency_hz
    slack_hz = _TONE_BINS * (hz[1] - hz[0])
    lines = [
        spur.frequency_hz
        for spur in find_spurs(dark, lit)
        if not spur.in_dark and spur.height_db > _TONE_HEIGHT_DB
    ]
    for low, high in itertools.combinations(lines, 2):
        if abs(high - low - apart_hz) < slack_hz:
            return [low, high]
    # A laser's dither smears a tone over more bins than the spectrum's own floor ignores.
    off, on = (ndimage.median_filter(s.density, hz.size // 4, mode="nearest") for s in (dark, lit))
    peaks = (lit.density - on - (dark.density - off)) * (hz >= lowest_hz)
    return [float(hz[peaks.argmax()])] if peaks.sum() > on.sum() else []


def _without_spurs(dark: Spectrum, lit: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    clean, hz = ~(dark.lines | lit.lines), dark.frequency_hz
    return np.interp(hz, hz[clean], dark.density[clean]), np.interp(
        hz, hz[clean], lit.density[clean]
    )


def clearance(dark: Spectrum, lit: Spectrum, bands: int = 56) -> tuple[np.ndarray, np.ndarray]:
    """Return the bands' centres in Hz and 10 log10(lit / dark) in each, without the spurs."""
    hz, off, on = (
        np.array([band.mean() for band in np.array_split(values, bands)])
        for values in (dark.frequency_hz, *_without_spurs(dark, lit))
    )
    return hz, 10 * np.log10(on / off)


def bandwidth(dark: Spectrum, lit: Spectrum) -> float:
    """Return where the shot noise, lit - dark, has fallen to half of its low-frequency level, in Hz.

    That level is the mean below a fifth of the result. Infinity means that it does not fall so far
    within the spectrum, and NaN that it is too narrow or the shot noise too faint to tell.
    """
    off, on = _without_spurs(dark, lit)
    shot, edge = on - off, 2 * _RESOLVED_BINS
    for _ in range(3):
        level = shot[: edge // 5].mean()
        smooth = ndimage.uniform_filter1d(shot, edge // 10 | 1)
        # An AC-coupled detector starts low, so look only above the first bin at full level.
        below = (smooth < level / 2) & (np.cumsum(smooth >= level) > 0)
        edge = int(below.argmax()) if below.any() else shot.size
        if edge < _RESOLVED_BINS or level <= 0:
            return math.nan
    # Neighbouring bins are correlated, so a mean of n is worth n / 2.
    error = np.std(np.diff(shot[:edge:2])) / math.sqrt(edge // 10)
    if error > _MAX_LEVEL_ERROR * level:
        return math.nan
    return float(lit.frequency_hz[edge]) if edge < shot.size else math.inf

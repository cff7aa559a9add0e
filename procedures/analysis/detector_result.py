"""What is known of a detector, from its spectra or from a table, and what is not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.estimation import detector
from calibration.estimation.detector import Linearity, Spectrum, Spur
from calibration.estimation.intensity_fit import POWER_ERROR, IntensityFit, fit_intensity
from calibration.modem.frame import FramePlan
from instruments.detector import watts
from procedures.bench.model import Bench
from procedures.errors import InputError
from procedures.formats.detector_table import read_noise_table

_MAX_POWER_ERROR = 0.2
_MAX_INTENSITY_NOISE = 10.0  # the limit of the bench file's keys
_SURE = 3.0  # standard errors
# Chances of a fit's residuals: below the first they get a note, below the second no number.
_POOR_FIT, _NO_FIT = 1e-3, 1e-6
# Powers more than 1 dB over the bench's are left out, where compression would hide the noise.
_REACH = 1.26
_MIN_TABLE_ERROR = 1e-3


@dataclass(frozen=True)
class Point:
    lo_power_w: float
    noise: float
    deviation: float
    linear: bool


@dataclass(frozen=True)
class Reading:
    """One record's noise in V^2/Hz, before any fit."""

    channel: int
    lo_power_w: float
    noise: float


@dataclass(frozen=True)
class Band:
    frequency_hz: float
    clearance_db: float


@dataclass(frozen=True)
class Detector:
    """NaN and None stand for what was not measured; the result's notes say why."""

    channel: int | None
    dark_noise: float
    noise_per_w: float
    noise_per_w_stderr: float
    log_log_slope: float
    log_log_slope_stderr: float
    tolerance: float
    linear_min_w: float
    linear_max_w: float
    saturation_w: float
    # At the recommended LO power:
    clearance_db: float
    electronic_noise: float
    points: list[Point]
    bandwidth_hz: float = math.nan
    clearance: list[Band] | None = None
    spurs: list[Spur] | None = None


@dataclass(frozen=True)
class DetectorResult:
    origin: str  # "simulated", "instruments", "table" or "traces"
    noise_unit: str
    recommended_lo_power_w: float
    recommended_lo_power_dbm: float
    detectors: list[Detector]
    notes: list[str]
    band_hz: tuple[float, float] | None = None  # over which the noise is averaged
    range_v: float = math.nan
    # In units of the true shot noise, and never negative, as the bench file takes them.
    intensity_noise: float = math.nan
    intensity_noise_stderr: float = math.nan
    intensity_noise_lo_power_w: float = math.nan


def dbm(power_w: float) -> float:
    return round(10 * math.log10(power_w * 1e3), 9)


def _fit_notes(fit: Linearity) -> list[str]:
    notes, power_w = [], fit.lo_power_w
    if 3 * fit.scatter > fit.tolerance:
        notes.append(
            f"The points scatter by {fit.scatter:.0%}, so the linear range is uncertain; average "
            "longer or take closer steps."
        )
    if not fit.linear.any():
        return [
            *notes,
            f"No linear range: nowhere is the noise above the dark proportional to the LO power, "
            f"within {fit.tolerance:.1%}, over {detector.MIN_SPAN_DB:g} dB. Check that the LO "
            "reaches the detector and that the diodes are balanced, or go to lower powers.",
        ]
    if fit.linear[-1]:
        notes.append(f"Saturation was not reached up to {power_w[-1] * 1e3:.3g} mW.")
    elif fit.deviation[fit.lo_power_w > fit.linear_max_w][0] > 0:
        notes.append(
            f"Above {fit.linear_max_w * 1e3:.3g} mW the noise grows faster than shot noise, as "
            "the LO's intensity noise does; check the balance of the diodes."
        )
    if (strays := ~fit.linear & (power_w < fit.linear_max_w)).any():
        listed = ", ".join(f"{stray * 1e3:.3g}" for stray in power_w[strays])
        notes.append(f"Off the line and left out of the fit: {listed} mW.")
    return notes


def describe(fit: Linearity, power_w: float, channel: int | None) -> Detector:
    electronic = fit.dark_noise / (fit.noise_per_w * power_w) or math.nan
    columns = fit.lo_power_w, fit.noise, fit.deviation, fit.linear
    return Detector(
        channel,
        clearance_db=10 * math.log10(1 + 1 / electronic),
        electronic_noise=electronic,
        points=[Point(*row) for row in zip(*(c.tolist() for c in columns), strict=True)],
        **{key: value for key, value in vars(fit).items() if key in Detector.__annotations__},
    )


def from_table(
    path: Path, bench: Bench | None = None, power_error: float = POWER_ERROR
) -> DetectorResult:
    """Fit a user's table of LO power and noise. The bench gives only the LO's working power."""
    check_power_error(power_error)
    power_w, noise, unit = read_noise_table(path)
    fit = detector.fit_linearity(power_w, noise)
    notes = _fit_notes(fit)
    if power_w.all():
        notes.append(
            "No row has zero LO power, so the dark noise is extrapolated and the log-log slope "
            "is not measured."
        )
    if not fit.dark_noise:
        notes.append("The dark noise is zero, so the clearance is not measured.")
    notes.append("A table has no spectra: bandwidth and spurs are not measured.")
    best_w = fit.recommended_w
    found = describe(fit, best_w, None)
    result = DetectorResult("table", unit, best_w, dbm(best_w), [found], notes)
    if not noise.any():
        return _without_intensity(result, "the table holds no noise.")
    # A table states no errors, so its own scatter stands in for them.
    stderr = max(_MIN_TABLE_ERROR, np.nan_to_num(fit.scatter)) * noise.clip(noise[noise > 0].min())
    return _from_ladder(result, power_w, [(noise, stderr, power_error)], bench or Bench())


def band_noise(records: list[Spectrum], top_hz: float) -> tuple[np.ndarray, tuple[float, float]]:
    """Return each record's mean density up to `top_hz`, without spurs, and that band's edges."""
    hz = records[0].frequency_hz
    band = hz <= max(top_hz, hz[0])
    clean = band & ~np.any([record.lines for record in records], axis=0)
    noise = np.array([r.density[clean if clean.any() else band].mean() for r in records])
    return noise, (float(hz[0]), float(hz[band][-1]))


def from_spectra(
    origin: str,
    power_w: np.ndarray,
    spectra: dict[int, list[Spectrum]],
    top_hz: float,
    range_v: float,
) -> DetectorResult:
    """Describe each channel's detector from its spectra, one for each of `power_w`.

    The powers are zero, then rising, then the lowest again, which shows drift.
    """
    fits, drifts = {}, {}
    for channel, records in spectra.items():
        noise, band_hz = band_noise(records, top_hz)
        fits[channel] = detector.fit_linearity(power_w[:-1], noise[:-1])
        drifts[channel] = (noise[-1] - noise[1]) / (noise[1] - noise[0] or math.nan)
    # One LO feeds both detectors of a hybrid.
    best_w = float(np.min([fit.recommended_w for fit in fits.values()]))
    detectors, notes = [], []
    if any(fit.linear_min_w > best_w for fit in fits.values()):
        best_w = math.nan
        notes.append(
            "No LO power is recommended: the two detectors' linear ranges differ too much."
        )
    for channel, fit in fits.items():
        found, own = describe(fit, best_w, channel), _fit_notes(fit)
        if abs(drifts[channel]) > max(detector.TOLERANCES[0], 3 * math.sqrt(2) * fit.scatter):
            own.append(
                f"The shot noise at the lowest power changed by {drifts[channel]:+.1%} during the "
                "run, which can pass for nonlinearity; let the LO settle and repeat."
            )
        if math.isfinite(best_w):
            records = spectra[channel]
            found = _with_spectra(found, records[0], records[list(power_w).index(best_w)], own)
        detectors.append(found)
        notes += [f"Channel {channel}: {note}" if len(fits) > 1 else note for note in own]
    if math.isnan(best_w):
        notes.append(
            "Without a recommended power, clearance, bandwidth and spurs are not measured."
        )
    return DetectorResult(origin, "V^2/Hz", best_w, dbm(best_w), detectors, notes, band_hz, range_v)


def _with_spectra(found: Detector, dark: Spectrum, lit: Spectrum, notes: list[str]) -> Detector:
    bandwidth_hz = detector.bandwidth(dark, lit)
    if math.isinf(bandwidth_hz):
        notes.append(
            f"The bandwidth is beyond {lit.frequency_hz[-1] / 1e6:.0f} MHz, the most that this "
            "sample rate shows; raise scope.sample_rate_hz to measure it."
        )
    elif math.isnan(bandwidth_hz):
        notes.append(
            "The bandwidth is not resolved: the shot noise is too faint, or so narrow that "
            "scope.sample_rate_hz must be lowered."
        )
    return replace(
        found,
        bandwidth_hz=bandwidth_hz if math.isfinite(bandwidth_hz) else math.nan,
        clearance=[
            Band(*map(float, row)) for row in zip(*detector.clearance(dark, lit), strict=True)
        ],
        spurs=detector.find_spurs(dark, lit),
    )


def subchannel_band_hz(bench: Bench, plan: FramePlan) -> tuple[float, float]:
    """Return the edges of the band that the sub-channels occupy at the scope."""
    low_hz, high_hz = (bench.lo_offset_hz + plan.frequencies_hz[[0, -1]]).tolist()
    return low_hz - plan.spacing_hz / 2, high_hz + plan.spacing_hz / 2


def check_power_error(power_error: float) -> None:
    if not 0 <= power_error <= _MAX_POWER_ERROR:
        raise InputError(
            f"--lo-power-error {power_error:g} is not between 0 and {_MAX_POWER_ERROR:g}; it is "
            "relative, so write 0.01 or 1% for one percent."
        )


def unusable(fit: IntensityFit) -> str:
    """Return why a fit gives no intensity noise, with the cure; nothing if it gives one."""
    if fit.chance < _NO_FIT:
        return (
            "the noise does not follow dark + a P + b P^2, so the detector compresses or a power "
            "is wrong. Check the powers and --lo-power-error, or leave out the highest."
        )
    if not (fit.ratio <= _MAX_INTENSITY_NOISE and fit.ratio_stderr <= _MAX_INTENSITY_NOISE):
        return (
            "no part of the noise grows clearly in proportion to the LO's power. Check the powers "
            "and the balance of the diodes, block the signal, or take powers further apart."
        )
    return ""


def _without_intensity(result: DetectorResult, cause: str) -> DetectorResult:
    return replace(result, notes=[*result.notes, f"The intensity noise is not measured: {cause}"])


def with_intensity(
    result: DetectorResult, fits: Sequence[IntensityFit], lo_power_w: float
) -> DetectorResult:
    """Add the mean intensity noise of the detectors' fits, as a bench file takes it."""
    if cause := next(filter(None, map(unusable, fits)), ""):
        return _without_intensity(result, cause)
    notes, ratios = list(result.notes), [fit.ratio for fit in fits]
    # The detectors share the powers' error, so it does not average out.
    ratio, stderr = float(np.mean(ratios)), float(np.mean([fit.ratio_stderr for fit in fits]))
    if min(fit.chance for fit in fits) < _POOR_FIT:
        notes.append(
            "The noise strays from dark + a P + b P^2, which widens the intensity noise's error; "
            "check the powers, and that the detector does not compress at the highest."
        )
    if (lowest := min(fits, key=lambda fit: fit.ratio)).ratio < -_SURE * lowest.ratio_stderr:
        notes.append(
            f"The intensity noise comes out as {lowest.ratio:.3f} ± {lowest.ratio_stderr:.3f}, "
            "which no laser gives. The cause is compression in the detector or a wrong power, and "
            "either can hide real intensity noise; check the powers, or repeat at lower ones."
        )
    if (spread := float(np.std(ratios))) > stderr:
        notes.append(
            f"The detectors' intensity noises differ, {ratios[0]:.3f} and {ratios[1]:.3f}; the "
            "result is their mean, and its error covers both."
        )
    return replace(
        result,
        notes=notes,
        intensity_noise=max(ratio, 0.0),
        intensity_noise_stderr=math.hypot(stderr, spread, min(ratio, 0.0)),
        intensity_noise_lo_power_w=lo_power_w,
    )


def _from_ladder(
    result: DetectorResult,
    power_w: np.ndarray,
    readings: Sequence[tuple[np.ndarray, np.ndarray, float]],
    bench: Bench,
) -> DetectorResult:
    """Add the intensity noise at the bench's LO power, from the rungs that bear on it.

    Each detector's reading is its noise and that noise's error at `power_w`, and the powers' error.
    """
    at_w, rungs_w = watts(bench.lo_laser.power_dbm), np.unique(power_w[power_w > 0])
    ends_w = [d.linear_max_w for d in result.detectors if math.isfinite(d.saturation_w)]
    if at_w > (end_w := min(ends_w, default=math.inf)) * (1 + 1e-6):
        return _without_intensity(
            result,
            f"the bench's LO of {at_w * 1e3:.3g} mW lies above the linear range, which ends at "
            f"{end_w * 1e3:.3g} mW. Lower lo_laser.power_dbm, with --set or in the bench file.",
        )
    wide_w = rungs_w[rungs_w >= rungs_w[0] * 10 ** (detector.MIN_SPAN_DB / 10)]
    fewest_w = rungs_w[detector.MIN_POWERS - 1]
    used = power_w <= min(max(_REACH * at_w, wide_w.min(initial=rungs_w[-1]), fewest_w), end_w)
    fits = [
        fit_intensity(power_w[used], noise[used], stderr[used], at_w, power_error)
        for noise, stderr, power_error in readings
    ]
    result = with_intensity(result, fits, at_w)
    if math.isfinite(result.intensity_noise) and at_w > _REACH * rungs_w[-1]:
        result.notes.append(
            f"The intensity noise is extrapolated from {rungs_w[-1] * 1e3:.3g} mW to the bench's "
            f"LO of {at_w * 1e3:.3g} mW; check lo_laser.power_dbm, or measure up to it."
        )
    return result


def with_ladder_intensity(
    result: DetectorResult,
    power_w: np.ndarray,
    spectra: dict[int, list[Spectrum]],
    bench: Bench,
    plan: FramePlan,
    power_error: float = POWER_ERROR,
) -> DetectorResult:
    """Add the intensity noise in the sub-channels' band to the result of `from_spectra`."""
    readings = []
    for records in spectra.values():
        bins = detector.clean_band(records, subchannel_band_hz(bench, plan))
        if bins is None:
            return _without_intensity(
                result,
                "too little of the sub-channels' band is resolved and free of spurs. Lower "
                "scope.sample_rate_hz, or remove the pickup.",
            )
        noise, stderr = np.transpose([detector.band_noise(record, bins) for record in records])
        # A drift while the LO is stepped up tilts the powers.
        drift = (noise[-1] - noise[1]) / max(noise[1] - noise[0], stderr[1])
        readings.append((noise[:-1], stderr[:-1], math.hypot(power_error, drift)))
    return _from_ladder(result, power_w[:-1], readings, bench)

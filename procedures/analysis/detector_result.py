"""What is known of a detector, from its spectra or from a table, and what is not."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.estimation import detector
from calibration.estimation.detector import Linearity, Spectrum, Spur
from procedures.formats.detector_table import read_noise_table


@dataclass(frozen=True)
class Point:
    lo_power_w: float
    noise: float
    deviation: float
    linear: bool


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
    origin: str  # "simulated", "instruments" or "table"
    noise_unit: str
    recommended_lo_power_w: float
    recommended_lo_power_dbm: float
    detectors: list[Detector]
    notes: list[str]
    band_hz: tuple[float, float] | None = None  # over which the noise is averaged
    range_v: float = math.nan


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


def _describe(fit: Linearity, power_w: float, channel: int | None) -> Detector:
    electronic = fit.dark_noise / (fit.noise_per_w * power_w) or math.nan
    columns = fit.lo_power_w, fit.noise, fit.deviation, fit.linear
    return Detector(
        channel,
        clearance_db=10 * math.log10(1 + 1 / electronic),
        electronic_noise=electronic,
        points=[Point(*row) for row in zip(*(c.tolist() for c in columns), strict=True)],
        **{key: value for key, value in vars(fit).items() if key in Detector.__annotations__},
    )


def from_table(path: Path) -> DetectorResult:
    """Fit a user's table of LO power and noise."""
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
    return DetectorResult("table", unit, best_w, dbm(best_w), [_describe(fit, best_w, None)], notes)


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
        hz = records[0].frequency_hz
        band = hz <= max(top_hz, hz[0])
        clean = band & ~np.any([record.lines for record in records], axis=0)
        noise = np.array([r.density[clean if clean.any() else band].mean() for r in records])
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
        found, own = _describe(fit, best_w, channel), _fit_notes(fit)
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
    band_hz = float(hz[0]), float(hz[band][-1])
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

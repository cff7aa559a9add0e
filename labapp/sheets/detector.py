"""The detector's noise against LO power, and its clearance against frequency."""

import math

import numpy as np

from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, PINK, RED, Chart, Series, vertical
from labapp.optics_wording import detector_rows, figure, intensity_settings, lo_advice
from labapp.sheets.common import completed
from labapp.sheets.model import Figure, Rows, Sheet
from labapp.wording import NOT_MEASURED, with_error
from procedures.analysis.detector_result import Detector, DetectorResult, Reading
from procedures.formats.result_files import StoredResult
from procedures.formats.typed_values import typed

_POWER = "LO power (mW)"
_COLOURS = (BLUE, ORANGE), (GREEN, PINK)  # of each detector's points and its fit


def _named(name: str, channel: int | None, count: int) -> str:
    return f"{name}, channel {channel}" if count > 1 else name


def _scale(noise: list[float], unit: str) -> tuple[float, str]:
    """Densities of 1e-13 V^2/Hz would make an axis hard to read."""
    if unit == "V^2/Hz":
        return 1e12, "Noise (µV²/Hz)"
    power = math.floor(math.log10(max((n for n in noise if n > 0), default=1)))
    return 10.0**-power, f"Noise (1e{power} {unit})" if power else f"Noise ({unit})"


def _readings_chart(readings: list[Reading]) -> Chart:
    if not readings:
        return Chart("No record yet")
    channels, series = list(dict.fromkeys(each.channel for each in readings)), []
    scale, label = _scale([], "V^2/Hz")
    for channel, (colour, _) in zip(channels, _COLOURS, strict=False):
        x, y = np.array([(r.lo_power_w, r.noise) for r in readings if r.channel == channel]).T
        name = _named("measured", channel, len(channels))
        series.append(Series(name, x * 1e3, y * scale, colour, "points"))
    return Chart("Noise against LO power, not fitted", _POWER, label, tuple(series))


def _charts(result: DetectorResult) -> dict[str, Chart]:
    noise: list[Series] = []
    deviation: list[Series] = []
    clearance: list[Series] = []
    count, best_mw = len(result.detectors), result.recommended_lo_power_w * 1e3
    values = [point.noise for found in result.detectors for point in found.points]
    scale, label = _scale(values, result.noise_unit)
    for found, (colour, other) in zip(result.detectors, _COLOURS, strict=False):
        x, y, off, linear = np.array([list(vars(point).values()) for point in found.points]).T
        used, x, y = linear > 0, x * 1e3, y * scale
        fit, inside, outside, dark, plain = (
            _named(name, found.channel, count)
            for name in ("fit", "linear", "off the line", "dark", "clearance")
        )
        for series, up in ((noise, y), (deviation, 100 * off)):
            if used.any():
                series.append(Series(inside, x[used], up[used], colour, "points"))
            if np.isfinite(up[~used]).any():
                series.append(
                    Series(outside, x[~used], up[~used], RED if count == 1 else colour, "crosses")
                )
        noise.append(
            Series(dark, np.zeros(1), np.array([found.dark_noise * scale]), GREY, "points")
        )
        if math.isfinite(found.noise_per_w):
            ends = np.array([0, x.max()])
            line = (found.dark_noise + found.noise_per_w * ends / 1e3) * scale
            noise.append(Series(fit, ends, line, other))
            edges = 100 * found.tolerance * np.array([1, 1, math.nan, -1, -1])
            name = _named("tolerance", found.channel, count)
            deviation.append(Series(name, x[[0, -1, 0, 0, -1]], edges, other, "guide"))
        if found.clearance:
            hz, db = np.array([(b.frequency_hz, b.clearance_db) for b in found.clearance]).T
            clearance.append(Series(plain, hz / 1e6, db, colour))
    if math.isfinite(best_mw):
        noise.append(vertical("recommended", best_mw, 0, max(values) * scale))
    title = f"Clearance with an LO of {best_mw:.3g} mW" if clearance else "Clearance: not measured"
    off_title = "Shot noise off the fitted line" if deviation else "No line could be fitted"
    return {
        "Noise": Chart("Noise against LO power", _POWER, label, tuple(noise)),
        "Clearance": Chart(title, "Frequency (MHz)", "Noise over dark (dB)", tuple(clearance)),
        "Linearity": Chart(off_title, _POWER, "Deviation (%)", tuple(deviation)),
    }


def _figures(result: DetectorResult) -> list[Figure]:
    """Of two detectors the worse one counts."""
    detectors, power_dbm = result.detectors, result.recommended_lo_power_dbm
    which = "the worse detector" * (len(detectors) > 1)
    low_mw = 1e3 * np.max([found.linear_min_w for found in detectors])
    high_mw = 1e3 * np.min([found.linear_max_w for found in detectors])
    clearance_db = np.min([found.clearance_db for found in detectors])
    electronic = np.max([found.electronic_noise for found in detectors])
    has_power = math.isfinite(power_dbm)
    return [
        Figure("Recommended LO", f"{power_dbm:.2f} dBm" if has_power else "none", has_power),
        Figure("Linear range", f"{low_mw:.3g}-{high_mw:.3g} mW" if low_mw <= high_mw else "none"),
        Figure("Clearance", figure(clearance_db, "{:.1f} dB"), None, which),
        Figure("Electronic noise", figure(electronic, "{:.3g} SNU"), None, which),
        Figure(
            "Intensity noise", with_error(result.intensity_noise, result.intensity_noise_stderr)
        ),
    ]


def _points(found: Detector, unit: str) -> Rows:
    return [("LO (mW)", f"Noise ({unit})", "Off the line", "Linear")] + [
        (
            f"{point.lo_power_w * 1e3:.4g}",
            f"{point.noise:.4g}",
            figure(point.deviation, "{:+.1%}"),
            "yes" if point.linear else "no",
        )
        for point in found.points
    ]


def _spurs(result: DetectorResult) -> Rows:
    return [("Channel", "MHz", "mV rms", "Over the noise (dB)", "In the dark")] + [
        (
            str(found.channel),
            f"{spur.frequency_hz / 1e6:.1f}",
            f"{spur.rms_v * 1e3:.2g}",
            f"{spur.height_db:.1f}",
            "yes" if spur.in_dark else "no",
        )
        for found in result.detectors
        for spur in found.spurs or ()
    ]


def _traces_sheet(result: DetectorResult) -> Sheet:
    """Saved traces have too few powers to judge a linear range."""
    readings = [
        Reading(found.channel or number, power_w, noise)
        for number, found in enumerate(result.detectors, 1)
        for power_w, noise in [
            (0.0, found.dark_noise),
            *((p.lo_power_w, p.noise) for p in found.points),
        ]
    ]
    noise = with_error(result.intensity_noise, result.intensity_noise_stderr)
    return Sheet(
        "Detector",
        figures=[Figure("Intensity noise", noise)],
        rows=lo_advice(result),
        charts={"Noise": _readings_chart(readings)},
        tables={"Spurs": spurs} if len(spurs := _spurs(result)) > 1 else {},
    )


def detector_sheet(stored: StoredResult) -> Sheet:
    if "detectors" not in stored.result:
        readings = typed(list[Reading], stored.result.get("readings", []))
        waiting = Chart("The clearance follows once every power is measured")
        sheet = Sheet(
            "Detector",
            figures=[Figure("Recommended LO", NOT_MEASURED)],
            charts={"Noise": _readings_chart(readings), "Clearance": waiting},
        )
        return completed(sheet, stored)
    result: DetectorResult = typed(DetectorResult, stored.result)
    if result.origin == "traces":
        return completed(_traces_sheet(result), stored)
    count, unit = len(result.detectors), result.noise_unit
    rows = [
        (_named(name, found.channel, count), text.replace(" in --json", " in the table"))
        for found in result.detectors
        for name, text in detector_rows(found, unit)
    ]
    rows += lo_advice(result)
    if lines := intensity_settings(result):
        rows.append(("For the bench file", "\n".join(lines)))
    tables = {_named("Points", d.channel, count): _points(d, unit) for d in result.detectors}
    if len(spurs := _spurs(result)) > 1:
        tables["Spurs"] = spurs
    has_power = math.isfinite(result.recommended_lo_power_w)
    sheet = Sheet(
        "Detector",
        figures=_figures(result),
        rows=rows,
        warnings=[] if has_power else ["No LO power can be recommended; the notes say why."],
        charts=_charts(result),
        tables=tables,
    )
    return completed(sheet, stored)

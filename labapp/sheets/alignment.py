"""An alignment's figures, strip charts and checklist."""

import math
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, Chart, Series, vertical
from labapp.sheets.common import completed
from labapp.sheets.model import Figure, Sheet
from labapp.wording import NOT_MEASURED
from procedures.acquisition.aligner import Spectra
from procedures.alignment import FIGURES, AlignmentView
from procedures.analysis.checklist import Check, Reading, verdict
from procedures.formats.result_files import StoredResult

MARKS = {True: "ok", False: "MEND", None: "waits"}
_BARS = "▁▂▃▄▅▆▇█"
_STRIP = 30


class _Shown(NamedTuple):
    name: str
    check: str  # which judges it
    unit: str
    form: str
    scale: float = 1.0


_SHOWN = {
    "transmittance": _Shown("Transmittance", "Channel", "", "#.3g"),
    "tone_power_dbm": _Shown("Tone power", "Channel", "dBm", ".1f"),
    "beat_error_hz": _Shown("Beat error", "Beat", "MHz", "+z.1f", 1e-6),
    "carrier_suppression_db": _Shown("Carrier", "Bias", "dB down", ".0f"),
    "image_suppression_db": _Shown("Image", "Bias", "dB down", ".0f"),
    "clearance_db": _Shown("Clearance", "LO", "dB", "z.1f"),
    "headroom_db": _Shown("Headroom", "Scope", "dB", "z.1f"),
}


def _text(key: str, value: Any) -> str:
    shown = _SHOWN[key]
    if not math.isfinite(value):
        return NOT_MEASURED
    return f"{value * shown.scale:{shown.form}} {shown.unit}".rstrip()


def _best(view: AlignmentView, key: str) -> str:
    return f"best {_text(key, view.best[key])}" if key in view.best else ""


def _strip(view: AlignmentView, key: str, times_s: np.ndarray) -> Chart:
    shown = _SHOWN[key]
    values = np.array([getattr(each, key) for each in view.readings]) * shown.scale
    if not np.isfinite(values).any():
        return Chart(f"{shown.name}: {NOT_MEASURED}")
    best = np.full(2, view.best.get(key, math.nan) * shown.scale)
    series = Series("", times_s, values), Series("best", times_s[[0, -1]], best, GREEN, "guide")
    return Chart(shown.name, "Time (s)", shown.unit or "T", series)


def _spectrum(spectra: Spectra) -> Chart:
    (x, lit), (_, dark) = (
        (np.asarray(hz) / 1e6, 10 * np.log10(np.maximum(density, 1e-30)))
        for hz, density in (spectra.lit, spectra.dark)
    )
    found = np.array(spectra.found_hz) / 1e6
    peaks = np.array([lit[np.abs(x - mhz) < 2 * (x[1] - x[0])].max() for mhz in found])
    expected = (
        vertical("expected" * (not place), hz / 1e6, dark.min(), lit.max(), GREEN)
        for place, hz in enumerate(spectra.expected_hz)
    )
    series = (
        Series("dark", x, dark, GREY),
        *expected,
        Series("", x, lit, BLUE),
        Series("found", found, peaks, ORANGE, "points"),
    )
    return Chart("Spectrum", "Frequency on the scope (MHz)", "dB V²/Hz", series)


def alignment_sheet(view: AlignmentView) -> Sheet:
    """Its figures are those of the last reading, and its rows the medians of the last second."""
    now = view.readings[-1] if view.readings else Reading(0.0)
    judged = {check.name: check.ok for check in view.checks}
    figures = [
        Figure(shown.name, _text(key, getattr(now, key)), judged.get(shown.check), _best(view, key))
        for key, shown in _SHOWN.items()
    ]
    if not view.readings or view.spectra is None:
        return Sheet("Alignment", figures=figures)
    summary, times_s = view.summary(), np.array([each.time_s for each in view.readings])
    charts = {"Spectrum": _spectrum(view.spectra)}
    charts |= {shown.name: _strip(view, key, times_s) for key, shown in _SHOWN.items()}
    rows = [(shown.name, _text(key, summary[key])) for key, shown in _SHOWN.items()]
    rows += _check_rows(view.checks)
    return Sheet("Alignment", view.measured, figures, rows, charts=charts)


def _check_rows(checks: tuple[Check, ...]) -> list[tuple[str, str]]:
    rows = [(f"{MARKS[check.ok]:<5} {check.name}", check.message) for check in checks]
    return [*rows, ("Next", verdict(checks)[1])]


def status_line(view: AlignmentView) -> str:
    now = view.readings[-1]
    each = (
        f"{shown.name.lower()} {_text(key, getattr(now, key))}" for key, shown in _SHOWN.items()
    )
    return f"{', '.join(each)}. {verdict(view.checks)[1]}"


def strip_rows(view: AlignmentView) -> list[tuple[str, str]]:
    """Return each figure with a strip chart of characters, and the checklist."""
    rows = []
    for key, shown in _SHOWN.items():
        values = np.array([getattr(each, key) for each in view.readings[::-4][:_STRIP][::-1]])
        known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        levels = (values - known.min()) / (np.ptp(known) or 1) * (len(_BARS) - 1)
        strip = "".join(_BARS[round(level)] if level >= 0 else " " for level in levels)
        rows.append((shown.name, f"{_text(key, values[-1]):<14}{strip:<32}{_best(view, key)}"))
    return rows + _check_rows(view.checks)[:-1]


def stored_alignment(stored: StoredResult) -> Sheet:
    """Return the sheet of a saved alignment, in which null stands for NaN."""
    result = stored.result
    readings = tuple(
        Reading(
            *(math.nan if row[key] is None else float(row[key]) for key in ("time_s", *FIGURES))
        )
        for row in result["readings"]
    )
    curves = (tuple(np.array(result["spectra"][name], float)) for name in ("lit", "dark"))
    places = (tuple(map(float, result["spectra"][name])) for name in ("expected_hz", "found_hz"))
    view = AlignmentView(
        readings,
        TypeAdapter(dict[str, float]).validate_python(result["best"]),
        TypeAdapter(tuple[Check, ...]).validate_python(result["checks"]),
        Spectra(*curves, *places),
    )
    return completed(alignment_sheet(view), stored)

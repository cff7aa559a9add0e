"""The modulator's three scans, and what it lets through at the bias that was found."""

import math

import numpy as np

from calibration.estimation.bias import Fringe
from labapp.charts.model import BLUE, ORANGE, RED, Chart, Series, vertical
from labapp.optics_wording import bias_rows, bias_settings, figure
from labapp.sheets.common import completed
from labapp.sheets.model import Figure, Sheet
from labapp.wording import NOT_MEASURED
from procedures.acquisition.bias_keeper import Bias
from procedures.acquisition.bias_points import Scan
from procedures.formats.result_files import StoredResult
from procedures.formats.typed_values import typed

_ELECTRODES = {"I": "I scan", "Q": "Q scan", "phase": "Phase scan"}
_CURVE_POINTS = 200


def _fitted(scan: Scan, fringe: Fringe, volts: np.ndarray) -> np.ndarray:
    """Return B + A sin^2 u + C sin u, as `fit_fringe` found it. The phase electrode has no C."""

    def terms(at_v: np.ndarray) -> np.ndarray:
        field = np.sin(np.pi / 2 * (at_v - fringe.minimum_v) / fringe.v_pi)
        return np.column_stack([field**2, field**0, field][: 2 + (scan.electrode != "phase")])

    return terms(volts) @ np.linalg.lstsq(terms(np.array(scan.volts)), scan.powers_w)[0]


def _scan_chart(scan: Scan, bias_v: float) -> Chart:
    volts, nanowatts = np.array(scan.volts), 1e9 * np.array(scan.powers_w)
    if volts.size != nanowatts.size:
        raise ValueError("a scan's lengths differ")
    series, title = [Series("measured", volts, nanowatts, BLUE, "points")], ""
    if scan.fringe:
        fine = np.linspace(volts.min(), volts.max(), _CURVE_POINTS)
        series.append(Series("fit", fine, 1e9 * _fitted(scan, scan.fringe, fine), ORANGE))
        title = f", V_pi {scan.fringe.v_pi:.2f} V"
    if math.isfinite(bias_v):
        series.append(vertical("bias", bias_v, nanowatts.min(), nanowatts.max()))
    title = f"Scan of the {scan.electrode} bias{title}"
    return Chart(title, "Bias (V)", "Power at the meter (nW)", tuple(series))


def _leak_chart(bias: Bias) -> Chart:
    found, dither = bias.suppression, bias.dither
    x, bounds = np.arange(2.0), np.array([found.carrier_suppression_db, found.image_suppression_db])
    series = [Series("at least", x, bounds, BLUE, "points")]
    if dither and (seen := (powers := np.array([dither.carrier, dither.image])) > 0).any():
        down_db = -10 * np.log10(powers[seen])
        series.append(Series("the controller's dither alone", x[seen], down_db, RED, "crosses"))
    return Chart(
        "Suppression", "", "Below the signal (dB)", tuple(series), ticks=("carrier", "image")
    )


def _figures(bias: Bias | None) -> list[Figure]:
    if bias is None:
        return [Figure(f"{name} suppression", NOT_MEASURED) for name in ("Carrier", "Image")]
    found, is_confirmed = bias.suppression, bias.sideband_confirmed
    return [
        Figure("Carrier suppression", figure(found.carrier_suppression_db, "{:.1f} dB or more")),
        Figure(
            "Image suppression",
            figure(found.image_suppression_db, "{:.1f} dB or more"),
            detail="without RF skew",
        ),
        Figure("Sideband", "confirmed" if is_confirmed else "unconfirmed", is_confirmed or None),
        *(
            Figure(f"{name[0].upper()}{name[1:]} bias", f"{volts:.3f} V")
            for name, volts in zip(_ELECTRODES, bias.bias_v or (), strict=False)
        ),
    ]


def bias_sheet(stored: StoredResult) -> Sheet:
    bias: Bias | None = typed(Bias, stored.result) if "suppression" in stored.result else None
    scans = {scan.electrode: scan for scan in typed(list[Scan], stored.result.get("scans", []))}
    is_searched = stored.bench_tables.get("modulator", {}).get("bias_control") != "manual"
    charts, found_v = {}, (bias and bias.bias_v) or (math.nan,) * 3
    if scans or is_searched:
        for (electrode, name), bias_v in zip(_ELECTRODES.items(), found_v, strict=True):
            waiting = Chart(f"The {electrode} bias has not been scanned")
            charts[name] = _scan_chart(scans[electrode], bias_v) if electrode in scans else waiting
    else:
        charts["Suppression"] = _leak_chart(bias) if bias else Chart("Suppression: not measured")
    rows = (
        [*bias_rows(bias), *((f"modulator.{k}", v) for k, v in bias_settings(bias))] if bias else []
    )
    warnings = []
    if bias and not bias.sideband_confirmed:
        warnings.append(
            "The sideband is not confirmed: that takes an offset LO and light at the detector."
        )
    sheet = Sheet("Modulator bias", None, _figures(bias), rows, warnings, charts)
    return completed(sheet, stored)

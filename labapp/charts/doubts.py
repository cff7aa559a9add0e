"""Plots of what limits a run: its error budget, and the polarisation's adjustments."""

import numpy as np

from labapp.charts.model import BLUE, ORANGE, Chart, Series
from labapp.wording import budget_terms
from procedures.analysis.history import View

_SHORT = {
    "statistics": "statistics",
    "power_meter": "meter",
    "transmitter_response": "response",
    "detector_efficiency": "efficiency",
    "shot_noise_scatter": "LO scatter",
    "shot_noise_error": "shot noise",
    "intensity_noise": "LO noise",
    "link_change": "change",
}
_MOST_TERMS, _MOST_TICKS = 6, 10
_BAR_SHIFT = 0.1


def error_budget(view: View) -> Chart:
    """Variances add, so each cause is shown as its share of the variance."""
    if view.result is None or view.result.error_budget is None:
        return Chart("The error budget needs a data frame")
    terms = budget_terms(view.result)
    variances = np.array([(term.transmittance, term.excess_noise) for term in terms]).T ** 2
    known = np.nansum(variances, axis=1, keepdims=True)
    shares = 100 * variances / np.where(known > 0, known, np.nan)
    order = np.argsort(-np.nan_to_num(shares).max(axis=0), kind="stable")[:_MOST_TERMS]
    x, series = np.arange(order.size), []
    for name, share, colour, side in zip(("T", "xi"), shares, (BLUE, ORANGE), (-1, 1), strict=True):
        if np.isfinite(y := share[order]).any():
            series.append(Series(name, x + side * _BAR_SHIFT, y, colour, "points", 0 * y, y))
    ticks = tuple(_SHORT.get(terms[n].name, terms[n].name) for n in order)
    title = "Error budget: the largest causes"
    return Chart(title, "", "Share of the variance (%)", tuple(series), ticks=ticks)


def polarisation(view: View) -> Chart:
    if not view.adjustments:
        return Chart("The polarisation has not been adjusted")
    y = np.array([each.gain_db for each in view.adjustments], float)
    x, ticks = np.arange(float(y.size)), tuple(str(each.record) for each in view.adjustments)
    seen = np.isfinite(y)
    series = [Series("", x[seen], y[seen], BLUE, "points", 0 * y[seen], y[seen])] * bool(seen.any())
    if not seen.all():
        zeros = np.zeros(x.size)[~seen]
        series.append(Series("no tone before or after", x[~seen], zeros, ORANGE, "crosses"))
    title = "Light won by each adjustment of the polarisation"
    label, ticks = ("Before record", ticks) if y.size <= _MOST_TICKS else ("Adjustment", ())
    return Chart(title, label, "Rise of the tone (dB)", tuple(series), ticks=ticks)

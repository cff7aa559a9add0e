"""Plots of a whole run: its history, its users and its codewords."""

import numpy as np

from calibration.theory.tally import STATISTIC_EDGES
from labapp.charts.model import BLUE, GREEN, ORANGE, RED, Chart, Series, measured, vertical
from labapp.charts.rates import rate_series
from procedures.analysis.history import FrameRow, View

_NO_CODEWORDS = Chart("No codewords: set detection.mode to collective")
_MOST_BARS = 60


def _history(
    view: View, title: str, label: str, name: str, scale: float = 1.0, pilots: bool = True
) -> Chart:
    columns = dict(zip(FrameRow._fields, map(np.array, zip(*view.rows, strict=True)), strict=False))
    if not columns or not np.isfinite(y := columns[name] * scale).any():
        return Chart(f"{title}: not measured yet")
    x, x_label = columns["time_s"], "Time (s)"
    if not x.any():  # imported traces have no times
        x, x_label = columns["record"], "Record"
    stderr = columns.get(f"{name}_stderr", np.zeros(y.size))
    is_pilot, series = columns["kind"] == "pilot", []
    for kind, chosen, colour in (("data", ~is_pilot, BLUE), ("pilots", is_pilot & pilots, ORANGE)):
        if (chosen := chosen & np.isfinite(y)).any():
            dense = chosen.sum() > _MOST_BARS and kind == "data"
            values = x[chosen], y[chosen], stderr[chosen]
            series.append(measured(kind, *values, colour, "line" if dense else "points"))
    if (rejected := columns["rejection"] != "").any():
        level = np.full(rejected.sum(), np.nanmin(y))
        series.append(Series("rejected", x[rejected], level, RED, "crosses"))
    return Chart(title + ": not measured yet" * (not series), x_label, label, tuple(series))


def transmittance(view: View) -> Chart:
    return _history(view, "Transmittance of each frame", "T", "transmittance")


def excess_noise(view: View) -> Chart:
    return _history(
        view, "Excess noise of each frame", "Excess noise (SNU)", "excess_noise", pilots=False
    )


def key_rate(view: View) -> Chart:
    names = "key_rate_bps_so_far", "key_rate_bps_stderr_so_far", "key_rate_low_bps_so_far"
    rows = [row for row in view.rows if row.kind != "pilot"]
    time_s, record, *rates = (
        np.array([getattr(row, name) for row in rows], float)
        for name in ("time_s", "record", *names)
    )
    x, x_label = (time_s, "Time (s)") if time_s.any() else (record, "Record")
    name = "projection only" if view.result and view.result.no_finite_key_reason else "asymptotic"
    if not (series := rate_series(name, x, *(values / 1e6 for values in rates))):
        return Chart("Key rate so far: not measured yet")
    if (lost := np.array([bool(row.rejection) for row in rows])).any():
        series.append(Series("rejected", x[lost], np.zeros(lost.sum()), ORANGE, "crosses"))
    return Chart("Key rate so far", x_label, "Key rate (Mbit/s)", tuple(series))


def beat(view: View) -> Chart:
    return _history(view, "Beat frequency", "Beat (MHz)", "beat_hz", 1e-6)


def statistic(view: View) -> Chart:
    if view.statistic is None:
        return _NO_CODEWORDS
    centres = (STATISTIC_EDGES[1:] + STATISTIC_EDGES[:-1]) / 2
    series = (
        Series("codeword 0 sent", centres, view.statistic[0], BLUE),
        Series("codeword 1 sent", centres, view.statistic[1], ORANGE),
        vertical("threshold", 0.0, 0.0, float(view.statistic.max())),
    )
    title = "Two-codeword statistic of the first user"
    return Chart(title, "Statistic (noise deviations)", "Codewords", series)


def codeword_errors(view: View) -> Chart:
    users = view.result.users if view.result else ()
    words = {user.name: user.collective_detection for user in users if user.collective_detection}
    if not words:
        return _NO_CODEWORDS

    def column(name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in words.values()])

    x, interval = np.arange(len(words)), (column("error_rate_low"), column("error_rate_high"))
    predicted = column("predicted_error_rate"), 1.96 * column("predicted_error_rate_stderr")
    series = (
        Series("measured", x - 0.05, column("error_rate"), BLUE, "points", *interval),
        measured("predicted", x + 0.05, *predicted, GREEN, "points"),
    )
    title = "Codeword errors, with 95% intervals"
    return Chart(title, "User", "Errors per codeword", series, ticks=tuple(words))

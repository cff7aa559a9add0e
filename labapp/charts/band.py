"""Plots across the sub-channels. Bands are one standard error wide on each side."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from labapp.charts.model import BLUE, GREEN, ORANGE, RED, Chart, Image, Series, measured, vertical
from labapp.wording import NOT_RESOLVED
from procedures.analysis.history import View
from procedures.analysis.result import Result

FREQUENCY = "Sub-channel frequency (MHz)"
_KEY_RATE = "Key rate (kbit/s)"
_WAITING = Chart("No frame has locked yet")


def _across(
    view: View,
    title: str,
    label: str,
    read: Callable[[Result], tuple[np.ndarray, np.ndarray | None]],
    *more: Series,
) -> Chart:
    if view.result is None or view.result.lock is None:
        return _WAITING
    series = []
    for result, colour in ((view.other, ORANGE), (view.result, BLUE)):
        if result is not None:
            name = Path(result.capture or "").name if view.other else "in use"
            x, (y, stderr) = result.column("frequency_hz") / 1e6, read(result)
            own = (
                Series(name, x, y, colour)
                if stderr is None
                else measured(name, x, y, stderr, colour)
            )
            series.append(own)
    if not np.isfinite(y).any():
        return Chart(f"{title}: not measured")
    dropped = ~view.result.column("selected") & view.result.measured
    if dropped.any():
        series.append(Series("dropped", x[dropped], np.nan_to_num(y[dropped]), RED, "crosses"))
    picked = vertical("", x[min(view.subchannel, x.size - 1)], np.nanmin(y), np.nanmax(y))
    return Chart(title, FREQUENCY, label, (*series, *more, picked))


def _columns(name: str) -> Callable[[Result], tuple[np.ndarray, np.ndarray]]:
    return lambda result: (result.column(name), result.column(f"{name}_stderr"))


def transmittance(view: View) -> Chart:
    return _across(view, "Transmittance of each sub-channel", "T", _columns("transmittance"))


def gain(view: View) -> Chart:
    return _across(view, "Amplitude gain, from the pilots", "Gain (√T)", _columns("gain"))


def phase(view: View) -> Chart:
    def read(result: Result) -> tuple[np.ndarray, np.ndarray]:
        unwrapped = np.unwrap(result.column("phase_rad"))
        # A frame's common phase means nothing.
        return unwrapped - unwrapped.mean(), result.column("phase_rad_stderr")

    return _across(view, "Phase of the gain, about its mean", "Phase (rad)", read)


def response(view: View) -> Chart:
    title = "Transmitter's response, from the power meter"
    return _across(view, title, "Power over that asked for", _columns("transmitter_response"))


def excess_noise(view: View) -> Chart:
    title = "Excess noise at the channel input"
    return _across(view, title, "Excess noise (SNU)", _columns("excess_noise"))


def _resolved_kbps(result: Result) -> tuple[np.ndarray, None]:
    """A user's rate may be unresolved though the sum is not, and so may that of another run."""
    rates = result.column("key_rate_bps") / 1e3
    unresolved = [user.name for user in result.users if user.key_rate_low_bps == 0]
    hidden = np.isin(result.column("user"), unresolved) | (result.key_rate_low_bps == 0)
    return np.where(hidden, np.nan, rates), None


def key_rate(view: View) -> Chart:
    if view.result is None or not np.isfinite(view.result.key_rate_bps):
        return Chart("A key rate needs frames of Gaussian data, and a dark record")
    if view.result.key_rate_low_bps == 0:
        x = view.result.column("frequency_hz")[view.result.column("selected")] / 1e6
        crosses = Series(NOT_RESOLVED, x, np.zeros(x.size), RED, "crosses")
        return Chart(f"The key rate is {NOT_RESOLVED} from 0", FREQUENCY, _KEY_RATE, (crosses,))
    x, finite = view.result.column("frequency_hz") / 1e6, view.result.column("finite_key_rate_bps")
    return _across(
        view,
        "Key rate of each sub-channel" + ", a projection" * bool(view.result.no_finite_key_reason),
        _KEY_RATE,
        _resolved_kbps,
        Series("finite size", x, finite / 1e3, GREEN),
    )


def waterfall(view: View) -> Chart:
    if view.result is None or view.result.lock is None or not view.waterfall:
        return _WAITING
    if not np.isfinite(view.waterfall).any():
        return Chart("Transmittance over time: not measured")
    x, frames = view.result.column("frequency_hz") / 1e6, len(view.waterfall)
    half = (x[1] - x[0]) / 2
    span_s = view.rows[-1].time_s - view.rows[-min(frames, len(view.rows))].time_s
    extent = x[0] - half, x[-1] + half, 0.5 - frames, 0.5
    title = "Transmittance over time" + (f", {span_s:.3g} s" if span_s else "")
    image = Image("T", np.transpose(view.waterfall), extent)
    return Chart(title, FREQUENCY, "Frames from the latest", image=image)

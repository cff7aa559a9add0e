"""Plots of one frame."""

import math

import numpy as np

from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, RED, Chart, Image, Series, vertical
from procedures.analysis.history import View
from procedures.analysis.record_view import Symbols

_DENSITY_BINS = 41
_MARK_DB = 2.0
_NO_UNIT = Chart("Bob's values need a dark record for their unit")


def spectrum(view: View) -> Chart:
    curves = (
        ("signal", view.frame and view.frame.spectrum, BLUE),
        ("shot noise", view.noise.get("shot"), ORANGE),
        ("dark noise", view.noise.get("dark"), GREY),
    )
    series = tuple(
        Series(name, curve[0] / 1e6, 10 * np.log10(np.maximum(curve[1], 1e-30)), colour)
        for name, curve, colour in curves
        if curve
    )
    if not series:
        return Chart("No record yet")
    marks = _spur_marks(view, series)
    return Chart("Spectrum", "Frequency on the scope (MHz)", "dB V²/Hz", (*series, *marks))


def _spur_marks(view: View, curves: tuple[Series, ...]) -> list[Series]:
    """A cross stands a little above each spur, in whichever curve shows it most."""
    marks, spurs = [], view.result.spurs if view.result else ()
    for name, is_gone, colour in (("spur, subtracted", True, GREEN), ("spur", False, RED)):
        x = np.array([spur.frequency_hz / 1e6 for spur in spurs if spur.subtracted == is_gone])
        if x.size:
            tops = [c.y[np.abs(c.x - x[:, None]).argmin(axis=1)] for c in curves]
            marks.append(Series(name, x, np.max(tops, axis=0) + _MARK_DB, colour, "crosses"))
    return marks


def adc(view: View) -> Chart:
    if view.frame is None or not view.frame.levels:
        return Chart("No ADC codes" + " yet" * (view.frame is None))
    series = [
        Series(f"detector {number}", volts * 1e3, np.log10(np.maximum(counts, 0.5)), colour)
        for number, (volts, counts), colour in zip(
            (1, 2), view.frame.levels, (BLUE, GREEN), strict=False
        )
    ]
    if math.isfinite(view.range_v):
        top = float(np.max(series[0].y, initial=1))
        series += [
            vertical(name, side * view.range_v * 500, 0, top, RED)
            for name, side in (("range", 1), ("", -1))
        ]
    verdict = "CLIPPED" if "is clipped" in view.frame.rejection else "not clipped"
    return Chart(f"ADC levels: {verdict}", "Level (mV)", "Samples (log₁₀)", tuple(series))


def _symbols(view: View) -> Symbols | None:
    return view.frame.symbols if view.frame else None


def _no_symbols(view: View) -> Chart:
    return Chart("This frame was rejected" if view.frame else "No frame has locked yet")


def tracked_phase(view: View) -> Chart:
    if not (symbols := _symbols(view)):
        return _no_symbols(view)
    series = Series("", symbols.time_s * 1e3, symbols.phase_rad)
    return Chart("Tracked laser phase", "Time in the frame (ms)", "Phase (rad)", (series,))


def _picked(view: View, symbols: Symbols) -> tuple[int, np.ndarray, np.ndarray]:
    index = min(view.subchannel, symbols.to_snu.size - 1)
    bob = np.nan_to_num(symbols.bob_v[:, index] * symbols.to_snu[index])
    return index, symbols.alice[:, index], bob


def _density(x: np.ndarray, y: np.ndarray, x_reach: float, y_reach: float) -> Image:
    span = (-x_reach, x_reach), (-y_reach, y_reach)
    return Image(
        "Symbols",
        np.histogram2d(x, y, _DENSITY_BINS, span)[0],
        (*span[0], *span[1]),
        is_density=True,
    )


def _reach(values: np.ndarray) -> float:
    return max(3.5 * float(np.sqrt(np.mean(np.abs(values) ** 2) / 2)), 1.5)


def phase_space(view: View) -> Chart:
    if not (symbols := _symbols(view)):
        return _no_symbols(view)
    if np.isnan(symbols.to_snu).all():
        return _NO_UNIT
    index, _, bob = _picked(view, symbols)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 65))
    homodyne = view.result is not None and view.result.receiver == "homodyne"
    x, p = ("cosine mode", "sine mode") if homodyne else ("x", "p")
    return Chart(
        f"Bob's phase space, sub-channel {index}",
        f"{x} (√SNU)",
        f"{p} (√SNU)",
        series=(Series("vacuum", circle.real, circle.imag, RED),),
        image=_density(bob.real, bob.imag, _reach(bob), _reach(bob)),
        square=True,
    )


def alice_bob(view: View) -> Chart:
    if not (symbols := _symbols(view)):
        return _no_symbols(view)
    if np.isnan(symbols.to_snu).all():
        return _NO_UNIT
    index, alice, bob = _picked(view, symbols)
    if not alice.any():
        return Chart(f"Sub-channel {index} carries no data; click another")
    x, y = np.r_[alice.real, alice.imag], np.r_[bob.real, bob.imag]
    ends = np.array([-1, 1]) * _reach(alice)
    return Chart(
        f"Both quadratures, sub-channel {index}",
        "Alice (√SNU)",
        "Bob (√SNU)",
        (Series("fit", ends, ends * (x @ y) / (x @ x), RED),),
        _density(x, y, _reach(alice), _reach(bob)),
    )

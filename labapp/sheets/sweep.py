"""A sweep's curves: T, the excess noise and the key rate against the swept value."""

import json
import math
from collections.abc import Callable, Iterable

import numpy as np

from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, Chart, Series, measured
from labapp.charts.rates import rate_series
from labapp.sheets.common import bench_rows, rate_cells, result_figures, setting_rows
from labapp.sheets.model import Figure, Rows, Sheet
from labapp.wording import bit_rate, key_rate, secrecy, with_error
from procedures.analysis.alarms import ranges
from procedures.analysis.result import Result
from procedures.analysis.result_table import Row, csv_bytes
from procedures.offline.sweep_folder import SweepView, SweptPoint
from procedures.offline.sweep_theory import LOSS, Theory, theory

_MOST_WARNINGS, _TICK_LETTERS, _MOST_TICKS = 12, 24, 12
_CHANNEL = "transmittance", "transmittance_stderr", "excess_noise", "excess_noise_stderr"
_RATES = "key_rate_status", "key_rate_bps", "key_rate_bps_stderr", "key_rate_low_bps"
_MORE = "finite_key_rate_bps", "key_rate", "key_rate_stderr", "finite_key_rate"


def _label(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.9g}"
    return value if isinstance(value, str) else "none" if value is None else json.dumps(value)


def _symbols_per_s(result: Result) -> float:
    return result.key_rate_bps / result.key_rate if result.key_rate > 0 else math.nan


class _Curves:
    """Values that are no numbers stand side by side, in the order of the sweep."""

    def __init__(self, view: SweepView, expected: Theory) -> None:
        self._view, self._theory = view, expected
        values = [point.value for point in view.points]
        self._x, self._x_label = np.arange(float(len(values))), view.key
        self._ticks: tuple[str, ...] = ()
        if all(type(value) in (int, float) for value in values):
            self._x = np.array(values, float)
        elif len(values) <= _MOST_TICKS:
            self._ticks = tuple(_label(value)[:_TICK_LETTERS] for value in values)
        else:
            self._x, self._x_label = self._x + 1, "Point"

    def _column(self, read: str | Callable[[Result], float]) -> np.ndarray:
        def one(result: Result) -> float:
            return getattr(result, read) if isinstance(read, str) else read(result)

        return np.array([one(p.result) if p.result else math.nan for p in self._view.points])

    def _chart(self, title: str, label: str, series: Iterable[Series]) -> Chart:
        if not (shown := [each for each in series if np.isfinite(each.y).any()]):
            return Chart(f"{title}: not measured")
        return Chart(title, self._x_label, label, tuple(shown), ticks=self._ticks)

    def _expected(self, name: str, scale: float = 1.0, title: str = "theory") -> list[Series]:
        curves = self._theory.curves
        if name not in curves:
            return []
        known = np.isfinite(curves[name])
        y, low, high = (
            curves[name + end][known] * scale if name + end in curves else None
            for end in ("", "_low", "_high")
        )
        assert y is not None
        return [Series(title, self._theory.x[known], y, ORANGE, "line", low, high)]

    def channel(self, name: str, title: str, label: str) -> Chart:
        y, stderr = self._column(name), self._column(f"{name}_stderr")
        known, is_set = np.isfinite(y), self._view.key == LOSS
        own = measured("measured", self._x[known], y[known], stderr[known], BLUE, "points")
        of_t = "the set loss" if is_set else "the points' mean"
        expected = self._expected(name, title=of_t if name == "transmittance" else "theory")
        return self._chart(title, label, [*expected, own])

    def rate(self, per_symbol: bool) -> Chart:
        name, scale = ("key_rate", 1.0) if per_symbol else ("key_rate_bps", 1e-6)
        rate, finite = self._column(name) * scale, self._column(f"finite_{name}") * scale
        stderr = self._column("key_rate_bps_stderr") * scale
        stderr /= self._column(_symbols_per_s) if per_symbol else 1
        low = self._column("key_rate_low_bps")
        projected = self._column(lambda result: bool(result.no_finite_key_reason)) > 0
        series = rate_series(
            "asymptotic", self._x, rate, stderr, np.where(projected & (low > 0), math.nan, low)
        )
        if (chosen := projected & (low > 0)).any():
            y, error = rate[chosen], stderr[chosen]
            bars = (y - error).clip(0), y + error
            series.append(Series("projection only", self._x[chosen], y, GREY, "points", *bars))
        sure = low > 0
        series.append(Series("finite size", self._x[sure], finite[sure], GREEN, "points"))
        label = "Key rate (bit/symbol)" if per_symbol else "Key rate (Mbit/s)"
        title = "Key per symbol, before overheads" if per_symbol else "Key rate"
        return self._chart(
            title, label, [*self._expected(name, scale, "theory, asymptotic"), *series]
        )


def _cells(point: SweptPoint) -> tuple[str, ...]:
    if (result := point.result) is None:
        return point.status, "", "", "", ""
    rate = key_rate(result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps)
    return (
        with_error(result.transmittance, result.transmittance_stderr),
        with_error(result.excess_noise, result.excess_noise_stderr),
        rate + " (a projection)" * bool(result.no_finite_key_reason),
        bit_rate(result.finite_key_rate_bps),
        str(point.subchannels_used),
    )


def _table(view: SweepView) -> Rows:
    header = "Transmittance", "Excess noise (SNU)", "Key rate", "Finite-size rate", "Sub-channels"
    rows = [(str(point.number), _label(point.value), *_cells(point)) for point in view.points]
    return [("Point", view.key, *header), *rows]


def _by_points(
    view: SweepView, texts: Callable[[SweptPoint], Iterable[str]]
) -> list[tuple[str, str]]:
    """Return each text once, with the points of which it is said."""
    numbers: dict[str, list[int]] = {}
    for point in view.points:
        for text in dict.fromkeys(texts(point)):
            numbers.setdefault(text, []).append(point.number)
    return [(f"Point{'s' * (len(n) > 1)} {ranges(n)}", text) for text, n in numbers.items()]


def _faults(point: SweptPoint) -> list[str]:
    if (result := point.result) is None:
        return [] if point.status == "waiting" else [f"{point.status}. {point.error}".strip()]
    reason = result.no_finite_key_reason
    projection = [f"The asymptotic rate is only a projection: {reason}."] * bool(reason)
    return [*(f"Alarm: {alarm.message}" for alarm in result.alarms if alarm.active), *projection]


def _remarks(point: SweptPoint) -> Iterable[str]:
    return point.result.warnings if point.result else ()


def _cleared(point: SweptPoint) -> Iterable[str]:
    alarms = point.result.alarms if point.result else ()
    return (f"Cleared alarm: {alarm.message}" for alarm in alarms if not alarm.active)


def sweep_sheet(view: SweepView) -> Sheet:
    expected, bench = theory(view), view.points[0].bench
    curves, done = _Curves(view, expected), [point for point in view.points if point.result]
    results = [point.result for point in done if point.result]
    has_failed = any(point.status not in ("waiting", "finished") for point in view.points)
    is_good = False if has_failed else len(done) == len(view.points) or None
    figures = [Figure("Points", f"{len(done)} of {len(view.points)}", is_good)]
    latest = max(
        done, key=lambda p: (p.measured.timestamp() if p.measured else 0, p.number), default=None
    )
    if latest and latest.result:
        where = f"{view.key} = {_label(latest.value)[:_TICK_LETTERS]}"
        figures += result_figures(latest.result, where, f", point {latest.number}")
    faults, remarks = _by_points(view, _faults), _by_points(view, _remarks)
    warnings = [f"{points}: {text}" for points, text in faults[:_MOST_WARNINGS]]
    if len(notices := [*faults, *remarks]) > len(warnings):
        concerned = ranges(p.number for p in view.points if _faults(p) or _remarks(p))
        warnings.append(f"The table of notices has more to say about these points: {concerned}.")
    tables = {"Points": _table(view)}
    if notices := [*notices, *_by_points(view, _cleared)]:
        tables["Notices"] = [("Where", "What"), *notices]
    said = {
        "Theory": expected.assumptions,
        "The rates assume": dict.fromkeys(text for r in results for text in r.assumptions),
        "Symbols": dict.fromkeys(filter(None, map(secrecy, results))),
    }
    rows = [
        *bench_rows(bench),
        ("Errors", "Bars reach one standard error. A rate that is not resolved is a cross at 0."),
        *((name * (not n), text) for name, texts in said.items() for n, text in enumerate(texts)),
    ]
    return Sheet(
        f"Sweep of {view.key}" + " (simulated)" * bench.is_simulated,
        latest.measured if latest else None,
        figures,
        rows,
        warnings,
        {
            "T": curves.channel("transmittance", "Transmittance", "T"),
            "Excess noise": curves.channel(
                "excess_noise", "Excess noise at the channel input", "Excess noise (SNU)"
            ),
            "Key rate": curves.rate(per_symbol=False),
            "Per symbol": curves.rate(per_symbol=True),
        },
        tables,
        [(k, "swept" if k == view.key else v) for k, v in setting_rows(bench, bench.is_simulated)],
    )


def _csv_row(key: str, point: SweptPoint) -> Row:
    row: Row = {"point": point.number, key: point.value, "status": point.status}
    if (result := point.result) is None:
        return row | {"error": point.error}
    row |= {name: getattr(result, name) for name in _CHANNEL}
    row |= rate_cells(result)
    if result.key_rate_low_bps > 0:
        stderr = result.key_rate_bps_stderr / _symbols_per_s(result)
        row |= {"key_rate": result.key_rate, "key_rate_stderr": stderr}
    return row | {
        "finite_key_rate": result.finite_key_rate,
        "modulation_variance": result.modulation_variance,
        "subchannels_used": point.subchannels_used,
        "origin": result.origin,
    }


def points_csv(view: SweepView) -> bytes:
    rest = "modulation_variance", "subchannels_used", "origin", "error"
    columns = "point", view.key, "status", *_CHANNEL, *_RATES, *_MORE, *rest
    return csv_bytes(columns, (_csv_row(view.key, point) for point in view.points))


def theory_csv(view: SweepView) -> bytes | None:
    if not (expected := theory(view)).curves:
        return None
    columns = view.key, *(f"theory_{name}" for name in expected.curves)
    rows = zip(expected.x, *expected.curves.values(), strict=True)
    return csv_bytes(columns, (dict(zip(columns, row, strict=True)) for row in rows))

"""T, the excess noise, the key rate and the alarms over all of a monitor's files."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from labapp.charts.model import BLUE, GREEN, GREY, ORANGE, PINK, RED, Chart, Series, measured
from labapp.charts.rates import rate_series
from labapp.sheets.common import SIMULATED, rate_values, result_figures, setting_rows
from labapp.sheets.model import Figure, Rows, Sheet
from labapp.wording import secrecy, window
from procedures.analysis.result_table import Row
from procedures.offline.monitor_folder import Moment, MonitorFile, MonitorView

_CHANNEL = "transmittance", "transmittance_stderr", "excess_noise", "excess_noise_stderr"
COLUMNS = (
    *("time_s", "file", "record", "kind", "rejection", *_CHANNEL, "subchannels"),
    *("key_rate_status", "key_rate_bps", "key_rate_bps_stderr", "key_rate_low_bps"),
    *("finite_key_rate_bps", "alarms"),
)
_ALARMS = {
    "excess_noise": RED,
    "loss": BLUE,
    "lost_lock": ORANGE,
    "clipping": PINK,
    "lo_drift": GREEN,
}
_UNITS = ("h", 3600.0), ("min", 60.0), ("s", 1.0)
_FULL_MARKS, _MOST_WARNINGS = 30, 12
_STATES = {
    "running": "is still running or was cut off; its finished records are shown",
    "failed": "ended in a failure; its finished records are shown",
}


def csv_row(moment: Moment) -> Row:
    frame = moment.frame
    row: Row = frame._asdict() | {"time_s": moment.time_s, "file": moment.file}
    if frame.kind != "pilot" and not frame.rejection:
        rate = frame.key_rate_bps_so_far, frame.key_rate_bps_stderr_so_far
        row |= rate_values(*rate, frame.key_rate_low_bps_so_far, moment.is_projection)
        row["finite_key_rate_bps"] = frame.finite_key_rate_bps_so_far
    return row | {"alarms": " ".join(moment.alarms)}


class _Curves:
    """Frames are points, so that no line bridges a time in which nothing was measured."""

    def __init__(self, view: MonitorView) -> None:
        self._all, self._raised = view.moments.items(), view.alarms
        self._data = [m for m in self._all if m.frame.kind != "pilot" and not m.frame.rejection]
        self._files = [file for file in view.files if math.isfinite(file.first_s)]
        span_s = self._files[-1].last_s if self._files else 0.0
        self._unit, self._unit_s = next((u for u in _UNITS if span_s > 5 * u[1]), _UNITS[-1])

    def _x(self, moments: Sequence[Moment]) -> np.ndarray:
        return np.array([moment.time_s for moment in moments]) / self._unit_s

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(moment.frame, name) for moment in self._data], float)

    def _marks(self, low: float, high: float) -> list[Series]:
        """Each is one series, in pieces. Many files get short marks, which hide no data."""
        pairs, marks = list(itertools.pairwise(self._files)), []
        low = low if len(pairs) <= _FULL_MARKS else high - 0.04 * (high - low)
        for name, colour, is_restart in (("new file", GREY, False), ("restart", PINK, True)):
            starts = np.array([new.first_s for _, new in pairs if new.is_restart == is_restart])
            if starts.size:
                y = np.tile([low, high, math.nan], starts.size)
                marks.append(Series(name, starts.repeat(3) / self._unit_s, y, colour, "guide"))
        return marks

    def _chart(self, title: str, label: str, series: list[Series], has_lost: bool = True) -> Chart:
        ends = [end for s in series for end in (s.y, s.low, s.high) if end is not None]
        values = np.concatenate([np.empty(0), *ends])
        if not (values := values[np.isfinite(values)]).size:
            return Chart(f"{title}: not measured")
        low, high = float(values.min()), float(values.max())
        high = high if high > low else low + 1
        if has_lost and (lost := [moment for moment in self._all if moment.frame.rejection]):
            level = np.full(len(lost), low)
            series.append(Series("rejected", self._x(lost), level, ORANGE, "crosses"))
        series += self._marks(low, high)
        # An invisible series gives all four plots the same time axis.
        span = np.array([self._files[0].first_s, self._files[0].first_s, self._files[-1].last_s])
        series.append(
            Series("", span / self._unit_s, np.array([low, math.nan, low]), GREY, "guide")
        )
        return Chart(title, f"Time ({self._unit})", label, tuple(series))

    def channel(self, name: str, title: str, label: str) -> Chart:
        values = self._x(self._data), self._column(name), self._column(f"{name}_stderr")
        return self._chart(title, label, [measured("data frames", *values, BLUE, "points")])

    def rate(self) -> Chart:
        x, low = self._x(self._data), self._column("key_rate_low_bps_so_far")
        rate, stderr, finite = (
            self._column(f"{name}_so_far") / 1e6
            for name in ("key_rate_bps", "key_rate_bps_stderr", "finite_key_rate_bps")
        )
        name = "projection only" if any(m.is_projection for m in self._data) else "asymptotic"
        series = rate_series(name, x, rate, stderr, low)
        if (sure := low > 0).any():
            series.append(Series("finite size", x[sure], finite[sure], GREEN, "points"))
        return self._chart("Key rate of the monitor's window", "Key rate (Mbit/s)", series)

    def alarms(self) -> Chart:
        series = []
        for level, (kind, colour) in enumerate(_ALARMS.items(), 1):
            if active := [moment for moment in self._all if kind in moment.alarms]:
                y = np.full(len(active), float(level))
                series.append(Series(kind.replace("_", " "), self._x(active), y, colour, "crosses"))
        if calm := [moment for moment in self._data if not moment.alarms]:
            series.append(Series("none", self._x(calm), np.zeros(len(calm)), GREY, "points"))
        levels = {kind: level for level, kind in enumerate(_ALARMS, 1)}
        if raised := [
            (r.time_s, levels[r.alarm.kind]) for r in self._raised if r.alarm.kind in levels
        ]:
            x, y = np.transpose(raised)
            series.append(Series("raised", x / self._unit_s, y, "#222222", "points"))
        chart = self._chart("Alarms that were active at each frame", "Kind of alarm", series, False)
        return replace(chart, y_ticks=("none", *(kind.replace("_", " ") for kind in _ALARMS)))


def _seconds(time_s: float) -> str:
    return f"{time_s:.1f}" if math.isfinite(time_s) else ""


def _files(view: MonitorView) -> Rows:
    rows = [("File", "From (s)", "To (s)", "Gap before (s)", "Data frames", "Rejected", "Status")]
    last_s = math.nan
    for file in view.files:
        times = _seconds(file.first_s), _seconds(file.last_s), _seconds(file.first_s - last_s)
        status = file.status + ", after a restart" * file.is_restart
        rows.append((file.name, *times, str(file.frames), str(file.rejected), status))
        last_s = file.last_s if math.isfinite(file.last_s) else last_s
    return rows


def _problems(file: MonitorFile) -> list[str]:
    state = [f"{file.name} {_STATES[file.status]}."] if file.status in _STATES else []
    return [*filter(None, [file.problem]), *state]


def _tables(view: MonitorView) -> dict[str, Rows]:
    tables = {"Files": _files(view)}
    if view.alarms:
        name = "Alarms" if view.alarm_count == len(view.alarms) else "The first alarms"
        raised = [(_seconds(each.time_s), each.file, each.alarm.message) for each in view.alarms]
        tables[name] = [("Raised at (s)", "File", "Alarm"), *raised]
    if said := [(f.name, text) for f in view.files for text in (*_problems(f), *f.warnings)]:
        tables["Notices"] = [("File", "At its end"), *said]
    return tables


def monitor_sheet(view: MonitorView, name: str) -> Sheet:
    curves, latest, is_simulated = _Curves(view), view.latest, "simulated" in view.origins
    frames, rejected = sum(f.frames for f in view.files), sum(f.rejected for f in view.files)
    active = [alarm for alarm in latest.alarms if alarm.active] if latest else []
    files = f"{len(view.files)} file{'s' * (len(view.files) != 1)}"
    figures = [
        Figure("Data frames", str(frames), None, f"{rejected} rejected, in {files}"),
        Figure(
            "Alarms",
            f"{view.alarm_count} raised",
            False if active else None,
            f"{len(active)} active at the end",
        ),
    ]
    warnings = [text for file in view.files for text in _problems(file)]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = ["The table of notices names more files."]
    warnings += [f"Alarm at the end: {alarm.message}" for alarm in active]
    mixed = "Some files are of the simulated bench, and some of instruments"
    source = mixed if len(view.origins) > 1 else SIMULATED if is_simulated else "Instruments"
    rows = [("Source", source)] * bool(view.origins)
    if view.bench and view.bench.run.note:
        rows.append(("Note", view.bench.run.note))
    if view.began:
        rows.append(("Time 0", f"{view.began:%Y-%m-%d %H:%M:%S %Z}"))
    rows.append(
        (
            "Plots",
            "T and the excess noise are those of each data frame alone, and the rate is that of "
            "the monitor's window. Bars reach one standard error. A rate that is not resolved is "
            "a cross at 0. Nothing is drawn where nothing was measured.",
        )
    )
    if view.moments.stride > 1:
        thinned = (
            f"Of every {view.moments.stride} frames, the plots keep those with the highest and "
            "the lowest T and excess noise, the lowest rate, a rejection and each kind of alarm. "
            "The report's CSV holds every frame."
        )
        rows.append(("Thinned", thinned))
    if latest:
        which = window(latest).removesuffix(" in this file")
        rows.append(("At the end", f"The figures are those of {which} in {view.latest_file}."))
        figures = [*result_figures(latest, which, " at the end"), *figures]
        rows += [("The rates assume" * (not n), text) for n, text in enumerate(latest.assumptions)]
        rows += [("Symbols", why)] if (why := secrecy(latest)) else []
        if reason := latest.no_finite_key_reason:
            warnings.append(f"The asymptotic rate is only a projection: {reason}.")
    last_s = max((f.last_s for f in view.files if math.isfinite(f.last_s)), default=0.0)
    return Sheet(
        f"Monitor {name}" + " (simulated)" * is_simulated,
        view.began + timedelta(seconds=last_s) if view.began else None,
        figures,
        rows,
        warnings,
        {
            "T": curves.channel("transmittance", "Transmittance of each frame", "T"),
            "Excess noise": curves.channel(
                "excess_noise", "Excess noise of each frame", "Excess noise (SNU)"
            ),
            "Key rate": curves.rate(),
            "Alarms": curves.alarms(),
        },
        _tables(view),
        setting_rows(view.bench, is_simulated) if view.bench else (),
    )

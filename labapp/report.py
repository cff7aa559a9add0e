"""One self-contained HTML page about a run."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from labapp.charts.catalog import CHARTS
from labapp.charts.picture import picture
from labapp.console import printable
from labapp.wording import (
    instrument_rows,
    notice_rows,
    result_rows,
    subchannel_rows,
    systematic_rows,
    user_rows,
)
from procedures.analysis.history import View
from procedures.bench.model import Bench
from procedures.bench.template import flat_settings
from procedures.capture.reader import Capture

_STYLE = """
body { font: 15px/1.45 sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse } th { text-align: left }
td, th { padding: .2em 1.2em .2em 0; border-bottom: 1px solid #ddd; vertical-align: top }
td, p { white-space: pre-wrap; overflow-wrap: anywhere } td:first-child { white-space: pre }
 summary { cursor: pointer }
img { width: 49%; min-width: 20em; break-inside: avoid }
.warning { border-left: 5px solid #d55e00; padding: .3em .8em; background: #fdf1e8 }
"""
_ORIGINS = {
    "simulated": "The simulated bench: these are no measurements of real hardware",
    "import": "Imported traces",
}


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _table(rows: Iterable[Sequence[object]], has_header: bool = False) -> str:
    def line(row: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row) + "</tr>\n"

    lines = (line(row, "th" if has_header and not n else "td") for n, row in enumerate(rows))
    return f"<table>\n{''.join(lines)}</table>"


def _figures(view: View) -> Iterable[str]:
    for build in CHARTS.values():
        if not (chart := build(view)).is_empty:
            data = base64.b64encode(picture(chart, "svg")).decode()
            yield f'<img alt="{_text(chart.title)}" src="data:image/svg+xml;base64,{data}">'


def _settings(bench: Bench, origin: str) -> Iterable[tuple[str, str]]:
    for key, value in flat_settings(bench).items():
        if value and (origin == "simulated" or not key.startswith("simulation.")):
            yield key, value


def report(capture: Capture, view: View, bench: Bench) -> str:
    """`bench` holds the settings of this analysis, which may differ from the capture's."""
    result, origin = view.result, capture.setup.origin
    assert result is not None
    about = [
        ("Recorded", f"{capture.created_utc}, by labapp {capture.software_version}"),
        ("Source", _ORIGINS.get(origin, "Instruments")),
        ("Receiver", result.receiver),
        ("Status", capture.status),
        ("Note", bench.run.note),
    ]
    warnings = [f"{title}: {text}" for title, text in notice_rows(result)]
    snapshot = capture.last_event("snapshot", when="measuring") or capture.last_event("snapshot")
    instruments = instrument_rows(snapshot.get("instruments"))
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        f"<title>{_text(capture.path.name)}</title>\n<style>{_STYLE}</style>",
        f"<h1>{_text(capture.path.name)}</h1>",
        _table(row for row in about if row[1]),
        "<h2>Results</h2>",
        _table(result_rows(result)),
        "<h2>Users</h2>" + _table(user_rows(result), True) if len(result.users) > 1 else "",
        "<h2>Error budget</h2><p>The standard errors add in quadrature.</p>"
        + _table(systematic_rows(result), True)
        if result.error_budget
        else "",
        "<h2>Warnings</h2>",
        *([f'<p class="warning">{_text(text)}</p>' for text in warnings] or ["<p>None.</p>"]),
        "<h2>Figures</h2>",
        "<p>Bands and bars reach one standard error. Plots of one frame show the last.</p>",
        *_figures(view),
        "<h2>Instruments</h2>",
        _table(instruments) if instruments else "<p>None were recorded.</p>",
        "<h2>Details</h2>\n<details><summary>Every sub-channel</summary>",
        _table(subchannel_rows(result.subchannels), True),
        "</details>\n<details open><summary>Settings</summary>",
        _table(_settings(bench, origin)),
        "</details>\n</html>\n",
    ]
    return "\n".join(parts)

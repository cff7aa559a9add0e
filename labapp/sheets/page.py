"""The parts of a self-contained HTML page, and the page of a sheet. All text is escaped here."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from labapp.charts.model import Chart
from labapp.charts.picture import picture
from labapp.console import printable
from labapp.sheets.model import Figure, Sheet

_STYLE = """
body { font: 15px/1.45 sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse } th { text-align: left }
td, th { padding: .2em 1.2em .2em 0; border-bottom: 1px solid #ddd; vertical-align: top }
td, p { white-space: pre-wrap; overflow-wrap: anywhere } h1 { overflow-wrap: anywhere }
td:first-child, td span { white-space: pre }
summary { cursor: pointer }
img { width: 49%; min-width: 20em; break-inside: avoid }
.warning { border-left: 5px solid #d55e00; padding: .3em .8em; background: #fdf1e8 }
.tiles { display: grid; grid-template-columns: repeat(auto-fill, minmax(20em, 1fr));
  gap: .6em; margin: 1em 0 }
.tile { overflow-wrap: anywhere; padding: .5em .8em; background: #f2f2f2; border-top: 4px solid #999 }
.tile b { display: block; font-size: 1.25em } .tile small { color: #555 }
.good { border-color: #009e73 } .bad { border-color: #d55e00 }
"""
_JUDGED = {True: "tile good", False: "tile bad", None: "tile"}
_OPEN_ROWS, _SHORT_CELL = 40, 24


def text(value: object) -> str:
    return escape(printable(str(value)))


def head(title: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f"<title>{text(title)}</title>\n<style>{_STYLE}</style>\n<h1>{text(title)}</h1>"
    )


def table(rows: Iterable[Sequence[object]], has_header: bool = False) -> str:
    def shown(cell: object) -> str:
        """In a table of many columns, a value stays on one line with its error."""
        is_short = has_header and len(str(cell)) <= _SHORT_CELL
        return f"<span>{text(cell)}</span>" if is_short else text(cell)

    def line(row: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{shown(cell)}</{tag}>" for cell in row) + "</tr>\n"

    lines = (line(row, "th" if has_header and not n else "td") for n, row in enumerate(rows))
    return f"<table>\n{''.join(lines)}</table>"


def images(charts: Iterable[Chart]) -> Iterable[str]:
    for chart in charts:
        if not chart.is_empty:
            data = base64.b64encode(picture(chart, "svg")).decode()
            yield f'<img alt="{text(chart.title)}" src="data:image/svg+xml;base64,{data}">'


def warnings(texts: Iterable[str]) -> list[str]:
    return [f'<p class="warning">{text(each)}</p>' for each in texts]


def folded(title: str, body: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{text(title)}</summary>\n{body}\n</details>"


def _tile(figure: Figure) -> str:
    return (
        f'<div class="{_JUDGED[figure.is_good]}">{text(figure.name)}<b>{text(figure.text)}</b>'
        f"<small>{text(figure.detail)}</small></div>"
    )


def sheet_page(sheet: Sheet, source_name: str, changed: Mapping[str, object] | None = None) -> str:
    """`changed` are the settings with which the captures were analysed again."""
    when = f", measured {sheet.measured:%Y-%m-%d %H:%M:%S %Z}" if sheet.measured else ""
    parts = [
        head(sheet.title),
        f"<p>{text(source_name + when)}</p>",
        *(f"<p>Analysed with {text(key)} = {text(v)}</p>" for key, v in (changed or {}).items()),
        f'<div class="tiles">{"".join(map(_tile, sheet.figures))}</div>',
        *warnings(sheet.warnings),
        *images(sheet.charts.values()),
        "<h2>Results</h2>" + table(sheet.rows) if sheet.rows else "",
    ]
    for name, rows in sheet.tables.items():
        body = table(rows, True)
        is_long = len(rows) > _OPEN_ROWS
        parts += [
            f"<h2>{text(name)}</h2>",
            folded(f"{len(rows) - 1} rows", body) if is_long else body,
        ]
    if sheet.settings:
        parts += ["<h2>Settings</h2>", folded("The bench's settings", table(sheet.settings))]
    return "\n".join([*parts, "</html>\n"])

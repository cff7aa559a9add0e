"""One self-contained HTML page about a run, a sweep, a monitor or another procedure."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from labapp.charts.catalog import CHARTS
from labapp.sheets import monitor, page, sweep
from labapp.sheets.catalog import folder_kind, stored_sheet
from labapp.sheets.common import SIMULATED, setting_rows
from labapp.wording import (
    instrument_rows,
    notice_rows,
    polarisation_rows,
    response_rows,
    result_rows,
    spur_rows,
    subchannel_rows,
    systematic_rows,
    user_rows,
)
from procedures.analysis.history import View
from procedures.analysis.result_table import csv_bytes
from procedures.bench.loading import Overrides, parse_settings, with_settings
from procedures.bench.model import Bench
from procedures.capture.reader import Capture, open_capture
from procedures.errors import InputError
from procedures.formats.files import check_new, create, input_size
from procedures.offline.monitor_folder import Moment, read_monitor
from procedures.offline.sweep_folder import read_sweep
from procedures.offline.viewing import view_of

_ORIGINS = {"simulated": SIMULATED, "import": "Imported traces"}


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
        page.head(capture.path.name),
        page.table(row for row in about if row[1]),
        "<h2>Results</h2>",
        page.table([*result_rows(result), *response_rows(result)]),
        "<h2>Users</h2>" + page.table(user_rows(result), True) if len(result.users) > 1 else "",
        "<h2>Error budget</h2><p>The standard errors add in quadrature.</p>"
        + page.table(systematic_rows(result), True)
        if result.error_budget
        else "",
        "<h2>Spurs</h2>" + page.table(spur_rows(result), True) if result.spurs else "",
        "<h2>Polarisation</h2>" + page.table(polarisation_rows(view.adjustments), True)
        if view.adjustments
        else "",
        "<h2>Warnings</h2>",
        *(page.warnings(warnings) or ["<p>None.</p>"]),
        "<h2>Figures</h2>",
        "<p>Bands and bars reach one standard error. Plots of one frame show the last.</p>",
        *page.images(build(view) for build in CHARTS.values()),
        "<h2>Instruments</h2>",
        page.table(instruments) if instruments else "<p>None were recorded.</p>",
        "<h2>Details</h2>",
        page.folded("Every sub-channel", page.table(subchannel_rows(result.subchannels), True)),
        page.folded("Settings", page.table(setting_rows(bench, origin == "simulated")), True),
        "</html>\n",
    ]
    return "\n".join(parts)


def _page_path(source: Path, output: Path | None) -> Path:
    if source.is_dir():
        named = source if source.name not in ("", "..") else source.resolve()
        beside = named.parent / f"{named.name}.html"
    else:
        input_size(source)
        beside = source.with_suffix(".html")
    output = output or beside
    output = output / beside.name if output.is_dir() else output
    if output.suffix[1:].isalpha() and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is HTML, so {output} must end in .html.")
    return output


def _write(path: Path, text: str) -> None:
    with create(path) as target:
        target.write(text.encode(errors="replace"))


def _folder_report(
    folder: Path, output: Path, settings: Overrides, progress: Callable[[float], None]
) -> list[Path]:
    """If anything fails, none of the files is left."""
    stem = output.stem if output.suffix.lower() in (".html", ".htm") else output.name
    curves, theory = (output.with_name(f"{stem}-{name}.csv") for name in ("curves", "theory"))
    kind, name, paths = folder_kind(folder), folder.resolve().name, [output, curves]
    with contextlib.ExitStack() as files:
        table = files.enter_context(create(curves))
        if kind == "sweep":
            check_new(theory)
            view = read_sweep(folder, settings, progress)
            sheet = sweep.sweep_sheet(view)
            table.write(sweep.points_csv(view))
            if expected := sweep.theory_csv(view):
                files.enter_context(create(theory)).write(expected)
                paths.append(theory)
        else:
            start = table.write(csv_bytes(monitor.COLUMNS, ()))

            def add_row(moment: Moment) -> None:
                table.write(csv_bytes(monitor.COLUMNS, [monitor.csv_row(moment)])[start:])

            sheet = monitor.monitor_sheet(read_monitor(folder, settings, progress, add_row), name)
        _write(output, page.sheet_page(sheet, name, parse_settings(settings)))
    return paths


def write_report(
    source: Path,
    output: Path | None = None,
    settings: Overrides = (),
    progress: Callable[[float], None] = lambda _: None,
) -> list[Path]:
    """Write the page, and for a folder its curves as CSV; return their paths, the page's first.

    `output` is the page or its folder. Without it, the page is put beside `source`.
    """
    output = _page_path(source, output)
    check_new(output)
    if source.is_dir():
        return _folder_report(source, output, settings, progress)
    if source.suffix.lower() in (".json", ".csv"):
        _write(output, page.sheet_page(stored_sheet(source, settings, progress), source.name))
        return [output]
    with open_capture(source) as capture:
        view = view_of(capture, settings, progress)
        _write(output, report(capture, view, with_settings(capture.setup.bench, settings)))
    return [output]

"""Commands that show a run: in a window, on a page or as tables."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import BenchFile, Json, Settings
from procedures.errors import InputError

if TYPE_CHECKING:
    from procedures.analysis.history import View
    from procedures.capture.reader import Capture

CaptureFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A capture.")]


def gui(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE.h5]", help="A capture to show.")
    ] = None,
    bench: BenchFile = None,
    settings: Settings = None,
    own: Annotated[
        list[Path] | None,
        typer.Option("--procedure", metavar="FILE.py", help="Offer its procedures; may repeat."),
    ] = None,
) -> None:
    """Open the dashboard."""
    deferred.start(file, bench, settings or [], own or ())


def _analysed(capture: "Capture", settings: list[str] | None) -> "View":

    with console.progress(f"Analysing {capture.path.name}") as advance:
        return deferred.view_of(capture, settings or (), advance)


def report(
    file: CaptureFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.html",
            help="The page, or its folder; else beside the capture.",
        ),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page for the lab book."""
    with deferred.open_capture(file) as capture:
        output = output or file.with_suffix(".html")
        output = output / f"{file.stem}.html" if output.is_dir() else output
        if output.suffix[1:].isalpha() and output.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"The report is HTML, so {output} must end in .html.")
        deferred.check_new(output)
        view = _analysed(capture, settings)
        text = deferred.report(
            capture, view, deferred.with_settings(capture.setup.bench, settings or ())
        )
    with deferred.create(output) as target:
        target.write(text.encode(errors="replace"))
    console.print_written([output], as_json)


def export(
    file: CaptureFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="NAME",
            help="The start of the tables' names, or their folder.",
        ),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write NAME-subchannels.csv and NAME-frames.csv."""

    with deferred.open_capture(file) as capture:
        name = output or file.with_suffix("")
        name = name / file.stem if name.is_dir() else name
        stem = name.name.removesuffix(".csv")
        paths = [name.with_name(f"{stem}-{table}.csv") for table in ("subchannels", "frames")]
        for path in paths:
            deferred.check_new(path)
        view = _analysed(capture, settings)
    assert view.result is not None
    columns = [field.name for field in dataclasses.fields(deferred.Subchannel)]
    with deferred.create(paths[0]) as subchannels, deferred.create(paths[1]) as frames:
        subchannels.write(deferred.csv_bytes(columns, map(vars, view.result.subchannels)))
        frames.write(
            deferred.csv_bytes(deferred.FrameRow._fields, (row._asdict() for row in view.rows))
        )
    for warning in view.result.warnings:
        console.note(f"Warning: {warning}")
    console.print_written(paths, as_json)

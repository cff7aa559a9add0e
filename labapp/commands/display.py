"""Commands that show a run: in a window, on a page or as tables."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import AliceAddress, BenchFile, Json, Secret, Settings, with_station

if TYPE_CHECKING:
    from procedures.analysis.history import View
    from procedures.capture.reader import Capture

CaptureFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A capture.")]


def gui(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A capture, a result file, or a sweep's or monitor's folder."
        ),
    ] = None,
    bench: BenchFile = None,
    settings: Settings = None,
    own: Annotated[
        list[Path] | None,
        typer.Option("--procedure", metavar="FILE.py", help="Offer its procedures; may repeat."),
    ] = None,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Open the dashboard."""
    deferred.start(file, bench, settings or [], own or (), with_station([], alice, secret))


def _analysed(capture: "Capture", settings: list[str] | None) -> "View":

    with console.progress(f"Analysing {capture.path.name}") as advance:
        return deferred.view_of(capture, settings or (), advance)


def report(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A capture, a sweep's or a monitor's folder, a result file or a procedure's CSV.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.html",
            help="The page, or its folder; else beside the source.",
        ),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page for the lab book."""
    with console.progress(f"Analysing {file.name}") as advance:
        paths = deferred.write_report(file, output, settings or (), advance)
    console.print_written(paths, as_json)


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

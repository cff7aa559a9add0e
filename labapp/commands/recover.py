"""The command that saves a capture after a crash."""

from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import Json


def recover(
    file: Annotated[Path, typer.Argument(metavar="FILE.h5", help="A capture; it is not changed.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="NEW.h5", help="The copy; else FILE-recovered.h5."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Copy a cut-off or damaged capture to a file that other programs open."""
    output = output or file.parent / f"{file.stem}-recovered.h5"
    with console.progress(f"Copying {file.name}") as advance:
        done = deferred.recovery.recover(file, output, advance)
    for warning in done.warnings:
        console.note(f"Warning: {warning}")
    if as_json:
        console.print_json(done)
        return
    for lost in done.damaged:
        console.say(f"Record {lost.record} ({lost.kind}) is left out: {lost.reason}.")
    for number in done.rebuilt:
        console.say(f"Record {number} was damaged, and is rebuilt from its ADC codes.")
    console.say(f"Wrote {output}. Whole records: {done.records}.")

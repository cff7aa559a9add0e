"""Running a user's own procedure."""

from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import BenchFile, Json, Seed, Settings
from procedures.errors import InputError


def procedure(
    file: Annotated[
        str, typer.Argument(metavar="FILE.py", help="Or FILE.py:Class, or an installed one's name.")
    ],
    parameters: Annotated[
        list[str] | None,
        typer.Option("--parameter", metavar="NAME=VALUE", help="Set a Parameter; may repeat."),
    ] = None,
    bench: BenchFile = None,
    settings: Settings = None,
    seed: Seed = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.csv", help="The rows; else named by time."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a procedure of your own, and write its rows as CSV."""
    values = {}
    for text in parameters or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"Write a parameter as name=value, not as {text[:60]!r}.")
        values[name.strip()] = value
    loaded = deferred.load_bench(bench, settings or ())
    table = output or deferred.fresh_name("procedure", ".csv")
    run = deferred.CustomRun(deferred.named(file), loaded, table, values, seed)
    try:
        console.perform_with_progress(run)
    except BaseException:
        if table.exists():
            console.note(f"{table} holds the {run.row_count} rows so far.")
        raise
    console.print_written([table, run.output] if run.capture else [table], as_json)

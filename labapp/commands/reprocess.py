"""Analysing captures again."""

from pathlib import Path
from typing import Annotated

import typer

from labapp.commands.options import Json, Settings


def reprocess(
    files: Annotated[list[Path], typer.Argument(metavar="FILE.h5...", help="Captures.")],
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Analyse captures again from their stored samples. They are never changed."""
    from labapp import console, summary
    from procedures import reprocessing

    results = []
    for path in files:
        with console.progress(f"Reprocessing {path.name}") as advance:
            results.append(reprocessing.reprocess(path, settings or (), advance))
    if len(results) == 1:
        summary.show_result(results[0], as_json)
        return
    if as_json:
        console.print_json(results)
    else:
        for result in results:
            summary.print_result(result)
    for result in results:
        summary.require_measured(result)

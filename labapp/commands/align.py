"""The command for someone whose hands are on the optics."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import (
    AliceAddress,
    BenchFile,
    Json,
    Secret,
    Seed,
    Settings,
    with_station,
)

if TYPE_CHECKING:
    from procedures.alignment import Alignment

_LINE_S = 2.0


def align(
    bench: BenchFile = None,
    settings: Settings = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after S seconds, not at Ctrl-C.")
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Tune the LO first.")] = False,
    polarisation: Annotated[
        bool, typer.Option("--polarisation", help="Optimise the polarisation first.")
    ] = False,
    seed: Seed = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.json", help="Save the last minute's readings."
        ),
    ] = None,
    as_json: Json = False,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Show fast readings and a checklist while you align the optics."""
    procedure = deferred.Alignment(
        deferred.load_bench(bench, with_station(settings, alice, secret)), seed, seconds, output
    )
    for action, is_wanted in (("tune", tune), ("polarisation", polarisation)):
        if is_wanted:
            procedure.request(action)
    console.note("Starting; Ctrl-C stops.")
    try:
        with _display(procedure) as show:
            deferred.perform(procedure, show)
    except KeyboardInterrupt:
        console.note("Stopped; the bench is safe.")
        _conclude(procedure, as_json)
        raise
    _conclude(procedure, as_json)


@contextlib.contextmanager
def _display(procedure: "Alignment") -> Iterator[Callable[[], None]]:
    """A terminal gets a table that is redrawn, and a log or an operator a line now and then."""
    if sys.stderr.isatty() and not procedure.bench.needs_operator:
        with deferred.Live(console=deferred.Console(stderr=True), transient=True) as live:
            yield lambda: live.update(deferred.Text(_table(procedure)), refresh=True)
        return
    shown_s, stage = time.monotonic(), ""

    def show() -> None:
        nonlocal shown_s, stage
        if stage != (stage := procedure.stage):
            console.note(stage)
        is_free = stage == "Aligning" and not procedure.desk.question
        if is_free and procedure.view.readings and time.monotonic() - shown_s > _LINE_S:
            console.note(deferred.alignment.status_line(procedure.view))
            shown_s = time.monotonic()

    yield show


def _table(procedure: "Alignment") -> str:
    view = procedure.view
    rows = deferred.alignment.strip_rows(view) if view.readings else []
    return "\n".join([procedure.stage, *(f"{name:<20}{text}" for name, text in rows)])


def _conclude(procedure: "Alignment", as_json: bool) -> None:
    if as_json:
        console.print_json(procedure.view.summary())
    elif procedure.view.readings:
        console.print_table(deferred.alignment.alignment_sheet(procedure.view).rows)
    if procedure.output and procedure.view.readings:
        console.note(f"Wrote {procedure.output}.")

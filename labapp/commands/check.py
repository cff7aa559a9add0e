"""The command for first contact with a bench."""

from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import BenchFile, Json, Settings
from labapp.commands.saving import perform_and_name
from procedures.errors import InputError, RunError


def check(
    bench: BenchFile = None,
    settings: Settings = None,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE.log", help="Add all instrument traffic to a file.")
    ] = None,
    as_json: Json = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.json", help="Keep the findings in a result file."
        ),
    ] = None,
) -> None:
    """Test each connection, the settings of a run and the trigger, with light and bias off."""
    if log and log.suffix != ".log":
        raise InputError(f"--log takes a name that ends in .log, such as visa.log, and not {log}.")
    logged = [f"visa.log_file={log}"] if log else []
    procedure = deferred.CheckRun(deferred.load_bench(bench, [*(settings or ()), *logged]), output)
    findings = list(procedure.findings.values())
    try:
        perform_and_name(procedure, output)
    except RunError:
        if not procedure.unsafe:
            raise
    if as_json:
        console.print_json(findings)
    else:
        console.print_table(deferred.finding_rows(findings))
    procedure.raise_failure()
    if failed := [finding.name for finding in findings if not finding.ok]:
        raise RunError(f"Mend {', '.join(failed)}, and check again.")

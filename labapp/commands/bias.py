"""The command that biases the IQ modulator."""

from pathlib import Path
from typing import Annotated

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
from labapp.commands.saving import perform_and_name


def bias(
    bench: BenchFile = None,
    settings: Settings = None,
    seed: Seed = None,
    as_json: Json = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.json", help="The result file; else named by time."
        ),
    ] = None,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Find the modulator's bias points, and measure its carrier and image suppression."""
    output = output or deferred.fresh_name("bias", ".json")
    procedure = deferred.BiasRun(
        deferred.load_bench(bench, with_station(settings, alice, secret)), seed, output
    )
    perform_and_name(procedure, output)
    result = procedure.result
    assert result is not None
    if as_json:
        console.print_json(result)
    else:
        console.print_table(deferred.bias_rows(result))
        if keys := deferred.bias_settings(result):
            console.say("\nThe supply is off again. For the [modulator] table of the bench file:")
            console.say("\n".join(map(" = ".join, keys)))
    if not result.sideband_confirmed:
        console.note(
            "The sideband is not confirmed: that takes an offset LO and light at the detector."
        )

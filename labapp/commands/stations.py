"""Commands for Alice and Bob on two computers."""

import time
from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import BenchFile, Json, Secret, Settings


def pair(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The new secret.")
    ] = Path("link.secret"),
    as_json: Json = False,
) -> None:
    """Make the secret that Alice's and Bob's stations share."""
    deferred.pair(output)
    advice = "Carry a copy to the other station by hand, and keep no third one."
    console.print_written([output], as_json, advice)


def alice(
    secret: Secret = None,
    listen: Annotated[
        str,
        typer.Option(metavar="HOST:PORT", help="Where Bob reaches her; port 0 takes a free one."),
    ] = "127.0.0.1:7419",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="For her frames and keys.")
    ] = Path("alice"),
    bench: BenchFile = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Run Alice's station, which serves Bob until Ctrl-C."""
    own = [f"station.secret_file={secret}"] if secret else []
    loaded = deferred.load_bench(bench, [*(settings or ()), "station.role=alice", *own])
    station = deferred.AliceStation(
        loaded, listen, output, lambda text: console.note(f"{time.strftime('%H:%M:%S')} {text}")
    )
    if as_json:
        console.print_json({"address": station.address, "folder": str(output)}, indent=None)
    else:
        console.say(f"Alice listens on {station.address}, and keeps her records in {output}.")
    console.note("The bench is safe. Serving until Ctrl-C.")
    station.serve()

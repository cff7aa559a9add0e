"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from procedures.errors import InputError

BenchFile = Annotated[
    Path | None,
    typer.Option("--bench", metavar="FILE", help="A bench file; without it, the simulated bench."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting; may repeat."),
]
Seed = Annotated[
    int | None,
    typer.Option(
        min=0, metavar="S", help="Repeatable symbols, for tests only: they are no secret."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
NewCapture = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE.h5", help="The new capture; else named by time."),
]
Channels = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="The detector's channel; twice for heterodyne."),
]
SampleRate = Annotated[
    float | None, typer.Option(metavar="HZ", help="For files that do not state it.")
]
AliceAddress = Annotated[
    str | None,
    typer.Option("--alice", metavar="HOST:PORT", help="Be Bob's station, and reach Alice's there."),
]
Secret = Annotated[
    Path | None,
    typer.Option("--secret", metavar="FILE", help="This station's copy of `labapp pair`'s file."),
]


def with_station(settings: list[str] | None, alice: str | None, secret: Path | None) -> list[str]:
    """Return the settings, with those that --alice and --secret stand for."""
    if secret and alice is None:
        raise InputError("--secret is for Bob's station; give --alice HOST:PORT too.")
    own = [] if alice is None else ["station.role=bob", f"station.alice={alice}"]
    return [*(settings or ()), *own, *[f"station.secret_file={secret}"] * bool(secret)]

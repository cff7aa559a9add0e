"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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

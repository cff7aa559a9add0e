"""Commands for a bench that is run by hand."""

from pathlib import Path
from typing import Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import (
    BenchFile,
    Channels,
    Json,
    NewCapture,
    SampleRate,
    Seed,
    Settings,
)
from procedures.errors import InputError


def inspect(
    file: Annotated[Path, typer.Argument(help="A capture or a scope file.")], as_json: Json = False
) -> None:
    """Describe a capture or a scope file."""
    description = deferred.describe(file)
    if as_json:
        console.print_json(description)
    else:
        console.print_tree({k: v for k, v in description.items() if k not in ("bench", "events")})


def waveform(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="NAME", help="The files' name, without suffix."),
    ],
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="csv|mat", help="Also write I and Q so; may repeat."),
    ] = None,
    seed: Seed = None,
    bench: BenchFile = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Export one frame, to load into an AWG by hand."""
    if output.name in ("", ".."):
        raise InputError(f"-o {output} is a folder; add the files' name, as in {output / 'frame'}.")
    export = deferred.export_waveform(
        deferred.load_bench(bench, settings or ()), output, seed, formats or ()
    )
    if as_json:
        console.print_json(export)
        return
    offset_mhz = export.lo_offset_hz / 1e6
    lo = f"{abs(offset_mhz):g} MHz {'below' if offset_mhz > 0 else 'above'} the signal laser"
    console.say(
        f"Wrote {', '.join(export.files)}.\n"
        f"Play its {export.samples} samples at {export.sample_rate_hz / 1e9:g} GS/s "
        f"({export.duration_s * 1e3:.4g} ms), with {export.mean_power_w:.4g} W into the channel "
        f"and the LO {lo if offset_mhz else 'at the frequency of the signal laser'}."
    )
    if export.power_waveforms:
        console.say(
            f"Then loop each of the {len(export.power_waveforms)} power waveforms in "
            f"{Path(export.power_waveforms[0]).parent}, with the same AWG scale and attenuation, "
            "and note the power into the channel for `labapp import --power`."
        )


def import_(
    waveform: Annotated[Path, typer.Option(metavar="NAME.sigmf-meta", help="The exported frame.")],
    signal: Annotated[list[Path], typer.Option(metavar="F", help="A trace of it; may repeat.")],
    shot: Annotated[
        list[Path], typer.Option(metavar="F", help="LO on, signal blocked; may repeat.")
    ],
    dark: Annotated[
        list[Path] | None,
        typer.Option(metavar="F", help="LO off; may repeat. T and the key rate need it."),
    ] = None,
    channel: Channels = None,
    sample_rate: SampleRate = None,
    output: NewCapture = None,
    power: Annotated[
        list[str] | None,
        typer.Option(
            metavar="W", help="Into the channel, with each power waveform; silence first."
        ),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Make a capture from saved traces, and analyse it."""
    conditions: list[str] = []
    with console.progress("Importing") as advance:
        target = output or deferred.fresh_name("import")
        result = deferred.import_traces(
            waveform,
            signal,
            shot,
            dark or (),
            target,
            sample_rate,
            settings or (),
            advance,
            channel or (),
            [deferred.parse_reading(text, "--power") for text in power or ()],
            conditions.append,
        )
    for condition in conditions:
        console.note(f"Note: {condition}")
    deferred.summary.show_result(result, as_json)

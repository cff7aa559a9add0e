"""The command that characterises the detector."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp import console, deferred
from labapp.commands.options import (
    AliceAddress,
    BenchFile,
    Channels,
    Json,
    SampleRate,
    Secret,
    Seed,
    Settings,
    with_station,
)
from labapp.commands.saving import name_file, perform_and_name
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from procedures.analysis.detector_result import DetectorResult

_SHOWN = 8


def detector(
    bench: BenchFile = None,
    settings: Settings = None,
    min_dbm: Annotated[
        float | None, typer.Option(metavar="P", help="The lowest LO power; else the laser's.")
    ] = None,
    max_dbm: Annotated[
        float | None, typer.Option(metavar="P", help="The highest; else what the limits allow.")
    ] = None,
    powers: Annotated[
        int | None, typer.Option(metavar="N", help="How many LO powers.  [default: 16]")
    ] = None,
    seed: Seed = None,
    table: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE.csv", help="Fit your own table of power and noise."),
    ] = None,
    as_json: Json = False,
    dark: Annotated[
        list[Path] | None, typer.Option(metavar="F", help="A saved trace with the LO off.")
    ] = None,
    shot: Annotated[
        list[Path] | None,
        typer.Option(metavar="F", help="A saved trace of the LO alone; one for each power."),
    ] = None,
    lo_power: Annotated[
        list[str] | None,
        typer.Option(metavar="P", help="Of each --shot, in W or as 8mW; the working power first."),
    ] = None,
    lo_power_error: Annotated[
        str | None,
        typer.Option(metavar="E", help="The relative error of the powers' ratio.  [default: 0.01]"),
    ] = None,
    channel: Channels = None,
    sample_rate: SampleRate = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.json",
            help="The result file; on a bench, else named by time.",
        ),
    ] = None,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Find the detector's linear range, clearance and intensity noise."""
    power_error = _power_error(lo_power_error)
    has_traces = bool(dark or shot or lo_power)
    has_ladder = any(given is not None for given in (min_dbm, max_dbm, powers, seed))
    if not has_traces and (channel or sample_rate is not None):
        raise InputError("--channel and --sample-rate describe traces; give --dark and --shot too.")
    if has_traces and table is not None:
        raise InputError("Give either a table with --from, or traces with --dark and --shot.")
    if has_ladder and (has_traces or table is not None):
        raise InputError(
            "Saved data step no laser; leave out --min-dbm, --max-dbm, --powers and --seed."
        )
    loaded = deferred.load_bench(bench, with_station(settings, alice, secret))
    is_saved_data = has_traces or table is not None
    if output is not None:
        deferred.check_result_name(output)
    if has_traces:
        powers_w = [deferred.parse_lo_power(text) for text in lo_power or ()]
        files = dark or (), shot or ()
        with console.progress("Reading the traces") as advance:
            result = deferred.from_traces(
                loaded, *files, powers_w, sample_rate, channel or (), power_error, advance
            )
    elif table is not None:
        result = deferred.from_table(table, loaded, power_error)
    else:
        count = {} if powers is None else {"powers": powers}
        output = output or deferred.fresh_name("detector", ".json")
        procedure = deferred.DetectorRun(
            loaded, seed, min_dbm, max_dbm, **count, power_error=power_error, output=output
        )
        perform_and_name(procedure, output)
        assert procedure.result is not None
        result = procedure.result
    if is_saved_data and output is not None:
        deferred.write_result(output, "detector", loaded.model_dump(mode="json"), result)
        name_file(output)
    if as_json:
        console.print_json(result)
    else:
        _show(result)
    if not has_traces and math.isnan(result.recommended_lo_power_w):
        raise RunError("No LO power can be recommended; the notes say why.")


def _power_error(text: str | None) -> float:
    if text is None:
        return deferred.POWER_ERROR
    number = text.strip().replace(",", ".")
    try:
        return float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        raise InputError(f"--lo-power-error {text!r} is no number; write 0.01 or 1%.") from None


def _show(result: "DetectorResult") -> None:

    for found in result.detectors:
        if found.channel is not None:
            console.say(f"Detector on channel {found.channel} ({result.origin})")
        points = [
            (
                f"{point.lo_power_w * 1e3:.4g}",
                f"{point.noise:.4g}",
                deferred.figure(point.deviation, "{:+.1%}"),
                "yes" if point.linear else "no",
            )
            for point in found.points
        ]
        header = "LO (mW)", f"Noise ({result.noise_unit})", "Off the line", "Linear"
        tables: list[list[tuple[str, ...]]] = [[header, *points]]
        if found.clearance:
            bands = found.clearance[:: len(found.clearance) // _SHOWN]
            tables.append(
                [
                    ("Frequency (MHz)", *(f"{band.frequency_hz / 1e6:.0f}" for band in bands)),
                    ("Clearance (dB)", *(f"{band.clearance_db:.1f}" for band in bands)),
                ]
            )
        facts = deferred.detector_rows(found, result.noise_unit)
        if result.origin == "traces":  # too few powers to judge a linear range
            tables = [[row[:2] for row in tables[0]]]
            facts = [fact for fact in facts if fact[0] in ("Dark noise", "Spurs")]
        tables.append([*facts])
        for rows in tables:
            console.print_table(rows)
            console.say()
    for name, text in deferred.lo_advice(result):
        console.say(f"{name}: {text}")
    if lines := deferred.intensity_settings(result):
        console.say("\n".join(["", *lines]))

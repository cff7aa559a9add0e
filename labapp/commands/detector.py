"""The command that characterises the detector."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp.commands.options import BenchFile, Json, Seed, Settings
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
) -> None:
    """Find the detector's linear range, clearance and bandwidth."""
    from labapp import console

    if table is not None:
        from procedures.analysis.detector_result import from_table

        if settings or any(given is not None for given in (bench, min_dbm, max_dbm, powers, seed)):
            raise InputError("--from uses no bench; leave out every other option but --json.")
        result = from_table(table)
    else:
        from procedures.bench.loading import load_bench
        from procedures.detector import DetectorRun

        count = {} if powers is None else {"powers": powers}
        procedure = DetectorRun(load_bench(bench, settings or ()), seed, min_dbm, max_dbm, **count)
        console.perform_with_progress(procedure)
        assert procedure.result is not None
        result = procedure.result
    if as_json:
        console.print_json(result)
    else:
        _show(result)
    if math.isnan(result.recommended_lo_power_w):
        raise RunError("No LO power can be recommended; the notes say why.")


def _show(result: "DetectorResult") -> None:
    from labapp import console
    from labapp.optics_wording import detector_rows, figure, lo_advice

    for found in result.detectors:
        if found.channel is not None:
            console.say(f"Detector on channel {found.channel} ({result.origin})")
        points = [
            (
                f"{point.lo_power_w * 1e3:.4g}",
                f"{point.noise:.4g}",
                figure(point.deviation, "{:+.1%}"),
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
        tables.append([*detector_rows(found, result.noise_unit)])
        for rows in tables:
            console.print_table(rows)
            console.say()
    for name, text in lo_advice(result):
        console.say(f"{name}: {text}")

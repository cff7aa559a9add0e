"""The command that characterises the detector."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labapp.commands.options import BenchFile, Json, Seed, Settings
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from procedures.detector_result import Detector, DetectorResult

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
        from procedures.detector_result import from_table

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


def _figure(value: float, form: str) -> str:
    from labapp.wording import NOT_MEASURED

    return form.format(value) if math.isfinite(value) else NOT_MEASURED


def _rows(found: "Detector", unit: str) -> list[tuple[str, str]]:
    from labapp.wording import NOT_MEASURED, with_error

    low_mw, high_mw = found.linear_min_w * 1e3, found.linear_max_w * 1e3
    spurs = [
        f"{spur.frequency_hz / 1e6:.1f} MHz ({spur.rms_v * 1e3:.2g} mV rms"
        f"{'' if spur.in_dark else ', only with the LO'})"
        for spur in sorted(found.spurs or (), key=lambda spur: -spur.rms_v)
    ]
    if len(spurs) > _SHOWN:
        spurs[_SHOWN:] = [f"{len(spurs) - _SHOWN} weaker ones in --json"]
    linear = f"{low_mw:.3g} to {high_mw:.3g} mW, within {found.tolerance:.1%}"
    return [
        ("Linear range", linear if math.isfinite(low_mw) else "none"),
        ("Log-log slope", with_error(found.log_log_slope, found.log_log_slope_stderr)),
        ("Saturation", _figure(found.saturation_w * 1e3, "has set in at {:.3g} mW")),
        ("Dark noise", f"{found.dark_noise:.4g} {unit}"),
        ("Clearance", _figure(found.clearance_db, "{:.2f} dB at the recommended power")),
        ("Electronic noise", _figure(found.electronic_noise, "{:.3g} SNU at that power")),
        ("Bandwidth", _figure(found.bandwidth_hz / 1e6, "{:.0f} MHz")),
        ("Spurs", NOT_MEASURED if found.spurs is None else ", ".join(spurs) or "none found"),
    ]


def _show(result: "DetectorResult") -> None:
    from labapp import console

    for found in result.detectors:
        if found.channel is not None:
            console.say(f"Detector on channel {found.channel} ({result.origin})")
        points = [
            (
                f"{point.lo_power_w * 1e3:.4g}",
                f"{point.noise:.4g}",
                _figure(point.deviation, "{:+.1%}"),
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
        tables.append([*_rows(found, result.noise_unit)])
        for rows in tables:
            console.print_table(rows)
            console.say()
    if math.isfinite(result.recommended_lo_power_w):
        console.say(
            f"Recommended LO power: {result.recommended_lo_power_w * 1e3:.3g} mW "
            f"({result.recommended_lo_power_dbm:.2f} dBm)"
        )
    for note in result.notes:
        console.say(f"Note: {note}")

"""`labapp sweep`. Register it with `context_settings=CONTEXT_SETTINGS`, or -3 reads as an option."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labapp import console, deferred
from labapp.commands.options import BenchFile, Json, Seed, Settings
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from procedures.calibration_run import CalibrationRun
    from procedures.sweep import Sweep

Notices = dict[int, list[tuple[str, str]]]  # by point
CONTEXT_SETTINGS = {"ignore_unknown_options": True}


def sweep(
    key: Annotated[str, typer.Argument(metavar="SECTION.KEY", help="The setting to scan.")],
    values: Annotated[
        list[str], typer.Argument(metavar="VALUES...", help="Its values, or START:STOP:COUNT.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="For captures and the table.")
    ],
    bench: BenchFile = None,
    settings: Settings = None,
    frames: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Data frames of each point.")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Scan a setting, with a run at each value. The same command resumes."""
    for word in (key, *values):
        if re.match(r"-[-a-zA-Z]", word):
            raise InputError(f"{word} is not an option; `labapp sweep --help` lists them.")
    counted = [] if frames is None else [f"run.frames={frames}"]
    loaded = deferred.load_bench(bench, [*(settings or ()), *counted])
    scan = deferred.Sweep(loaded, key, deferred.parse_values(key, values), output, seed)
    with console.progress(f"Opening {output}") as advance:
        scan.open(advance)
    notices = _measure(scan)
    if as_json:
        console.print_json({"key": scan.key, "table": str(scan.table), "points": scan.rows})
    else:
        _print_points(scan, notices)
    scan.write_table()
    if failed := scan.pending:
        causes = "".join(
            f"\n  Point {p.number}, {p.label}: {scan.rows[p.number - 1]['error']}" for p in failed
        )
        raise RunError(
            f"{len(failed)} of {len(scan.points)} points failed; the same command tries them "
            f"again.{causes}"
        )


def _measure(scan: "Sweep") -> Notices:

    notices: Notices = {}

    def perform(run: "CalibrationRun") -> None:
        console.perform_with_progress(run)
        notices[point.number] = deferred.notice_rows(run.result) if run.result else []

    total = len(scan.points)
    if done := total - len(scan.pending):
        console.note(f"{done} of {total} points are finished already.")
    try:
        for point in scan.pending:
            console.note(f"Point {point.number} of {total}: {point.label}")
            if error := scan.measure(point, perform)["error"]:
                console.note(f"Point {point.number} failed: {error}")
    except BaseException:
        console.note(
            f"{scan.folder} holds {total - len(scan.pending)} of {total} points; the same command "
            "resumes."
        )
        raise
    return notices


def _cells(row: dict[str, Any]) -> tuple[str, ...]:

    if row["status"] != "finished":
        return row["status"], "", "", ""
    number = {name: float("nan") if value is None else value for name, value in row.items()}
    return (
        deferred.with_error(number["transmittance"], number["transmittance_stderr"]),
        deferred.with_error(number["excess_noise"], number["excess_noise_stderr"]),
        deferred.key_rate(
            *(number[f"key_rate_{name}"] for name in ("bps", "bps_stderr", "low_bps"))
        ),
        str(row["subchannels_used"]),
    )


def _print_points(scan: "Sweep", notices: Notices) -> None:

    origin = " (simulated bench)" if any(r["origin"] == "simulated" for r in scan.rows) else ""
    console.say(f"{scan.table}{origin}")
    header = ("Point", scan.key, "Transmittance", "Excess noise", "Key rate", "Sub-channels")
    rows = [(row["point"], row[scan.key], *_cells(row)) for row in scan.rows]
    console.print_table([header, *rows], "  ")
    for number, row in enumerate(scan.rows, 1):
        # The row of a resumed point does not say whether its alarms have cleared.
        if number not in notices and (row["alarms"] or row["warnings"]):
            notices[number] = deferred.notice_rows(
                deferred.reprocess(scan.folder / str(row["capture"]))
            )
        for title, text in notices.get(number, ()):
            console.say(f"{title} at point {number}: {text}")

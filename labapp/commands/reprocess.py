"""Analysing captures again."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labapp import console, deferred
from labapp.commands.options import Json, Settings
from procedures.errors import InputError, RunError

if TYPE_CHECKING:
    from procedures.offline.campaign.campaign import Campaign
    from procedures.offline.campaign.task import Outcome


def reprocess(
    sources: Annotated[
        list[Path], typer.Argument(metavar="FILE.h5...", help="Captures, or folders of them.")
    ],
    settings: Settings = None,
    table: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="TABLE.csv", help="A summary table; the same command resumes."
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Processes; else as many as cores and work repay."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Work on a Dask cluster that shares the files."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Analyse captures again from their stored samples. They are never changed."""
    if jobs is not None and scheduler is not None:
        raise InputError("--jobs counts local processes, and --scheduler uses none; give one.")
    campaign = deferred.Campaign(sources, settings or (), table)
    total = len(campaign.tasks)
    title = f"Reprocessing {sources[0].name if campaign.is_lone else _count(total)}"
    outcomes: dict[int, Outcome] = {}
    notices: dict[int, list[tuple[str, str]]] = {}
    try:
        with (
            console.progress(title) as advance,
            contextlib.closing(campaign.work(jobs, scheduler, advance)) as work,
        ):
            for number, outcome in work:
                if as_json or campaign.is_lone:  # whole results are large
                    outcomes[number] = outcome
                if outcome.result:
                    notices[number] = deferred.notice_rows(outcome.result)
                if outcome.error and not campaign.is_lone:
                    console.note(f"Failed: {campaign.tasks[number].path}")
    except (KeyboardInterrupt, RunError):
        if table and (kept := sum(_is_done(row) for row in campaign.rows)):
            console.note(f"{kept} of {_count(total)} finished; the same command resumes.")
        raise
    if campaign.resumed:
        console.note(f"{campaign.resumed} of {_count(total)} finished already, and not done again.")
    if campaign.is_lone:
        _show_lone(outcomes[0], as_json)
        return
    if as_json:
        console.print_json(
            [_entry(task.path, outcomes[n]) for n, task in enumerate(campaign.tasks)]
        )
    else:
        _print_rows(campaign, notices)
    if errors := [str(row["error"]) for row in campaign.rows if "error" in row]:
        raise RunError("\n  ".join([f"{len(errors)} of {_count(total)} failed.", *errors]))


def _count(captures: int) -> str:
    return f"{captures} capture{'s' * (captures != 1)}"


def _is_done(row: dict[str, Any]) -> bool:
    return "transmittance" in row


def _entry(path: Path, outcome: "Outcome") -> object:
    return {"capture": str(path), "error": outcome.error} if outcome.error else outcome.result


def _show_lone(outcome: "Outcome", as_json: bool) -> None:

    if outcome.result:
        (console.print_json if as_json else deferred.summary.print_result)(outcome.result)
    if outcome.error:
        raise (InputError if outcome.is_bad_input else RunError)(outcome.error)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:

    if not _is_done(row):
        return "failed", "", "", "", ""
    number = {name: float("nan") if value is None else value for name, value in row.items()}
    return (
        deferred.with_error(number["transmittance"], number["transmittance_stderr"]),
        deferred.with_error(number["excess_noise"], number["excess_noise_stderr"]),
        deferred.key_rate(
            *(number[f"key_rate_{name}"] for name in ("bps", "bps_stderr", "low_bps"))
        ),
        f"{row['frames'] - row['frames_rejected']} of {row['frames']}",
        row["origin"],
    )


def _print_rows(campaign: "Campaign", notices: dict[int, list[tuple[str, str]]]) -> None:

    header = ("Capture", "Transmittance", "Excess noise", "Key rate", "Frames used", "Origin")
    console.print_table([header, *((row["capture"], *_cells(row)) for row in campaign.rows)])
    for number, row in enumerate(campaign.rows):
        for title, text in notices.get(number, ()):
            console.say(f"{title} in {row['capture']}: {text}")

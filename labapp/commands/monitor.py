"""Watching a link until stopped."""

import time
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


def monitor(
    bench: BenchFile = None,
    settings: Settings = None,
    frames: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N frames, not at Ctrl-C.")
    ] = None,
    seed: Seed = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For the captures; else named by time."
        ),
    ] = None,
    as_json: Json = False,
    alice: AliceAddress = None,
    secret: Secret = None,
) -> None:
    """Measure until stopped, with alarms, recalibrating when needed."""

    folder = output or deferred.fresh_name("monitor", "")
    loaded = deferred.load_bench(bench, with_station(settings, alice, secret))
    procedure = deferred.Monitor(loaded, folder, seed, frames)
    tell = console.note if as_json else console.say
    shown, shown_s = None, 0.0
    cleared: set[object] = set()

    def show(last: bool = False) -> None:
        nonlocal shown, shown_s, cleared
        while procedure.news:
            news = procedure.news.popleft()
            text = news if isinstance(news, str) else f"ALARM {news.message}"
            tell(f"{time.strftime('%H:%M:%S')} {text}")
        result = procedure.result
        if result and result is not shown and (last or time.monotonic() - shown_s > 2):
            ended = [alarm for alarm in result.alarms if not alarm.active]
            for alarm in ended:
                if alarm not in cleared:
                    tell(
                        f"{time.strftime('%H:%M:%S')} {': '.join(deferred.alarm_row(alarm, result))}"
                    )
            cleared = set(ended)
            tell(f"{time.strftime('%H:%M:%S')} {deferred.status_line(result)}")
            shown, shown_s = result, time.monotonic()

    console.note(f"Calibrating. Captures go to {folder}; Ctrl-C stops.")
    try:
        deferred.perform(procedure, show)
    except KeyboardInterrupt:
        console.note("Stopped; the bench is safe.")
        raise
    finally:
        show(last=True)
        if as_json:
            captures, alarms = list(procedure.captures), list(procedure.alarms)
            console.print_json({"captures": captures, "alarms": alarms, "result": procedure.result})

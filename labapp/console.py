"""Talking to the terminal. Results go to standard output, all else to standard error."""

import contextlib
import json
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labapp import deferred
from procedures.formats.json_values import plain

if TYPE_CHECKING:
    from procedures.base import BenchProcedure

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """File names, notes and instruments' replies must not steer the terminal."""
    return _CONTROL.sub("?", text)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def note(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not stop a run from ending
        print(printable(text), file=sys.stderr, flush=True)


def print_json(value: object, indent: int | None = 1) -> None:
    print(json.dumps(plain(value), indent=indent, allow_nan=False), flush=True)


def print_written(paths: Sequence[Path], as_json: bool, advice: str = "") -> None:
    names = [str(path) for path in paths]
    if as_json:
        print_json({"files": names})
    else:
        say(f"Wrote {' and '.join(names)}. {advice}".rstrip())


def as_argument(path: Path) -> str:
    """Return a name as it must be typed in a command."""
    if os.name == "nt":
        return f'"{path}"' if " " in str(path) else str(path)
    return shlex.quote(str(path))


def print_table(rows: Sequence[Sequence[object]], indent: str = "") -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def _cell(value: object) -> str:
    return f"{value:.9g}" if isinstance(value, float) else "-" if value is None else str(value)


def print_tree(tree: dict[str, Any], indent: str = "") -> None:
    for key, value in plain(tree).items():
        if value in ("", [], {}):
            continue
        if isinstance(value, dict):
            say(f"{indent}{key}:")
            print_tree(value, indent + "  ")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            say(f"{indent}{key}:")
            rows = [[_cell(cell) for cell in row.values()] for row in value]
            print_table([list(value[0]), *rows], indent + "  ")
        elif key == "notes":
            say(f"{indent}notes:")
            for sentence in value:
                say(f"{indent}  {sentence}")
        else:
            say(f"{indent}{key}: {_cell(value)}")


@contextlib.contextmanager
def progress(title: str, as_lines: bool = False) -> Iterator[Callable[..., None]]:
    """Yield `advance(fraction, stage)`: a bar on a terminal, and a line per stage in a log."""
    terminal = deferred.Console(stderr=True)
    columns = (
        deferred.BarColumn(),
        deferred.TimeRemainingColumn(),
        deferred.TextColumn("{task.description}", markup=False),
    )
    shown, has_bar = "", terminal.is_terminal and not as_lines
    with deferred.Progress(*columns, console=terminal, transient=True, disable=not has_bar) as bar:
        task = bar.add_task(printable(title), total=1.0)

        def advance(fraction: float, stage: str = title) -> None:
            nonlocal shown
            bar.update(task, completed=fraction, description=printable(stage))
            if stage != shown and not has_bar:
                note(stage)
            shown = stage

        yield advance


def perform_with_progress(procedure: "BenchProcedure") -> None:

    try:
        with progress("Starting", procedure.bench.needs_operator) as advance:
            deferred.perform(procedure, lambda: advance(procedure.fraction, procedure.stage))
    except KeyboardInterrupt:
        note("Interrupted; the bench is safe.")
        raise

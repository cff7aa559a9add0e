"""Telling the user of a result file. Standard output stays as it is without one."""

from pathlib import Path
from typing import TYPE_CHECKING

from labapp import console

if TYPE_CHECKING:
    from procedures.base import BenchProcedure


def name_file(path: Path) -> None:
    console.note(f"Wrote {path}; `labapp report {console.as_argument(path)}` makes a page of it.")


def perform_and_name(procedure: "BenchProcedure", output: Path | None) -> None:
    """A procedure that fails or is stopped keeps its readings too."""
    try:
        console.perform_with_progress(procedure)
    finally:
        if output is not None and output.exists():
            name_file(output)

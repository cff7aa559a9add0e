"""What several sheets share."""

import dataclasses
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from labapp.sheets.model import Sheet
from procedures.bench.loading import stored_bench
from procedures.bench.model import Bench
from procedures.bench.template import flat_settings
from procedures.formats.result_files import StoredResult

SIMULATED = "The simulated bench: these are no measurements of real hardware"
_ENDINGS = {
    "running": [],
    "finished": [],
    "aborted": ["It was stopped before its end; this is what had been measured by then."],
}


def setting_rows(bench: Bench, is_simulated: bool) -> list[tuple[str, str]]:
    return [
        (key, value)
        for key, value in flat_settings(bench).items()
        if value and (is_simulated or not key.startswith("simulation."))
    ]


def bench_rows(bench: Bench) -> list[tuple[str, str]]:
    note = [("Note", bench.run.note)] * bool(bench.run.note)
    return [("Source", SIMULATED if bench.is_simulated else "Instruments"), *note]


def completed(sheet: Sheet, stored: StoredResult) -> Sheet:
    """Add what every result file tells: its time, its bench and how the procedure ended."""
    bench = stored_bench(stored.bench_tables, Path(f"The {stored.kind} result"))
    failure: Sequence[str] = [f"It failed: {stored.result.get('error')}"]
    return dataclasses.replace(
        sheet,
        title=sheet.title + " (simulated)" * bench.is_simulated,
        measured=datetime.fromisoformat(stored.created_utc),
        rows=[*sheet.rows, *bench_rows(bench)],
        warnings=[*_ENDINGS.get(stored.result.get("status", "finished"), failure), *sheet.warnings],
        settings=setting_rows(bench, bench.is_simulated),
    )

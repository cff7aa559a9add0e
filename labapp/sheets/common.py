"""What several sheets share."""

import dataclasses
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from labapp.sheets.model import Figure, Sheet
from labapp.wording import NOT_MEASURED, NOT_RESOLVED, bit_rate, key_rate, rate_name, with_error
from procedures.analysis.result import Result
from procedures.analysis.result_table import Row
from procedures.bench.loading import stored_bench
from procedures.bench.model import Bench
from procedures.bench.template import flat_settings
from procedures.formats.result_files import StoredResult

SIMULATED = "The simulated bench: these are no measurements of real hardware"
_SAVED_DATA = {
    "table": "A table of power and noise; the time is that of its fit",
    "traces": "Saved traces; the time is that of their fit",
}
_ENDINGS: dict[str, list[str]] = {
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
    saved = _SAVED_DATA.get(stored.result.get("origin", ""))
    is_simulated = bench.is_simulated and not saved
    return dataclasses.replace(
        sheet,
        title=sheet.title + " (simulated)" * is_simulated,
        measured=datetime.fromisoformat(stored.created_utc),
        rows=[*sheet.rows, *([("Source", saved)] if saved else bench_rows(bench))],
        warnings=[*_ENDINGS.get(stored.result.get("status", "finished"), failure), *sheet.warnings],
        settings=setting_rows(bench, is_simulated),
    )


def result_figures(result: Result, detail: str, suffix: str) -> list[Figure]:
    """`suffix` and `detail` say which part of a longer measurement the figures are of."""
    rate = key_rate(result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps)
    texts = {
        "T": with_error(result.transmittance, result.transmittance_stderr),
        "Excess noise": with_error(result.excess_noise, result.excess_noise_stderr, "SNU"),
        rate_name(result): rate,
        "Finite-size rate": bit_rate(result.finite_key_rate_bps),
    }
    return [Figure(name + suffix, text, None, detail) for name, text in texts.items()]


def rate_values(bps: float, stderr: float, low_bps: float, is_projection: bool) -> Row:
    """Return a rate's cells in a CSV. One that is not resolved has no number there."""
    if not low_bps > 0:
        status = NOT_RESOLVED if low_bps <= 0 else NOT_MEASURED
        return {"key_rate_status": status, "key_rate_low_bps": low_bps}
    return {
        "key_rate_status": "projection" if is_projection else "resolved",
        "key_rate_bps": bps,
        "key_rate_bps_stderr": stderr,
        "key_rate_low_bps": low_bps,
    }


def rate_cells(result: Result) -> Row:
    rate = result.key_rate_bps, result.key_rate_bps_stderr, result.key_rate_low_bps
    finite: Row = {"finite_key_rate_bps": result.finite_key_rate_bps}
    return rate_values(*rate, bool(result.no_finite_key_reason)) | finite

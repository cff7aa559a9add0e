"""Results as rows of a table, and tables as CSV that a spreadsheet cannot run."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence

from procedures.analysis.result import Result
from procedures.formats.json_values import plain

Row = dict[str, object]

SUMMARY_COLUMNS = (
    "status",
    "receiver",
    "frames",
    "frames_rejected",
    "subchannels_used",
    "transmittance",
    "transmittance_stderr",
    "excess_noise",
    "excess_noise_stderr",
    "electronic_noise",
    "modulation_variance",
    "key_rate",
    "finite_key_rate",
    "key_rate_bps",
    "key_rate_bps_stderr",
    "finite_key_rate_bps",
    "wall_key_rate_bps",
    "linewidth_hz",
    "codeword_error_rate",
    "codeword_error_rate_low",
    "codeword_error_rate_high",
    "origin",
    "capture",
    "alarms",
    "warnings",
    "key_rate_low_bps",
    "secret",
)
# Where decimals have commas, a spreadsheet also begins a cell after a semicolon, even in quotes.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\n]))(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def summary_row(result: Result) -> Row:
    """Return the `SUMMARY_COLUMNS` of a result, with None for what was not measured."""
    words = result.collective_detection
    values = vars(result) | {
        "subchannels_used": result.column("selected").sum() if result.measured else None,
        "linewidth_hz": result.lock.linewidth_hz if result.lock and not result.homodyne else None,
        "codeword_error_rate": words and words.error_rate,
        "codeword_error_rate_low": words and words.error_rate_low,
        "codeword_error_rate_high": words and words.error_rate_high,
        "alarms": " ".join(dict.fromkeys(alarm.message for alarm in result.alarms)),
        "warnings": " ".join(result.warnings),
    }
    return {name: plain(values[name]) for name in SUMMARY_COLUMNS}


def csv_cell(value: object) -> str:
    value = plain(value)
    if value is None:
        return ""
    if isinstance(value, int | float):
        return json.dumps(value)
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return _FORMULA.sub("'", _CONTROL.sub(" ", text))


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """Return a table as UTF-8 CSV, for `files.create`. Numbers keep all their digits.

    None, NaN and missing values are empty. Text that could be a formula gets an apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(csv_cell, columns))
    writer.writerows([csv_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="replace")

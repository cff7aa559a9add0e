import csv
import dataclasses
import io
import math
import re

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from procedures.analysis.result_table import SUMMARY_COLUMNS, csv_bytes, summary_row


def cells(data, delimiter=","):
    return list(csv.reader(io.StringIO(data.decode(), newline=""), delimiter=delimiter))


def test_a_summary_row_repeats_the_json(quick_run):
    row, full = summary_row(quick_run), quick_run.as_json()
    assert tuple(row) == SUMMARY_COLUMNS
    for name in ("transmittance", "excess_noise_stderr", "key_rate_bps", "frames", "capture"):
        assert row[name] == full[name]
    assert row["subchannels_used"] == sum(sub["selected"] for sub in full["subchannels"])
    assert row["codeword_error_rate"] is None
    unused = tuple(dataclasses.replace(sub, selected=False) for sub in quick_run.subchannels)
    unmeasured = summary_row(
        dataclasses.replace(quick_run, transmittance=math.nan, lock=None, subchannels=unused)
    )
    for name in ("transmittance", "subchannels_used", "linewidth_hz"):
        assert unmeasured[name] is None


def test_unmeasured_values_are_empty_and_zero_is_not():
    row = {"a": None, "b": math.nan, "c": np.float32("inf"), "e": 0.0, "f": np.int64(-3)}
    assert cells(csv_bytes("abcdef", [row]))[1] == ["", "", "", "", "0.0", "-3"]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_keep_every_digit(number):
    assert float(cells(csv_bytes(["x"], [{"x": number}]))[1][0]) == number


@given(st.text('=+-@;,"\t\r\n\0 a1', max_size=8))
@example("a;=1+1")
@example("\r=1")
def test_text_is_never_a_formula_whichever_separator_a_spreadsheet_takes(text):
    data = csv_bytes(["n", text + "x"], [{"n": 1, text + "x": text}])
    assert [len(row) for row in cells(data)] == [2, 2]
    for delimiter in ",;\t":
        for row in cells(data, delimiter):
            assert not any(re.match(r"\s*[=+\-@]", cell) for cell in row)


def test_harmless_text_is_unchanged():
    text = 'Zoë\'s "long" fibre, 5-10 km; a = b'
    assert cells(csv_bytes(["note"], [{"note": text}]))[1] == [text]

import base64
import csv
import re
from html import escape
from pathlib import Path

import numpy as np
import pytest

from labapp.wording import result_rows
from procedures import open_capture, run
from procedures.offline.viewing import view_of
from tests.support import quick_bench

MARKUP = '=cmd|"x" <script>alert(1)</script>'


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_report_stands_alone_with_the_numbers_of_json(cli, quick_run):
    assert cli("report", quick_run.capture, "-o", "run.html").status == 0
    page = Path("run.html").read_text()
    for name, text in result_rows(quick_run):
        assert f"<td>{name}</td><td>{escape(text)}</td>" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) >= 5
    for source in sources:
        assert b"<svg" in base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
    assert "N7711A" in page
    assert "detector.efficiency" in page
    assert cli("report", quick_run.capture, "-o", "run.html").status == 2


def test_the_tables_hold_the_numbers_of_json(cli, quick_run):
    assert cli("export", quick_run.capture, "-o", "run").status == 0
    rows = table("run-subchannels.csv")
    assert [float(row["transmittance"]) for row in rows] == list(quick_run.column("transmittance"))
    frames = table("run-frames.csv")
    assert [row["kind"] for row in frames] == ["pilot", "pilot", "data", "data"]
    for row in frames[2:]:
        error = float(row["transmittance"]) - quick_run.transmittance
        assert abs(error) < 4 * float(row["transmittance_stderr"])


def test_markup_and_formulas_stay_text(cli):
    settings = {"run.note": MARKUP, "users.links": [{"name": MARKUP}, {"name": "$^$"}]}
    run(quick_bench(settings | {"run.frames": 1, "detection.mode": "collective"}), "<b>.h5", seed=1)
    assert cli("report", "<b>.h5").status == cli("export", "<b>.h5").status == 0
    page = Path("<b>.html").read_text()
    assert escape(MARKUP) in page
    assert "<script" not in page
    assert "<b>" not in page
    assert table("<b>-subchannels.csv")[0]["user"] == "'" + MARKUP


def test_the_plots_have_their_units(quick_run):
    with open_capture(quick_run.capture) as capture:
        view = view_of(capture)
        trace = capture.record(view.frame.number).traces[0]
    frequency_hz, density = view.frame.spectrum
    power_v2 = density.sum() * frequency_hz[0]
    assert power_v2 == pytest.approx(trace.codes.var() * trace.volts_per_code**2, rel=0.15)
    volts, counts = view.frame.levels[0]
    assert counts.sum() == trace.codes.size
    assert np.average(volts**2, weights=counts) == pytest.approx(
        np.mean((trace.codes * trace.volts_per_code) ** 2), rel=0.01
    )
    # Bob's variance on a sub-channel in use is 1 + v_el + eta T V_A / 2.
    symbols, used = view.frame.symbols, quick_run.column("selected")
    variance = np.mean(np.abs(symbols.bob_v * symbols.to_snu)[:, used] ** 2) / 2
    expected = 1 + quick_run.electronic_noise + 0.35 * 0.631 * quick_run.modulation_variance
    assert variance == pytest.approx(expected, rel=0.03)

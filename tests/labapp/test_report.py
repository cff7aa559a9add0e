import base64
import csv
import dataclasses
import re
from html import escape
from pathlib import Path

import numpy as np
import pytest

from labapp.charts.catalog import CHARTS, GROUPS
from labapp.wording import result_rows, spur_rows
from procedures import open_capture, run
from procedures.analysis.history import FrameRow, History, View
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from procedures.offline.viewing import view_of
from tests.support import BRIEF, quick_bench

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


def test_a_runs_plots_give_no_value_for_a_rate_that_is_not_resolved(quick_run):
    row = FrameRow(5, "data", 1.0, "", key_rate_bps_so_far=3e6, key_rate_low_bps_so_far=0.0)
    view = View(dataclasses.replace(quick_run, key_rate_low_bps=0.0), rows=(row,))
    for name in ("Key rate", "Key history"):
        (series,) = CHARTS[name](view).series
        assert (series.name, series.y.any()) == ("not resolved", False)


def test_the_budgets_shares_are_those_of_the_variance(quick_run):
    chart = CHARTS["Budget"](View(quick_run))
    counting = quick_run.error_budget.statistical_excess_noise / quick_run.excess_noise_stderr
    assert chart.series[1].y[chart.ticks.index("statistics")] == pytest.approx(100 * counting**2)
    assert max(map(len, GROUPS)) <= 6


def test_response_spurs_and_polarisation_have_their_place(cli):
    rough = {
        "polarisation.model": "MPC320",
        "simulation.polarisation_rad": [np.pi / 2, 0],
        "simulation.spur_v": 0.002,
        "simulation.spur_hz": 6e8,
    }
    procedure = CalibrationRun(quick_bench(BRIEF | rough), Path("rough.h5"), 1)
    procedure.history = History()
    perform(procedure)
    with open_capture("rough.h5") as capture:
        view = view_of(capture)
    assert view.adjustments == procedure.history.view.adjustments
    # At a right angle on the Poincare sphere, half the light meets the LO.
    assert CHARTS["Polarisation"](view).series[0].y == pytest.approx([3.01], abs=0.3)
    assert CHARTS["Spectrum"](view).series[-1].x == pytest.approx([600], abs=0.1)
    assert spur_rows(view.result)[1][0] == "600.00"
    # The AWG holds each sample, and the driver has one pole.
    response = CHARTS["Response"](view).series[0]
    expected = np.sinc(response.x / 2000) ** 2 / (1 + (response.x / 2000) ** 2)
    assert response.y == pytest.approx(expected / expected.mean(), abs=0.01)

"""A sweep's and a monitor's curves."""

import csv
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import labapp
from calibration.security.key_rate import Protocol
from labapp.report import write_report
from labapp.sheets.catalog import live_sheet, stored_sheet
from labapp.sheets.sweep import sweep_sheet
from procedures.errors import Aborted
from procedures.offline.sweep_folder import SweepView
from procedures.offline.sweep_theory import theory
from procedures.offline.thinning import Thinned
from procedures.sweep import Sweep
from tests.support import BRIEF, quick_bench

FLAT = {"simulation.ripple_db": 0, "simulation.echoes": [], "simulation.noisy_band_excess": 0}


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def series(sheet, chart):
    return {each.name: each for each in sheet.charts[chart].series}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Two points with key, one without, and one that waits."""
    folder = tmp_path_factory.mktemp("sweep") / "loss"
    scan = Sweep(quick_bench(BRIEF | FLAT), "simulation.loss_db", [0.5, 1, 13, 14], folder, 1)
    scan.open()
    for point in scan.points[:3]:
        before = live_sheet(scan)
        assert live_sheet(scan) is before
        scan.measure(point)
        assert live_sheet(scan) is not before
    return scan


def changed(view, key, values, **columns):
    """Return the first two points as if another key had been swept."""
    points = [
        dataclasses.replace(
            point,
            value=values[n],
            result=dataclasses.replace(point.result, **{k: v[n] for k, v in columns.items()}),
        )
        for n, point in enumerate(view.points[:2])
    ]
    return SweepView(key, tuple(points))


def test_a_sweeps_curves_follow_the_closed_forms(swept):
    sheet = live_sheet(swept)
    drawn = series(sheet, "T")
    points, line = drawn["measured"], drawn["the set loss"]
    assert points.x.tolist() == [0.5, 1, 13]
    assert np.all(np.abs(points.y - 10 ** (-points.x / 10)) < 4 * (points.high - points.y))
    assert line.y == pytest.approx(10 ** (-line.x / 10))
    curve, noise = series(sheet, "Per symbol")["theory, asymptotic"], series(sheet, "Excess noise")
    xi, variance = noise["theory"].y[0], swept.rows[0]["modulation_variance"]
    expected = Protocol(False, 0.7, 0.084, 0.95, leak=1 / 16).rate(variance, 10**-0.05, xi)
    assert curve.y[0] == pytest.approx(expected, rel=0.01)
    assert curve.x.max() == 13


def test_a_rate_that_is_not_resolved_is_nowhere_a_number(cli, swept):
    files = cli("report", swept.folder, "-o", "loss.html", "--json").json["files"]
    assert files == ["loss.html", "loss-curves.csv", "loss-theory.csv"]
    rows = table("loss-curves.csv")
    assert [row["key_rate_status"] for row in rows] == ["resolved"] * 2 + ["not resolved", ""]
    assert rows[2]["key_rate_bps"] == rows[2]["key_rate"] == ""
    assert float(rows[0]["key_rate_bps"]) == pytest.approx(swept.rows[0]["key_rate_bps"])
    hopeful = changed(swept.view, "run.frames", [1, 2], key_rate_low_bps=[1.0, 0.0])
    for chart in ("Key rate", "Per symbol"):
        drawn = series(sweep_sheet(hopeful), chart)
        assert drawn["asymptotic"].x.tolist() == [1]
        assert (drawn["not resolved"].x.tolist(), drawn["not resolved"].y.tolist()) == ([2], [0])
    assert sweep_sheet(hopeful).tables["Points"][2][4] == "not resolved"


def test_no_curve_is_drawn_that_the_points_contradict(swept):
    view, key = swept.view, "transmitter.modulation_variance"
    assert not theory(changed(view, "transmitter.phase_tone_db", [3, 6])).curves
    # The two points differ by 0.5 dB.
    assert set(theory(changed(view, key, [3, 6])).curves) == {"excess_noise"}
    assert "key_rate" in theory(changed(view, view.key, [0.5, 1])).curves
    for columns in ({"excess_noise": [0.0, 1.0]}, {"key_rate": [0.1, 0.1]}):
        assert "key_rate" not in theory(changed(view, view.key, [0.5, 1], **columns)).curves
    assert "key_rate" not in theory(changed(view, view.key, [0, 0.1])).curves


def test_values_that_are_text_stand_side_by_side(swept):
    chart = sweep_sheet(changed(swept.view, "run.note", ["<a>", None])).charts["T"]
    assert chart.ticks == ("<a>", "none")
    assert chart.series[0].x.tolist() == [0, 1]


def test_a_capture_of_another_point_or_none_is_named_and_not_drawn(swept, tmp_path):
    folder = shutil.copytree(swept.folder, tmp_path / "copy")
    (folder / "point-0001.h5").replace(folder / "point-0003.h5")
    sheet = stored_sheet(folder)
    assert series(sheet, "T")["measured"].x.tolist() == [1]
    assert "Point 1: missing" in sheet.warnings[0]
    assert "point-0003.h5 is not of this point" in sheet.warnings[1]


def test_a_report_that_cannot_be_made_leaves_no_file(cli, swept):
    Path("empty").mkdir()
    assert "neither a sweep's folder" in cli("report", "empty").err
    Path("a-theory.csv").write_text("mine")
    assert cli("report", swept.folder, "-o", "a.html").status == 2

    def stop(_):
        raise Aborted

    with pytest.raises(Aborted):
        write_report(swept.folder, Path("b.html"), progress=stop)
    assert sorted(path.name for path in Path().iterdir()) == ["a-theory.csv", "empty"]
    assert Path("a-theory.csv").read_text() == "mine"


def test_a_monitors_files_share_one_time_axis(cli):
    bench = quick_bench(BRIEF | FLAT | {"monitor.recalibrate_s": 0.01})
    last = labapp.monitor(bench, "day", frames=2, seed=1)
    Path("day/monitor-00003.h5").write_bytes(b"cut")
    attacked = quick_bench(BRIEF | FLAT | {"simulation.attack": "intercept-resend"})
    labapp.monitor(attacked, "day", frames=1, seed=1)
    assert cli("report", "day", "--json").json["files"] == ["day.html", "day-curves.csv"]
    rows = table("day-curves.csv")
    assert np.all(np.diff([float(row["time_s"]) for row in rows]) >= 0)
    data = [row for row in rows if row["kind"] == "data"]
    assert [row["file"][-4] for row in data] == ["1", "2", "4"]
    assert float(data[1]["key_rate_low_bps"]) == pytest.approx(last.key_rate_low_bps)
    assert float(data[2]["excess_noise"]) == pytest.approx(2, abs=0.2)
    assert [row["alarms"] for row in data] == ["", "", "excess_noise"]
    assert (data[2]["key_rate_status"], data[2]["key_rate_bps"]) == ("not resolved", "")
    sheet = stored_sheet("day")
    assert "monitor-00003.h5 is not a labapp capture" in sheet.warnings[0]
    drawn = series(sheet, "T")
    first, second, third = drawn["data frames"].x
    assert first < drawn["new file"].x[0] < second <= drawn["restart"].x[0] < third
    assert sheet.figures[2].text == "not resolved"


def test_thinning_is_bounded_and_keeps_a_lone_dip():
    thinned = Thinned(lambda item: {"most": item[1], "least": -item[1]})
    for place in range(50_000):
        thinned.add((place, -9.0 if place == 12_345 else np.sin(place)))
    places = [place for place, _ in thinned.items()]
    assert 12_345 in places
    assert len(places) <= 1200
    assert 0 < min(np.diff(places)) <= max(np.diff(places)) < 2 * thinned.stride == 256

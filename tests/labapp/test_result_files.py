"""The detector, the bias and the check: live, in their files, and on their pages."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from labapp.sheets.catalog import live_sheet, stored_sheet
from procedures.base import perform
from procedures.bias import BiasRun
from procedures.checking import CheckRun
from procedures.detector import DetectorRun
from procedures.errors import Aborted, InputError
from procedures.formats.result_files import read_result, write_result
from tests.support import QUICK, quick_bench, set_flags

RELEASED = Path(__file__).parents[1] / "released"


def series(sheet, chart):
    return {each.name: each for each in sheet.charts[chart].series}


def figures(sheet):
    return {figure.name: figure.text for figure in sheet.figures}


def test_a_released_detector_file_shows_its_line_and_its_clearance():
    sheet = stored_sheet(RELEASED / "detector-v1.json")
    drawn = series(sheet, "Noise")
    points, fit = drawn["linear"], drawn["fit"]
    assert np.interp(points.x, fit.x, fit.y) == pytest.approx(points.y, rel=0.02)
    assert drawn["off the line"].x.min() > points.x.max()
    assert drawn["dark"].y[0] == pytest.approx(4.568e-14 * 1e12, rel=1e-3)
    # The electronic noise is 0.08 with 9 dBm, and the scope adds a little.
    clearance = series(sheet, "Clearance")["clearance"]
    assert clearance.y[clearance.x < 300].mean() == pytest.approx(10 * math.log10(13.5), abs=0.3)
    assert sheet.tables["Spurs"][1][1] == "100.0"


def test_a_released_bias_file_shows_fringes_with_their_nulls():
    sheet = stored_sheet(RELEASED / "bias-v1.json")
    for name, null_v in (("I scan", 4.12), ("Q scan", 7.27)):
        drawn = series(sheet, name)
        fit, points = drawn["fit"], drawn["measured"]
        assert fit.x[fit.y.argmin()] == pytest.approx(null_v, abs=0.1)
        assert np.interp(points.x, fit.x, fit.y) == pytest.approx(points.y, abs=0.2)
    assert series(sheet, "Phase scan")["bias"].x[0] == pytest.approx(5.24, abs=0.01)
    assert dict(sheet.rows)["Gain of Q over I"].startswith("1.010 (")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_released_check_opens_after_an_editor_has_saved_it(tmp_path, encoding):
    path = tmp_path / "check.json"
    path.write_text((RELEASED / "check-v1.json").read_text(), encoding, newline="\r\n")
    assert figures(stored_sheet(path)) == {"Check": "passed", "Instruments that answer": "7 of 7"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "Upgrade labapp"),
        ('"kind": "detector"', '"kind": "prism"', "'prism'"),
        ('"labapp result"', '"notes"', "not a labapp result file"),
        ('"bench": {', '"bench": ', "damaged: its JSON"),
        ('"created_utc": "', '"created_utc": "x', "created_utc"),
        ('"linear": true', '"linear": "yes"', "damaged: its result"),
        ('"noise_unit"', '"unit"', "damaged: its result"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(cli, old, new, cause):
    Path("d.json").write_text((RELEASED / "detector-v1.json").read_text().replace(old, new))
    outcome = cli("report", "d.json")
    assert (outcome.status, cause in outcome.err) == (2, True)
    assert not Path("d.html").exists()


def test_a_result_is_never_overwritten(tmp_path):
    write_result(path := tmp_path / "r.json", "bias", {}, {"value": math.nan})
    with pytest.raises(InputError, match="never overwritten"):
        write_result(path, "check", {}, {})
    for kind in (BiasRun, CheckRun, DetectorRun):
        with pytest.raises(InputError, match="never overwritten"):
            kind(quick_bench(), output=path)
    assert read_result(path).result == {"value": None}
    assert list(tmp_path.iterdir()) == [path]


def test_the_detectors_points_appear_live_and_outlast_an_abort(tmp_path):
    procedure, counts = DetectorRun(quick_bench(), 1, output=tmp_path / "d.json"), []
    assert live_sheet(procedure) is live_sheet(procedure)
    report = procedure.report

    def watch(stage, fraction=None):
        report(stage, fraction)
        if fraction:
            counts.append(series(live_sheet(procedure), "Noise")["measured"].x.size)
        if len(counts) == 2:
            procedure.abort()

    procedure.report = watch
    with pytest.raises(Aborted):
        perform(procedure)
    assert counts == [2, 3]
    for sheet in (live_sheet(procedure), stored_sheet(procedure.output)):
        points = series(sheet, "Noise")["measured"]
        shot = points.y[1:] - points.y[0]
        assert shot[1] / shot[0] == pytest.approx(points.x[2] / points.x[1], rel=0.02)
        assert "stopped" in sheet.warnings[0]
        assert figures(sheet) == {"Recommended LO": "not measured"}


def test_a_check_that_is_stopped_has_not_passed(tmp_path):
    procedure = CheckRun(quick_bench(), tmp_path / "c.json")
    procedure.report = lambda stage, *_: stage.startswith("Trying") and procedure.abort()
    with pytest.raises(Aborted):
        perform(procedure)
    sheet = stored_sheet(procedure.output)
    assert figures(sheet)["Check"] == "unfinished"
    assert dict(sheet.rows)["scope"] == "answers; not fully tried"


def test_bias_saves_what_it_prints_and_a_note_stays_text(cli):
    flags = set_flags(QUICK | {"run.note": "<script>x</script>"})
    printed = cli("bias", "--json", "--seed", 1, *flags).json
    (path,) = Path().glob("bias-*.json")
    stored = json.loads(path.read_text())["result"]
    assert printed == {key: stored[key] for key in printed}
    assert [len(scan["volts"]) for scan in stored["scans"]] == [15] * 3
    (name,) = cli("report", path, "--json").json["files"]
    page = Path(name).read_text()
    assert page.count("<img") == 3
    assert "&lt;script&gt;x" in page
    assert "<script" not in page


def test_a_fit_of_a_table_is_saved_only_when_asked_and_is_not_called_simulated(cli):
    Path("t.csv").write_text("lo_mw,noise_mw\n" + "".join(f"{p},{1 + 2 * p}\n" for p in range(9)))
    cli("detector", "--from", "t.csv")
    assert not list(Path().glob("*.json"))
    assert cli("detector", "--from", "t.csv", "-o", "t.json").status == 0
    sheet = stored_sheet("t.json")
    assert sheet.title == "Detector"
    assert figures(sheet)["Clearance"] == f"{10 * math.log10(17):.1f} dB"


def test_the_csv_of_a_users_procedure_is_plotted(tmp_path):
    path = tmp_path / "own.csv"
    header = "#Procedure: <mine.Steps>\n#Parameters:\n#\tCount: 2\n#Data:\nx,y,y stderr,word\n"
    path.write_text(header + '1,4,0.5,a\n2,8,0.25,"b,#"\n3,1')
    sheet = stored_sheet(path)
    assert (sheet.title, sheet.rows, list(sheet.charts)) == ("Steps", [("Count", "2")], ["y"])
    assert series(sheet, "y")["y"].low.tolist() == [3.5, 7.75]
    assert "left out: 1" in sheet.warnings[0]
    path.write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="give its folder"):
        stored_sheet(path)

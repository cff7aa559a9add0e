import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures import InputError, RunError, load_bench, open_capture
from procedures.acquisition.rig import Rig
from procedures.base import perform
from procedures.bench.sweep_values import parse_values
from procedures.calibration_run import CalibrationRun
from procedures.errors import Aborted
from procedures.sweep import Sweep
from tests.support import quick_bench

FLAT = {"run.frames": 1, "simulation.ripple_db": 0, "simulation.echoes": []}
LOSS = "simulation.loss_db"


def opened(folder, key=LOSS, values=(1, 4), seed=3, settings=None):
    sweep = Sweep(quick_bench(FLAT | (settings or {})), key, values, folder, seed)
    sweep.open()
    return sweep


def table(sweep):
    with sweep.table.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A sweep that was queued point by point, as a window does it."""
    sweep = opened(tmp_path_factory.mktemp("sweep") / "loss")
    for point in sweep.pending:
        run = sweep.procedure(point)
        assert isinstance(run, CalibrationRun)
        perform(run)
        sweep.record(point, run)
        assert [row["status"] for row in table(sweep)].count("finished") == point.number
    return sweep


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "loss")


@pytest.mark.parametrize(
    ("key", "words", "values"),
    [
        (LOSS, ["0:0.4:5", "7"], [0, 0.1, 0.2, 0.3, 0.4, 7]),
        (LOSS, ["1,2,3.5", "4,", "5"], [1, 2, 3.5, 4, 5]),
        ("pilots.power_db", ["3:-3:3", "\u22121e1"], [3, 0, -3, -10]),
        ("receiver.kind", ["homodyne,heterodyne"], ["homodyne", "heterodyne"]),
        ("receiver.linewidth_hz", ["none", "2e3"], [None, 2000]),
        ("modulator.bias_v", ["[1, 2, 3]"], [[1, 2, 3]]),
        ("run.note", ["1:2:3", "a, b"], ["1:2:3", "a, b"]),
    ],
)
def test_values_are_read_as_they_are_typed(key, words, values):
    assert parse_values(key, words) == values


@given(st.integers(-999, 999), st.integers(-999, 999), st.integers(2, 50))
def test_a_range_is_evenly_spaced(start, stop, count):
    values = parse_values(LOSS, [f"{start / 100}:{stop}e-2:{count}"])
    assert values == pytest.approx(np.linspace(start, stop, count) / 100, abs=1e-12)


@pytest.mark.parametrize("word", ["0:1", "0:1:1", "0:1:0.1", "a:b:3", "0:1:99999999999", "0,5"])
def test_a_doubtful_value_is_refused(word):
    with pytest.raises(InputError):
        parse_values(LOSS, [word])


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("lo_laser.power_dbm", [8, 15.9], "Point 2, lo_laser.power_dbm"),
        ("frame.duration_s", [2e-4, 1e-5], "Point 2, .*no room for data"),
        ("transmitter.subcarriers", [64, 64.5], "Point 2, .*integer"),
        ("simulation.loss", [1], "did you mean simulation.loss_db"),
        (LOSS, [], "1 to 1000 points"),
    ],
)
def test_every_point_is_checked_before_anything_is_written(tmp_path, key, values, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "new", key, values)
    assert not list(tmp_path.iterdir())


def test_the_table_follows_the_setting(whole):
    for row, loss_db in zip(table(whole), (1, 4), strict=True):
        assert float(row[LOSS]) == loss_db
        error = float(row["transmittance"]) - 10 ** (-loss_db / 10)
        assert abs(error) < 4 * float(row["transmittance_stderr"])
        with open_capture(whole.folder / row["capture"]) as capture:
            assert capture.setup.bench.simulation.loss_db == loss_db


def test_an_interrupted_point_is_kept_and_measured_again(whole, folder):
    (folder / "point-0002.h5").unlink()
    sweep = opened(folder)

    def interrupted(run):
        run.data_frame = lambda steps: (run.abort(), run.checkpoint())
        perform(run)

    with pytest.raises(Aborted):
        sweep.measure(sweep.pending[0], interrupted)
    assert [row["status"] for row in table(sweep)] == ["finished", "aborted"]
    assert table(sweep)[1]["transmittance"] == ""
    (folder / "point-0002-2.h5").write_bytes(b"cut off by a crash")
    before = contents(folder)

    sweep = opened(folder)
    (point,) = sweep.pending
    assert sweep.measure(point)["capture"] == "point-0002-3.h5"
    assert all(contents(folder)[name] == before[name] for name in before if name.endswith(".h5"))
    assert [row["excess_noise"] for row in sweep.rows] == [r["excess_noise"] for r in whole.rows]
    assert not (folder / "sweep-edited.csv").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": "simulation.fade_db"}, "key = simulation.loss_db"),
        ({"values": (1, 5)}, "values = "),
        ({"seed": 4}, "seed = 3"),
        ({"settings": {"detector.efficiency": 0.6}}, "detector.efficiency = 0.7 and not 0.6"),
    ],
)
def test_the_folder_of_another_sweep_is_refused(folder, change, message):
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        opened(folder, **change)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.json"])
def test_a_folder_of_other_files_is_refused(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="choose"):
        opened(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_an_edited_table_is_kept_and_a_misnamed_capture_is_not_believed(folder):
    (folder / "sweep.csv").write_text("my notes")
    (folder / "point-0002.h5").replace(folder / "point-0001.h5")
    assert len(opened(folder).pending) == 2
    assert (folder / "sweep-edited.csv").read_text() == "my notes"


def test_no_point_follows_when_the_bench_is_not_safe(tmp_path, monkeypatch):
    monkeypatch.setattr(CalibrationRun, "measure", lambda *_: None)
    monkeypatch.setattr(Rig, "make_safe", lambda _: ["lo_laser could not be made safe"])
    sweep = opened(tmp_path)
    with pytest.raises(RunError, match="SWITCH OFF BY HAND"):
        sweep.measure(sweep.points[0])
    assert [(row["status"], row["error"]) for row in table(sweep)] == [
        ("failed", "lo_laser could not be made safe"),
        ("waiting", ""),
    ]


def test_a_sweep_of_the_first_release_is_taken_up(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "data/capture-v1.h5", tmp_path / "point-0001.h5")
    with h5py.File(tmp_path / "point-0001.h5") as file:
        stored = json.loads(file["bench"][()])
    manifest = {"format": "labapp sweep 1", "key": "run.frames", "values": [1], "seed": 1}
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"bench": stored}))
    for _ in range(2):
        sweep = Sweep(load_bench(None, stored), "run.frames", [1], tmp_path, 1)
        sweep.open()
        assert sweep.pending == []

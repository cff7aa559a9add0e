"""Procedures that a lab writes itself."""

import contextlib
import importlib
import tomllib
from pathlib import Path

import numpy as np
import pandas
import pytest
from pymeasure.experiment import FloatParameter

import labapp
from labapp import deferred
from labapp.own_procedures import from_file
from procedures.base import perform
from procedures.custom import CustomRun
from procedures.errors import Aborted
from tests.support import QUICK, assert_safe, documented_procedure, quick_bench, set_flags

ROOT = Path(__file__).parents[2]
NOTE = '=1+1, run #1, "and"\nmore'
FLAGS = (*set_flags(QUICK), "--seed", 1, "-o", "scan.csv")


def test_the_manuals_procedure_measures_t_against_attenuation(cli):
    file = documented_procedure(".")
    done = cli("procedure", file, "--parameter", "points=3", "--parameter", "most_db=5,0", *FLAGS)
    assert done.status == 0
    assert "#\tPoints: 3\n" in Path("scan.csv").read_text()
    rows = pandas.read_csv("scan.csv", comment="#")
    assert rows["Attenuation (dB)"].tolist() == [0, 2.5, 5]
    passed = 10 ** (-rows["Attenuation (dB)"] / 10)
    assert np.all(np.abs(rows["T"] - 10**-0.2 * passed) < 3.5 * rows["T stderr"])
    # 128 subcarriers of 2.5 photons a symbol, a tap of 30 dB, and the carrier that leaks.
    power_w = 128 * 2.5 * 1.953125e6 * 1.2815e-19 * 1e3
    with labapp.open_capture("scan.h5") as capture:
        power_w += capture.last_event("modulation")["leak_power_w"]
    assert (rows["Power (W)"] / passed).tolist() == pytest.approx([power_w] * 3, rel=0.02)
    assert labapp.reprocess("scan.h5").link_changed


def test_an_error_halfway_names_its_line_and_keeps_the_rows(cli):
    file = documented_procedure(".", "extra_db,\n", "1 // (2 - done),\n")
    done = cli("procedure", file, *FLAGS)
    assert done.status == 1
    assert "attenuation.py, line 18: ZeroDivisionError" in done.err
    assert "Traceback" not in done.err
    assert len(pandas.read_csv("scan.csv", comment="#")) == 1


class Failing(labapp.Procedure):
    level = FloatParameter("Level", default=1)
    DATA_COLUMNS = ("Noise (V)", "Note")

    def measure(self, steps):
        self.result = self.error = self.rig = None  # a user's own names harm nothing
        record = steps.take_noise_record()
        self.emit("results", {"Noise (V)": record.volts.std(), "Note": NOTE})
        self.then(steps)


@pytest.mark.parametrize(
    ("then", "words"),
    [
        (lambda *_: exit(0), "SystemExit"),
        (lambda _, steps: steps.set_attenuation(-3), "give 0 to"),
        (lambda self, _: self.emit("results", {"noise": 1}), "keys from DATA_COLUMNS"),
    ],
)
def test_the_bench_ends_safe_whatever_is_raised(tmp_path, then, words):
    kind = type("Own", (Failing,), {"then": then})
    run = CustomRun(kind, quick_bench(), tmp_path / "rows.csv", seed=1)
    with pytest.raises(labapp.RunError, match=words):
        perform(run)
    assert_safe(run.rig.simulated.world)
    assert pandas.read_csv(run.table, comment="#")["Note"].tolist() == ["'" + NOTE]


def test_an_abort_ends_a_wait(tmp_path):
    class Waiting(labapp.Procedure):
        DATA_COLUMNS = ("x",)

        def measure(self, steps):
            run.abort()
            steps.wait(1e3)

    run = CustomRun(Waiting, quick_bench(), tmp_path / "rows.csv")
    with pytest.raises(Aborted):
        perform(run)


def test_an_abort_makes_the_bench_safe_even_if_the_users_code_swallows_it(tmp_path):
    swallowed = []

    class Logger(labapp.Procedure):
        DATA_COLUMNS = ("x",)

        def measure(self, steps):
            steps.read_power()
            run.abort()
            try:
                with contextlib.suppress(Exception):
                    steps.read_power()
            except BaseException:
                swallowed.append([e.power_w for e in run.rig.simulated.world.lasers.values()])

    run = CustomRun(Logger, quick_bench(), tmp_path / "rows.csv")
    with pytest.raises(Aborted):
        perform(run)
    assert swallowed == [[0, 0]]


def test_each_result_counts_its_own_frames(tmp_path):
    class Twice(labapp.Procedure):
        DATA_COLUMNS = ("frames", "note")

        def measure(self, steps):
            for count in (2, 1):
                self.emit("results", {"frames": steps.take_frames(count).frames, "note": "run #1"})

    labapp.run_procedure(Twice, quick_bench(), tmp_path / "rows.csv")
    rows = pandas.read_csv(tmp_path / "rows.csv", comment="#")
    assert rows.to_numpy().tolist() == [[2, "run #1"], [1, "run #1"]]


@pytest.mark.parametrize(
    ("replaced", "replacement", "flags", "words"),
    [
        ("", "", ["--parameter=points=1"], "from 2 up to 100"),
        ("", "", ["--parameter=most_db=nan"], "not a number"),
        ("", "", ["--parameter=pints=3"], "it has most_db, points"),
        ("", "", ["--parameter=points"], "name=value"),
        (", default=4", "", [], "no default for points"),
        ("def measure", "def execute", [], "with a measure(self, steps)"),
        ("(W)", "(furlongs_of_light)", [], "furlongs_of_light"),
        ("DATA_COLUMNS", "COLUMNS", [], "DATA_COLUMNS must be"),
        ("import labapp", "import labap", [], "attenuation.py, line 4: ModuleNotFoundError"),
        ("steps):", "steps)", [], "SyntaxError"),
    ],
)
def test_what_cannot_run_is_refused_before_any_file(cli, replaced, replacement, flags, words):
    done = cli("procedure", documented_procedure(".", replaced, replacement), *flags, *FLAGS)
    assert (done.status, words in done.err) == (2, True)
    assert not list(Path().glob("scan.*"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_loads(tmp_path, encoding):
    path = documented_procedure(tmp_path, "Greatest", "Größte")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert from_file(path)["AttenuationScan"].most_db.name == "Größte attenuation"


def test_an_installed_procedure_runs_by_its_name(cli, monkeypatch):
    Path("mylab_probe.py").write_text(
        "import labapp\nclass Probe(labapp.Procedure):\n    DATA_COLUMNS = ['Noise (SNU)']\n"
        "    def measure(self, steps):\n        self.emit('results', {'Noise (SNU)': 7})\n"
    )
    (folder := Path("mylab-1.0.dist-info")).mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: mylab\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text("[labapp.procedures]\nprobe = mylab_probe:Probe\n")
    monkeypatch.syspath_prepend(Path.cwd())
    importlib.invalidate_caches()
    assert cli("procedure", "probe", *FLAGS, "--json").json == {"files": ["scan.csv"]}
    assert Path("scan.csv").read_text().endswith("Noise (SNU)\n7\n")


def test_every_example_bench_is_in_the_wheel_and_can_be_written(cli):
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    examples = sorted((ROOT / "data").glob("*.toml"))
    assert list(build["targets"]["wheel"]["force-include"]) == [f"data/{p.name}" for p in examples]
    for path in examples:
        assert cli("init", "--example", path.stem, "-o", path.name).status == 0
        assert Path(path.name).read_text() == path.read_text()
    assert "four-users, heterodyne" in cli("init", "--example", "../x").err


def test_every_deferred_name_exists():
    names = [name for name, home in deferred._homes().items() if "dashboard" not in str(home)]
    assert all(getattr(deferred, name) is not None for name in names)


def test_a_run_with_its_kernels_ready_does_not_speak_of_compiling(cli, quick_run):
    done = cli("run", *set_flags(QUICK), "--frames", 1)
    assert (done.status, "Compiling" in done.err) == (0, False)

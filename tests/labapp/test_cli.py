import dataclasses
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvisa

from labapp.wording import notice_rows
from procedures import open_capture
from tests.support import QUICK, set_flags

LABAPP = [sys.executable, "-m", "labapp"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def test_run_prints_the_json_of_the_design_and_reprocess_repeats_it(cli):
    live = cli("run", *set_flags(QUICK), "--frames", 1, "--seed", 4, "-o", "a.h5", "--json")
    assert live.status == 0
    twins = {"transmittance", "excess_noise", "transmittance_stderr", "excess_noise_stderr"}
    rest = {"frames_rejected", "samples", "electronic_noise", "key_rate_bps", "finite_key_rate_bps"}
    assert live.json.keys() >= twins | rest
    assert live.json["frames"] == 1
    assert live.json["subchannels"][0].keys() >= twins | {"index", "frequency_hz", "selected"}
    assert cli("reprocess", "a.h5", "--json").json == live.json
    assert cli("reprocess", "a.h5", "a.h5", "--json").json == [live.json] * 2
    assert cli("inspect", "a.h5", "--json").json["records"]["data"] == 1


def test_the_summary_is_readable(cli, quick_run):
    shown = cli("reprocess", quick_run.capture).out
    assert f"{quick_run.transmittance:.4f} ± " in shown
    assert "simulated bench" in shown


def test_init_writes_a_bench_file_once(cli):
    assert cli("init").status == 0
    assert "efficiency = 0.7" in Path("bench.toml").read_text()
    assert cli("init").status == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--set", "detector.eficiency=1"], "detector.efficiency"),
        (["run", "--set", "nonsense"], "section.key=value"),
        (["run", "--bench", "none.toml"], "does not exist"),
        (["run", "-o", "no/folder.h5"], "does not exist"),
        (["run", "--frames", "0"], "--frames"),
        (["run", "--frames", "9000000"], "are free"),
        (["reprocess", __file__], "not a labapp capture"),
        (["inspect", "."], "not a file"),
        (["waveform", "-o", "."], "is a folder"),
        (["check", "--log", "visa.txt"], "ends in .log"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, arguments, message):
    outcome = cli(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not list(Path().iterdir())


def test_the_exported_waveform_follows_the_design(cli):
    assert cli("waveform", "--seed", 1, "-o", "f").status == 0
    described = json.loads(Path("f.sigmf-meta").read_text())["global"]
    samples = np.fromfile("f.sigmf-data", "<c8")
    assert described["core:datatype"] == "cf32_le"
    assert samples.size >= 1e-3 * described["core:sample_rate"]
    assert np.abs(samples.view("f4")).max() <= 1
    assert described["labapp:lo_offset_hz"] == 250e6


def test_an_import_without_a_frame_exits_with_1_and_says_why(cli):
    cli("waveform", *set_flags(QUICK), "-o", "f")
    for name, deviation in (("signal", 1.0), ("shot", 1.0), ("dark", 0.3)):
        np.save(name, np.random.default_rng(len(name)).normal(0, deviation, 600_000))
    flags = [word for name in ("signal", "shot", "dark") for word in (f"--{name}", f"{name}.npy")]
    assert "--sample-rate" in cli("import", "--waveform", "f.sigmf-meta", *flags).err
    outcome = cli("import", "--waveform", "f.sigmf-meta", *flags, "--sample-rate", 2.5e9, "--json")
    assert (outcome.status, outcome.json["transmittance"]) == (1, None)
    assert "noise alone" in outcome.err


@pytest.fixture
def served(tmp_path):
    """`labapp simulate` in its own process, with its addresses and a bench file for it."""
    command = [*LABAPP, "simulate", *set_flags(QUICK), "--json", "-o", tmp_path / "served.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield json.loads(server.stdout.readline()), tmp_path / "served.toml"
        finally:
            server.terminate()


def visa(address):
    manager = pyvisa.ResourceManager("@py")
    return manager.open_resource(
        address, read_termination="\n", write_termination="\n", timeout=60_000
    )


def test_plain_pyvisa_gets_a_waveform_from_simulate(served):
    with visa(served[0]["scope"]) as scope:
        assert scope.query("*IDN?").startswith("KEYSIGHT")
        scope.write(":WAV:FORM WORD;BYT LSBF;:DIG")
        codes = scope.query_binary_values(":WAV:DATA?", "h", container=np.array)
        assert codes.size == int(scope.query(":WAV:PRE?").split(",")[2])
    assert codes.std() > 0


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_a_run_safely(served, tmp_path, name):
    addresses, bench = served
    command = [*LABAPP, "run", "--bench", bench, "--frames", "200", "-o", tmp_path / "run.h5"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as running:
        next(line for line in running.stderr if "Data frame" in line)
        running.send_signal(getattr(signal, name))
        assert "Traceback" not in running.stderr.read()
    assert running.returncode == 130
    for section, query in (("lo_laser", ":SOUR1:POW:STAT?"), ("attenuator", ":OUTP1:STAT?")):
        with visa(addresses[section]) as instrument:
            assert instrument.query(query) == "0"
    with open_capture(tmp_path / "run.h5") as capture:
        assert capture.status == "aborted"


def loaded_modules(folder, *arguments):
    program = (
        "import atexit, sys; from labapp.cli import main;"
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", program, *arguments]
    return set(
        subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr.split()
    )


def test_a_run_does_not_load_qt(tmp_path):
    modules = loaded_modules(tmp_path, "run", *set_flags(QUICK))
    assert "h5py" in modules
    assert not modules & {"PyQt5", "pyqtgraph"}


def test_help_loads_nothing_heavy(tmp_path):
    assert not loaded_modules(tmp_path, "--help") & {"numpy", "numba", "pydantic", "pymeasure"}


def test_commands_that_write_files_name_them_in_json(cli, quick_run):
    assert cli("init", "--json").json == {"files": ["bench.toml"]}
    assert cli("report", quick_run.capture, "-o", "a.html", "--json").json == {"files": ["a.html"]}
    tables = cli("export", quick_run.capture, "-o", "a", "--json").json["files"]
    assert tables == ["a-subchannels.csv", "a-frames.csv"]


@posix
def test_init_suggests_a_command_that_can_be_pasted(cli):
    assert "--bench 'my bench.toml'" in cli("init", "my bench.toml").out
    assert cli("init", "a.toml", "-o", "b.toml").status == 2


def test_an_alarm_that_dropping_has_cleared_says_so(cli, quick_run):
    for captures in ([quick_run.capture], [quick_run.capture] * 2):
        shown = cli("reprocess", *captures).out
        assert "Cleared alarm" in shown
        assert re.search(r"63-77 had [34]\.\d+ SNU .* dropped", shown)
        assert "attack" not in shown


@pytest.mark.parametrize(
    ("where", "active", "title"),
    [
        ("63-77", True, "Alarm"),
        ("5, 63-77", False, "Cleared alarm"),
    ],
)
def test_other_alarms_keep_their_advice(quick_run, where, active, title):
    message = f"The excess noise is 0.30 SNU on sub-channels {where}; check the fibre."
    named = (5,) * where.startswith("5") + tuple(range(63, 78))
    alarm = dataclasses.replace(
        quick_run.alarms[0], message=message, active=active, subchannels=named
    )
    [(shown, text)] = notice_rows(dataclasses.replace(quick_run, alarms=(alarm,), warnings=()))
    assert shown == title
    assert message in text


def test_a_report_is_not_written_under_another_formats_name(cli, quick_run):
    assert cli("report", quick_run.capture, "-o", "a.pdf").status == 2
    assert not list(Path().iterdir())


def test_the_list_of_commands_cuts_no_description_off(cli):
    assert "..." not in cli("--help").out.partition("Commands:")[2]

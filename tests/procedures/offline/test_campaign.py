import contextlib
import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from procedures import open_capture, reprocess
from procedures.capture.writer import CaptureWriter
from procedures.offline.campaign import campaign, cluster, local, task

SAMPLE = Path(__file__).parents[3] / "data/capture-v1.h5"
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and process groups")

# A scheduler, or with an address a worker; on loopback alone.
NODE = """
import asyncio, sys
from distributed import Scheduler, Worker

async def main():
    place = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    node = Worker(sys.argv[1], nthreads=1, **place) if sys.argv[1:] else Scheduler(port=0, **place)
    async with node:
        print(node.address, flush=True)
        await node.finished()

asyncio.run(main())
"""


def copies(count):
    Path("runs").mkdir()
    return [str(shutil.copy(SAMPLE, f"runs/{n:03}.h5")) for n in range(count)]


def rows(name="t.csv"):
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


def kept():
    return list(Path("t.csv.state").glob("result-*.json"))


def until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return value


@pytest.fixture
def analysed(monkeypatch):
    """The files that this process analyses."""
    names = []
    monkeypatch.setattr(task, "reprocess", lambda p, *a: names.append(p.name) or reprocess(p, *a))
    return names


def test_a_bad_file_is_named_and_the_rest_are_done_in_order(cli, quick_run, analysed):
    first, second = copies(2)
    Path("runs/000b.h5").write_text("notes")
    outcome = cli("reprocess", quick_run.capture, "runs", "none.h5", "-o", "t.csv", "--json")
    assert outcome.status == 1
    names = [quick_run.capture, first, "runs/000b.h5", second, "none.h5"]
    assert [entry["capture"] for entry in outcome.json] == [r["capture"] for r in rows()] == names
    assert outcome.json[0] == quick_run.as_json()
    assert outcome.json[2].keys() == {"capture", "error"}
    assert float(rows()[0]["transmittance"]) == quick_run.transmittance
    assert (rows()[2]["status"], rows()[2]["transmittance"]) == ("failed", "")
    assert "000b.h5 is not a labapp capture" in outcome.err
    assert "none.h5 does not exist" in outcome.err

    table = Path("t.csv").read_bytes()
    analysed.clear()
    again = cli("reprocess", quick_run.capture, "runs", "none.h5", "-o", "t.csv", "--json")
    assert (again.json, Path("t.csv").read_bytes()) == (outcome.json, table)
    assert analysed == ["000b.h5"]


def test_other_contents_settings_or_version_are_done_again(cli, quick_run, analysed, monkeypatch):
    (path,) = copies(1)

    def is_done_again(*flags):
        analysed.clear()
        outcome = cli("reprocess", "runs", "-o", "t.csv", "--json", *flags)
        assert outcome.json == [reprocess(path, flags[1:]).as_json()]
        return bool(analysed)

    assert [is_done_again(), is_done_again()] == [True, False]
    kept()[0].write_text('{"frames": 1}')
    assert is_done_again()
    assert is_done_again("--set", "detector.efficiency=0.5")
    shutil.copy(quick_run.capture, path)
    assert [is_done_again(), is_done_again()] == [True, False]
    for module in (task, campaign):
        monkeypatch.setattr(module, "VERSION", "99")
    assert is_done_again()
    assert cli("reprocess", path, "-o", "t.csv").out == cli("reprocess", path).out
    assert f"{quick_run.transmittance:.4f} ± " in cli("reprocess", "runs").out


def test_no_file_of_the_user_is_overwritten(cli):
    Path("mine.csv").write_text("mine")
    Path("other.csv.state").mkdir()
    Path("other.csv.state/campaign.json").write_text("{}")
    for name in ("mine.csv", "other.csv"):
        assert cli("reprocess", SAMPLE, "-o", name).status == 2
    assert Path("mine.csv").read_text() == "mine"
    assert Path("other.csv.state/campaign.json").read_text() == "{}"
    cli("reprocess", SAMPLE, "-o", "t.csv")
    Path("t.csv").write_text("edited")
    assert cli("reprocess", SAMPLE, "-o", "t.csv").status == 0
    assert (Path("t-edited.csv").read_text(), len(rows())) == ("edited", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "detector.efficiency=2"], "detector.efficiency = 2"),
        (["--set", "security.bta=1"], "security.beta"),
        (["--set", "run.frames=1"], "was fixed"),
        (["--jobs", 2, "--scheduler", "tcp://127.0.0.1:1"], "give one"),
        (["."], "holds no .h5"),
    ],
)
def test_bad_input_is_refused_once_before_any_work(cli, analysed, flags, message):
    outcome = cli("reprocess", SAMPLE, SAMPLE, "-o", "t.csv", *flags)
    assert (outcome.status, outcome.err.count(message)) == (2, 1)
    assert not analysed
    assert not list(Path().iterdir())


def test_a_capture_without_a_frame_was_cut_off(cli):
    with open_capture(SAMPLE) as sample:
        writer = CaptureWriter(Path("live.h5"), sample.setup)
    shutil.copy("live.h5", "cut.h5")
    writer.close("aborted")
    outcome = cli("reprocess", "cut.h5")
    assert outcome.status == 1
    assert "was cut off" in outcome.err


def test_small_files_start_no_workers(cli, monkeypatch):
    monkeypatch.setattr(local, "_Worker", None)
    assert cli("reprocess", *copies(3)).status == 0
    assert cli("reprocess", SAMPLE, "--jobs", 4).status == 0


@pytest.fixture
def start(cli):
    """Start Python in the test's folder, in a process group that ends with the test."""
    with contextlib.ExitStack() as stack:

        def end(process):
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)

        def begin(*arguments, **options):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
            process = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, *arguments], text=True, start_new_session=True, **pipes
                )
            )
            stack.callback(end, process)
            return process

        yield begin


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


@linux
def test_a_dead_worker_costs_one_file(start):
    paths = copies(4)
    process = start("-m", "labapp", "reprocess", "runs", "--jobs", "2", "--json")
    until(lambda: len(workers_of(process)) == 2)
    workers_of(process)[0].kill()
    out, err = process.communicate(timeout=60)
    (failed,) = [entry for entry in json.loads(out) if "error" in entry]
    assert process.returncode == 1
    assert f"{failed['capture']} was not finished: its worker died" in err
    expected = [failed if p == failed["capture"] else reprocess(p).as_json() for p in paths]
    assert json.loads(out) == expected


@linux
def test_ctrl_c_ends_the_workers_and_keeps_what_is_finished(start):
    (path,) = copies(1)
    process = start("-m", "labapp", "reprocess", *[path] * 500, "--jobs", "2", "-o", "t.csv")
    until(kept)
    time.sleep(0.1)
    workers = workers_of(process)
    os.killpg(process.pid, signal.SIGINT)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (130, False)
    assert "the same command resumes" in err
    assert [worker.is_running() for worker in workers] == [False, False]
    assert {row["status"] for row in rows()} == {"finished", "waiting"}


@linux
def test_a_cluster_gives_the_local_results_also_when_a_worker_is_ended(cli, start, monkeypatch):
    pytest.importorskip("distributed")
    Path("elsewhere").mkdir()
    options = {"stderr": subprocess.DEVNULL, "cwd": "elsewhere"}
    scheduler = start("-c", NODE, **options)
    address = scheduler.stdout.readline().strip()
    copies(12)
    Path("runs/bad.h5").write_text("notes")
    command = "reprocess", "runs", "--json", "--set", "security.beta=0.9"
    remote = *command, "--scheduler", address
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_ANSWER_S", 1.0)
        assert "has no workers" in cli(*remote).err

    workers = [start("-c", NODE, address, **options) for _ in range(2)]
    for node in workers:
        assert node.stdout.readline().startswith("tcp://127.0.0.1:")
    for node in (scheduler, *workers):
        sockets = psutil.Process(node.pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "VERSION", "99")
        assert f"has labapp {task.VERSION}; install labapp 99" in cli(*remote).err

    expected = cli(*command, "-o", "local.csv")
    assert cli(*remote).json == expected.json

    seen, as_named = [], cluster._as_named

    def end_a_worker_midway(outcome, path):
        seen.append(path)
        if len(seen) == 3:
            os.kill(workers[0].pid, signal.SIGKILL)
        return as_named(outcome, path)

    monkeypatch.setattr(cluster, "_as_named", end_a_worker_midway)
    outcome = cli(*remote, "-o", "t.csv")
    assert workers[0].wait(10) == -signal.SIGKILL
    assert (outcome.status, outcome.json, rows()) == (1, expected.json, rows("local.csv"))


def test_a_missing_cluster_is_explained(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_ANSWER_S", 0.3)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        command = "reprocess", SAMPLE, "--scheduler", f"127.0.0.1:{unheard.getsockname()[1]}"
        outcome = cli(*command)
        assert (outcome.status, "No Dask scheduler answers" in outcome.err) == (1, True)
        assert "tcp://HOST:PORT" in cli("reprocess", SAMPLE, "--scheduler", "").err
        monkeypatch.setitem(sys.modules, "distributed", None)
        outcome = cli(*command)
        assert (outcome.status, "labapp[dask]" in outcome.err) == (2, True)

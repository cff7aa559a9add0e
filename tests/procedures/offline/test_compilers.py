"""The jobs here compile nothing: they only send numba's notice of a compilation."""

import importlib
import os
import subprocess
import sys

import pytest

from calibration import jit
from procedures.errors import Aborted
from procedures.offline import compilers

JOBS = f"""
import os, pathlib, time
from numba.core import event

done, mark = [], pathlib.Path(__file__).with_suffix(".taken")
IS_ELSEWHERE = os.getpid() != {os.getpid()}

def cached():
    done.append("cached")

def compiling():
    with event.trigger_event("numba:compile"):
        done.append("compiling")

def long():
    compiling()
    for _ in range(6000):
        if mark.exists():
            return
        time.sleep(0.01)
    raise TimeoutError

def crashing():
    if IS_ELSEWHERE:
        mark.touch()
        os._exit(1)
    done.append("crashing")

def endless():
    mark.touch()
    time.sleep(60)
"""


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    (tmp_path / "some_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(compilers, "cores", lambda: 2)
    yield importlib.import_module("some_jobs")
    del sys.modules["some_jobs"]


@pytest.fixture
def started(monkeypatch):
    processes, start = [], subprocess.Popen

    def noted(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    return processes


def test_kernels_from_the_cache_start_no_process(jobs, started):
    compilers.compile_together([jobs.cached, jobs.cached])
    with compilers.compiling_ahead([jobs.compiling]):
        jobs.cached()
    assert (jobs.done, started) == (["cached"] * 3, [])


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (compilers, "cores", lambda: 1),
        (jit, "can_cache", lambda: False),
        (sys, "executable", "/bin/true"),
        (sys, "executable", "python-that-is-missing"),
    ],
)
def test_where_no_process_can_help_all_is_done_here(jobs, started, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    compilers.compile_together([jobs.cached, jobs.compiling])
    assert (jobs.done, started) == (["compiling", "cached"], [])


def test_the_job_of_a_process_that_dies_is_done_here(jobs, started):
    compilers.compile_together([jobs.crashing, jobs.long])
    assert jobs.done == ["compiling", "crashing"]
    assert [process.returncode for process in started] == [1]


def test_stopping_ends_the_other_process(jobs, started):
    def stop():
        raise Aborted

    with pytest.raises(Aborted):
        compilers.compile_together([jobs.endless, jobs.compiling], stop)
    assert [process.returncode is None for process in started] == [False]


def test_a_busy_process_ends_when_its_parent_is_gone(jobs, started):
    with compilers.compiling_ahead([jobs.endless]):
        jobs.long()
        started[0].stdin.close()  # as the system does for a parent that was killed
        assert started[0].wait(30) == 0

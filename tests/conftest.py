import contextlib
import gc
import importlib.util
import itertools
import json
import os
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from labapp.cli import main
from procedures import run
from procedures.acquisition.rig import Rig
from tests.support import quick_bench

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")
_LEDGERS = itertools.count()


def pytest_collection_finish():
    """Spare the garbage collector the modules and the tests, which stay to the end."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def own_ledger(tmp_path_factory, monkeypatch):
    """No test may mark frames in the ledger of whoever runs it."""
    name = f"ledger-{next(_LEDGERS)}.sqlite"
    monkeypatch.setenv("LABAPP_LEDGER", str(tmp_path_factory.getbasetemp() / name))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("LABAPP_REFERENCE")
    if not folder:
        pytest.skip("LABAPP_REFERENCE does not name the folder of reference data")
    return Path(folder).resolve()


def _loaded(path):
    spec = importlib.util.spec_from_file_location(f"reference_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(Path(spec.origin).read_text(), spec.origin, "exec"), vars(module))
    return module


@pytest.fixture(scope="session")
def link(reference):
    """The reference link, which shares no code with labapp."""
    return _loaded(reference / "link.py")


@pytest.fixture(scope="session")
def rough_link(reference):
    """The same with the faults of a real bench."""
    return _loaded(reference / "rough_link.py")


@pytest.fixture(scope="session")
def quick_run(tmp_path_factory):
    """The result of a short run. Tests must not change its capture."""
    return run(quick_bench(), tmp_path_factory.mktemp("quick") / "quick.h5", seed=1)


@pytest.fixture
def rig():
    """The default simulated bench, connected."""
    with contextlib.closing(Rig(quick_bench({"simulation.seed": 1}))) as connected:
        yield connected


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `labapp` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def call(*arguments):
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        return Outcome(exit_.value.code or 0, *capsys.readouterr())

    return call

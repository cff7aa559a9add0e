"""Signalling a `labapp run` in another process, while its AWG has stopped reading an upload."""

import contextlib
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

from instruments.simulated.settings import Fault
from instruments.simulated.world import World
from procedures.acquisition.simulation import as_served, simulate
from procedures.bench.template import bench_toml

_HANGS_S = 120


@dataclass(frozen=True)
class Ending:
    status: int
    errors: str
    world: World
    dark_s: float  # from the signal until both lasers were off
    ended_s: float


def signal_a_stalled_run(bench, folder, number):
    def powers_w():
        return [laser.power_w for laser in world.lasers.values()]

    def wait_for(condition):
        began_s = time.monotonic()
        while not condition():
            assert child.poll() is None or condition(), errors.read_text()
            assert time.monotonic() - began_s < _HANGS_S, "the run hangs"
            time.sleep(0.005)
        return time.monotonic()

    path, errors = folder / "served.toml", folder / "errors.txt"
    command = [sys.executable, "-c", "from labapp.cli import main; main()", "run", "--bench", path]
    with contextlib.closing(simulate(bench)) as served, errors.open("w") as log:
        world = served.world
        path.write_text(bench_toml(as_served(bench, served)))
        with subprocess.Popen(
            [*command, "--frames", "200", "-o", folder / "run.h5"],
            stdout=log,
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as child:
            try:
                wait_for(lambda: all(powers_w()))
                world.faults.planned.append(Fault(kind="stalled-upload"))
                signalled_s = wait_for(lambda: world.faults.struck[0])
                assert any(powers_w())
                child.send_signal(number)
                dark_s = wait_for(lambda: not any(powers_w())) - signalled_s
                ended_s = wait_for(lambda: child.poll() is not None) - signalled_s
            finally:
                child.kill()
    return Ending(child.returncode, errors.read_text(), world, dark_s, ended_s)

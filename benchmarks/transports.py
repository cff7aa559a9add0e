"""Make a whole run with each kind of fault on each transport, then time the ends of a stalled upload.

Run it from the repository's root: `python -m benchmarks.transports [faults] [signals] [hang]`.
"""

import signal
import sys
import tempfile
import time
from pathlib import Path

from instruments.simulated.bench import SERVERS
from instruments.simulated.settings import Fault
from procedures import RunError
from procedures.base import perform
from procedures.calibration_run import CalibrationRun
from tests.procedures.acquisition.stalling import signal_a_stalled_run
from tests.support import assert_safe, quick_bench

TRUE_TRANSMITTANCE = 0.631
SHORT = {
    "frame.duration_s": 1e-4,
    "run.frames": 1,
    "pilots.frames": 1,
    "transmitter.response_groups": 0,
    "lo_laser.power_step_db": 0,
    "simulation.keeps_replies": True,
}
FAULTS = [
    ("late-reply", "scope", 60),
    ("lost-reply", "bias_supply", 30),
    ("garbled-reply", "attenuator", 30),
    ("endless-reply", "signal_laser", 8),
    ("dropped-link", "awg", 130),
    ("reset", "power_meter", 0),
    ("dropped-block", "scope", 5),
    ("dropped-block", "awg", 3),
    ("stalled-upload", "awg", 3),
    ("slow-block", "scope", 0),
    ("indefinite-block", "scope", 5),
    ("empty-block", "scope", 5),
    ("no-terminator", "scope", 5),
    ("short-preamble", "scope", 5),
    ("header-mode", "scope", 80),
    ("missing-trigger", "scope", 1),
    ("overload", "power_meter", 0),
    ("no-lock", "lo_laser", 0),
]


def new_run(folder, transport, settings):
    bench = quick_bench(SHORT | {"simulation.transport": transport} | settings)
    return CalibrationRun(bench, Path(tempfile.mkdtemp(dir=folder)) / "run.h5", seed=1)


def outcome(folder, transport, kind, instrument, after):
    """Return how far T is from the truth, or "refused" for the one fault that never passes."""
    fault = {"kind": kind, "instrument": instrument, "after": after}
    run = new_run(folder, transport, {"visa.timeout_s": 0.5, "simulation.faults": [fault]})

    def hurry():
        if run.rig and kind == "no-lock":
            run.rig.lo_laser.settling_s = 1.0

    try:
        perform(run, hurry)
        sigmas = (run.result.transmittance - TRUE_TRANSMITTANCE) / run.result.transmittance_stderr
        text = f"{sigmas:+.1f} sigma" if abs(sigmas) < 4 else f"FAILED: {sigmas:+.1f} sigma"
    except RunError as error:
        text = "refused" if kind == "no-lock" and "lock" in str(error) else f"FAILED: {error}"
    world = run.rig.simulated.world
    assert_safe(world)
    return text if world.faults.struck[0] else "FAILED: it never struck"


def faults(folder):
    print(" " * 31, *(f"{transport:<12}" for transport in SERVERS))
    found = []
    for kind, instrument, after in FAULTS:
        found += (row := [outcome(folder, name, kind, instrument, after) for name in SERVERS])
        print(f"{kind:<17} {instrument:<13}", *(f"{text:<12}" for text in row), flush=True)
    if failed := sum("FAILED" in text for text in found):
        sys.exit(f"{failed} of {len(found)} runs failed.")
    print(f"All {len(found)} runs ended as they should, and safe.")


def signals(folder):
    for transport in SERVERS:
        for number in (signal.SIGINT, signal.SIGTERM):
            bench = quick_bench(SHORT | {"simulation.transport": transport})
            ending = signal_a_stalled_run(bench, Path(tempfile.mkdtemp(dir=folder)), number)
            assert_safe(ending.world)
            print(
                f"{transport}, {number.name}: lasers off after {ending.dark_s:.2f} s, "
                f"exit {ending.status} after {ending.ended_s:.2f} s",
                flush=True,
            )


def hang(folder, transport="vxi-11"):
    """With the default deadlines, the AWG stops reading an upload and never answers again."""
    run, times_s = new_run(folder, transport, {}), {}

    def watch():
        if not run.rig:
            return
        world = run.rig.simulated.world
        powers_w = [laser.power_w for laser in world.lasers.values()]
        if all(powers_w) and not world.faults.planned:
            world.faults.planned.append(Fault(kind="stalled-upload"))
        if world.faults.struck[0] and not times_s:
            world.faults.planned.append(Fault(kind="lost-reply", instrument="awg", times=999))
            times_s["stalled"] = time.monotonic()
        if times_s and not any(powers_w):
            times_s.setdefault("dark", time.monotonic())

    try:
        perform(run, watch)
    except RunError as error:
        print(error)
    began_s = times_s["stalled"]
    print(
        f"{transport}, no signal: lasers off after {times_s['dark'] - began_s:.0f} s, "
        f"ended after {time.monotonic() - began_s:.0f} s"
    )


def main():
    parts = {part.__name__: part for part in (faults, signals, hang)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](folder)


if __name__ == "__main__":
    main()

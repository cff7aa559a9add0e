"""Measure the time, memory and disk of `labapp run`, and its memory at ten times the frames.

Each run is a process of its own, with the simulated instruments in it. Needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from procedures import load_bench

RSS_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    memory_mb: float
    disk_mb: float


def measure(*flags):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        capture = Path(folder) / "run.h5"
        command = [sys.executable, "-m", "labapp", "run", "-o", str(capture), *flags]
        began_s = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log)
        # Unlike getrusage, wait4 gives the peak of this child alone.
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - began_s
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            sys.exit(f"The run failed:\n{log.read()}")
        return Cost(
            usage.ru_utime + usage.ru_stime,
            wall_s,
            usage.ru_maxrss * RSS_UNIT_BYTES / 1e6,
            capture.stat().st_size / 1e6,
        )


def main():
    measure("--frames", "1", "--set", "frame.duration_s=2e-4")  # compiles the kernels
    frames, no_codes = load_bench().run.frames, ("--set", "run.store_raw=false")
    costs = {
        "Default (targets: 30 s, 1000 MB, 200 MB)": measure(),
        f"{frames} frames, no ADC codes": (few := measure(*no_codes)),
        f"{10 * frames} frames, no ADC codes": (
            many := measure(*no_codes, "--frames", str(10 * frames))
        ),
    }
    for name, cost in costs.items():
        print(
            f"{name}: CPU {cost.cpu_s:.1f} s, wall {cost.wall_s:.1f} s, "
            f"peak memory {cost.memory_mb:.0f} MB, disk {cost.disk_mb:.0f} MB"
        )
    print(f"Peak memory at ten times the frames: {many.memory_mb / few.memory_mb:.2f} times")


if __name__ == "__main__":
    main()

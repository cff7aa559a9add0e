"""Monitor 2,000 short frames under random faults, watching memory, threads and file handles."""

import sys
import tempfile
import threading
from pathlib import Path

import psutil

from procedures import load_bench
from procedures.base import perform
from procedures.monitoring import Monitor

FRAMES = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
CHANCES = {
    "late-reply": 2e-4,
    "lost-reply": 2e-4,
    "garbled-reply": 5e-4,
    "endless-reply": 1e-4,
    "dropped-link": 5e-4,
    "header-mode": 5e-4,
    "dropped-block": 5e-3,
    "empty-block": 5e-3,
    "indefinite-block": 5e-3,
    "no-terminator": 2e-3,
    "short-preamble": 5e-3,
    "missing-trigger": 3e-3,
    "overload": 5e-3,
}
SETTINGS = {
    "frame.duration_s": 1e-4,
    "run.store_raw": False,
    "monitor.file_size_mb": 100.0,
    "visa.timeout_s": 0.3,
    "visa.retries": 5,
    "simulation.faults": [
        {"kind": k, "probability": p, "times": 10**6} for k, p in CHANCES.items()
    ],
}


def main():
    process, due = psutil.Process(), list(range(FRAMES // 10, FRAMES, FRAMES // 10))

    def watch():
        if due and monitor.frames >= due[0]:
            print(
                f"{due.pop(0):5} frames: {process.memory_info().rss / 1e6:.0f} MB, "
                f"{threading.active_count()} threads, {process.num_fds()} handles",
                flush=True,
            )

    with tempfile.TemporaryDirectory() as folder:
        monitor = Monitor(load_bench(None, SETTINGS), Path(folder), seed=1, frames=FRAMES)
        perform(monitor, watch)
    result, faults = monitor.result, monitor.rig.simulated.world.faults.struck.total()
    print(
        f"{faults} faults, {len(monitor.captures)} files; in the last, {result.frames_rejected} "
        f"frames rejected and T = {result.transmittance:.4f} +- {result.transmittance_stderr:.4f}"
    )


if __name__ == "__main__":
    main()

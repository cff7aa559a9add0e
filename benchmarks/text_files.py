"""Text files of each kind: the time to read them, their damaged copies, and one whole import.

python -m benchmarks.text_files time|fuzz|link

`link` needs LABAPP_REFERENCE to name the folder that holds rough_link.py.
"""

import argparse
import os
import resource
import runpy
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from procedures import load_bench
from procedures.formats.scope_files.opening import open_recording
from procedures.offline.importing import import_traces
from procedures.offline.waveform import export_waveform
from tests.text_writers import WRITERS, damaged_outcome

ROWS = 40_000
RATE_HZ = 2.5e9


def cpu_s(path: Path) -> float:
    start = time.process_time()
    open_recording(path).describe()
    return time.process_time() - start


def times(folder: Path, _: int) -> bool:
    print(f"CPU seconds for {ROWS} and {10 * ROWS} rows of two channels, best of three")
    volts, ratios = np.random.default_rng(1).normal(size=(2, 10 * ROWS)), []
    for kind, write in WRITERS.items():
        paths = [write(folder / f"{n}", volts[:, :n], 1.6e-6)[0] for n in (ROWS, 10 * ROWS)]
        short, long = (min(cpu_s(path) for _ in range(3)) for path in paths)
        ratios.append(long / short)
        print(f"{kind:18} {short:6.3f} {long:6.3f}  x {ratios[-1]:.1f}")
    return max(ratios) <= 12


def fuzz(folder: Path, trials: int) -> bool:
    volts, wrong, slowest = np.random.default_rng(1).normal(size=(2, 40)), 0, 0.0
    for kind, write in WRITERS.items():
        files, outcomes = write(folder / kind, volts, 1.6e-6), Counter[str]()
        for seed in range(trials):
            start = time.process_time()
            outcome = damaged_outcome(files, volts, 1.6e-6, np.random.default_rng(seed))
            slowest = max(slowest, time.process_time() - start)
            outcomes[outcome] += 1
            if outcome == "WRONG":
                print(f"{kind}: seed {seed} is misread")
        wrong += outcomes["WRONG"]
        print(f"{kind:18} {dict(sorted(outcomes.items()))}")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"slowest {slowest:.2f} s, peak memory {peak_mb:.0f} MB")
    return not wrong and peak_mb < 500


def link(folder: Path, _: int) -> bool:
    rough = runpy.run_path(str(Path(os.environ["LABAPP_REFERENCE"]) / "rough_link.py"))
    frame = Path(export_waveform(load_bench(), folder / "frame", seed=6).files[0])
    records = rough["record"](frame, rough["Link"](excess_noise=0.05, range_v=0.12, seed=4))
    results = []
    for kind in ("npy", *WRITERS, "falling, reversed"):
        files = []
        for name in ("signal", "shot", "dark"):
            volts = records[name][: records[name].size // 4 * 4].astype(float)  # whole blocks
            if kind == "npy":
                np.save(folder / name, volts)
                files.append([folder / f"{name}.npy"])
            else:
                ordered = volts[None, :: -1 if "reversed" in kind else 1]
                write = WRITERS[kind.partition(",")[0]]
                files.append(write(folder / name, ordered, 1 / RATE_HZ)[:1])
        signal, shot, dark = files
        rate_hz = RATE_HZ if kind == "npy" else None
        result = import_traces(frame, signal, shot, dark, folder / f"{kind}.h5", rate_hz)
        results.append((result.transmittance, result.excess_noise))
        print(f"{kind:18} T {results[-1][0]:.7f}  xi {results[-1][1]:.7f}")
        for warning in result.warnings:
            if warning.startswith(("signal", "dark")):
                print(f"    {warning}")
    # The last digit written can move a level by one step when a trace is stored in 16 bits.
    return bool(np.ptp(results, axis=0).max() < 5e-4)


def main() -> None:
    studies = {"time": times, "fuzz": fuzz, "link": link}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--trials", type=int, default=2000, help="damaged copies of each kind")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        raise SystemExit(not studies[arguments.study](Path(folder), arguments.trials))


if __name__ == "__main__":
    main()

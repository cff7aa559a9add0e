"""How reading a container format scales, and whether each imports as .npy does.

    python -m benchmarks.binary_files scaling [FORMAT ...]
    python -m benchmarks.binary_files import REFERENCE_FOLDER [FORMAT ...]

`scaling` opens two channels and reads them in stretches that overlap, as an import does.
"""

import importlib
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from procedures import load_bench
from procedures.formats.scope_files.opening import open_recording
from procedures.offline.importing import import_traces
from procedures.offline.waveform import export_waveform
from tests.scope_writers import CONTAINERS

SAMPLES, STRETCH, OVERLAP = 10**6, 700_000, 50_000
SCALED = ("tektronix h5", "hdf5", "hdf5 gzip", "npz", "npz deflated", "npz deflated matrix")
SCALED += ("tdms one write", "tdms small writes", "sbench", "wav", "wav 24 bit")


def read_through(path: Path) -> float:
    started = time.process_time()
    traces = [channel.segments[0] for channel in open_recording(path).channels]
    for start in range(0, len(traces[0]), STRETCH):
        for trace in traces:
            trace[max(start - OVERLAP, 0) : start + STRETCH].sum()
    return time.process_time() - started


def scaling(folder: Path, names: list[str]) -> None:
    print(f"{'format':22} CPU s at {SAMPLES:.0e} and {10 * SAMPLES:.0e} samples, ratio; peak MB")
    codes = np.random.default_rng(1).normal(0, 30, (2, 10 * SAMPLES)).astype(np.int16)
    for name in names or SCALED:
        seconds, peaks, path = [], [], folder / "trace.bin"
        for count in (SAMPLES, 10 * SAMPLES):
            CONTAINERS[name](path, codes[: 1 if "tektronix" in name else 2, :count], 2e-3, 0, 1e9)
            tracemalloc.start()
            read_through(path)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
            seconds.append(min(read_through(path) for _ in range(2)))
        for file in folder.iterdir():
            file.unlink()
        print(
            f"{name:22} {seconds[0]:6.3f} {seconds[1]:6.3f} {seconds[1] / seconds[0]:5.1f};"
            f" {peaks[0]:5.1f} {peaks[1]:5.1f}",
            flush=True,
        )


def write_npy(path: Path, codes: np.ndarray, step_v: float, offset_v: float, _: float) -> None:
    with path.open("wb") as file:
        np.save(file, codes * step_v + offset_v)


def imports(folder: Path, reference: Path, names: list[str]) -> None:
    sys.path.insert(0, str(reference))
    rough_link = importlib.import_module("rough_link")
    frame = Path(export_waveform(load_bench(), folder / "frame", seed=6).files[0])
    records = rough_link.record(frame, rough_link.Link(excess_noise=0.05, range_v=0.12, seed=4))
    step_v = np.diff(np.unique(records["signal"].astype(float))).min()
    writers = {"npy": write_npy} | CONTAINERS
    for number, name in enumerate(names or writers):
        files = [[folder / f"{kind}{number}.bin"] for kind in records]
        for (path,), volts in zip(files, records.values(), strict=True):
            writers[name](path, np.rint(volts / step_v), step_v, 0.0, 2.5e9)
        rate_hz = 2.5e9 if name == "npy" else None
        result = import_traces(frame, *files, folder / f"{number}.h5", rate_hz)
        print(f"{name:24} T {result.transmittance:.8f}  xi {result.excess_noise:.8f}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:2] == ["import"]:
            imports(Path(scratch), Path(sys.argv[2]), sys.argv[3:])
        else:
            scaling(Path(scratch), sys.argv[2:])

"""Compare the CPU time and the peak memory of two imports, one of ten times the samples."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from procedures import load_bench
from procedures.offline.importing import import_traces
from procedures.offline.waveform import export_waveform

FRAMES = 4
KINDS = "signal", "shot", "dark"
CODES_PER_VACUUM = 20


def record(folder, frames):
    """Save a looped frame after 3 dB of loss, and noise records as long, as ADC codes."""
    bench, rng = load_bench(), np.random.default_rng(1)
    export = export_waveform(bench, folder / "frame", 1)
    rate_hz = export.sample_rate_hz
    field = np.fromfile(export.files[1], "<c8") * export.field_scale
    beat = np.exp(2j * np.pi * export.lo_offset_hz / rate_hz * np.arange(field.size))
    light = 2 * np.sqrt(bench.detector.efficiency / 2 / rate_hz) * (field * beat).real
    for kind, mean, noise in zip(KINDS, (light, 0, 0), (1.1, 1.1, 0.1), strict=True):
        shape = (frames * field.size,)
        codes = np.lib.format.open_memmap(folder / f"{kind}.npy", "w+", np.int16, shape)
        for frame in codes.reshape(frames, -1):
            frame[:] = np.rint(CODES_PER_VACUUM * rng.normal(mean, noise**0.5, field.size))
    return rate_hz


def measure(folder, rate_hz):
    """The first import also loads the compiled kernels, so the second is timed."""
    files = [[folder / f"{kind}.npy"] for kind in KINDS]
    for _ in range(2):
        began_s = time.process_time()
        result = import_traces(folder / "frame", *files, folder / "capture.h5", rate_hz)
        cpu_s = time.process_time() - began_s
        (folder / "capture.h5").unlink()
    return result, cpu_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    costs = []
    for frames in (FRAMES, 10 * FRAMES):
        with tempfile.TemporaryDirectory() as name:
            result, *cost = alone(measure, Path(name), alone(record, Path(name), frames))
        costs.append(cost)
        print(
            f"{result.frames - result.frames_rejected} of {frames} frames, {result.samples:.3g} "
            f"samples: T {result.transmittance:.4f}, {cost[0]:.2f} s of CPU"
        )
    cpu, memory = np.divide(costs[1], costs[0])
    print(f"Ten times the samples: {cpu:.1f} times the CPU time, {memory:.2f} times the memory")


if __name__ == "__main__":
    main()

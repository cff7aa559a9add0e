"""Print the speed table of docs/measurements.md. It takes ten minutes, and wants two idle cores.

Both sides of each ratio are timed in turn, round after round, and the median ratio counts.
"""

import dataclasses
import functools
import operator
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from first_run import first_run_ratio
from scipy import fft
from throttled import frame_over_transfers

from calibration import detect_codewords
from calibration.estimation.moments import Spans
from calibration.modem import kernels
from procedures import load_bench, open_capture, reprocess, run
from procedures.analysis.front_end import FrontEnd
from procedures.threads import in_order

ROUNDS = 15
LABAPP = sys.executable, "-m", "labapp"
# A child's peak memory starts from its parent's, so a small process stands in between.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True, check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def timed(*actions, rounds=ROUNDS):
    times = np.empty((rounds, len(actions)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        actions[index]()
        times[turn, index] = time.perf_counter() - began
    return times.T


def row(measure, value, unit, sense, target):
    value = np.median(value)
    met = value >= target if sense == "at least" else value <= target
    print(
        f"| {measure} | {value:.3g}{unit} | {sense} {target:g}{unit}{'' if met else ': MISSED'} |",
        flush=True,
    )


def yardstick(samples):
    batch = np.random.default_rng(0).integers(-999, 999, (32, 64, 1280)).astype(np.int16)
    count = round(samples / batch[0].size)

    def transform():
        for index in range(count):
            fft.rfft(batch[index % len(batch)].astype(np.float32))

    return transform


class InMemory:
    """A capture's records, from their ADC codes to each sub-channel's sums and noise."""

    def __init__(self, path, only_frames=False):
        with open_capture(path) as capture:
            self.front_end = FrontEnd(capture.setup)
            records = [capture.record(number) for number in range(len(capture))]
        self.records = [record for record in records if record.sent or not only_frames]
        self.samples = sum(record.samples for record in self.records)

    def one(self, record):
        # New traces, since a trace remembers its levels.
        record = dataclasses.replace(record, traces=tuple(map(dataclasses.replace, record.traces)))
        reception = self.front_end.receive(record)
        assert self.front_end.sift(record, reception) or reception.spectrum

    def __call__(self, threads=2):
        for _ in in_order(self.one, self.records, threads):
            pass


def receiver(long):
    every, frames = InMemory(long), InMemory(long, only_frames=True)
    half = yardstick(every.samples / 2)
    one, two, unit, halves = timed(
        lambda: every(1),
        every,
        yardstick(every.samples),
        lambda: list(in_order(operator.call, [half, half], 2)),
    )
    row("Receiver in memory, over the yardstick", two / unit, "", "at most", 0.5)
    alone, frames_unit = timed(frames, yardstick(frames.samples))
    row("The same for frames without noise records", alone / frames_unit, "", "at most", 0.65)
    row("Two threads against one", one / two, "", "at least", 1.7)
    return np.median([every.samples / unit, every.samples / two, unit / halves], axis=1)


def command(*arguments):
    return functools.partial(subprocess.run, [*LABAPP, *arguments], capture_output=True, check=True)


def reprocessing(short, long):
    extra = reprocess(long).samples - reprocess(short).samples
    few, many, unit = timed(
        command("reprocess", short), command("reprocess", long), yardstick(extra)
    )
    row("`reprocess` per extra sample, over the yardstick", (many - few) / unit, "", "at most", 0.9)
    for name, path in (
        ("Peak memory of `reprocess`", short),
        ("The same with ten times the frames", long),
    ):
        peak_kb = subprocess.check_output([sys.executable, "-c", PEAK, *LABAPP, "reprocess", path])
        row(name, int(peak_kb) * 1.024e-3, " MB", "at most", 280)


def normal(*shape):
    values = np.random.default_rng(len(shape)).standard_normal((*shape, 2), np.float32)
    return values.view(np.complex64)[..., 0]


def detection():
    gains, book, noise = normal(8), normal(64, 8), np.ones(8, np.float32)
    received = gains * book[np.arange(400_000) % 64] + normal(400_000, 8)

    def blas():
        words = gains * book
        return np.argmax(
            (received @ words.conj().T).real - np.sum(np.abs(words) ** 2, axis=1) / 2, axis=1
        )

    ours = functools.partial(detect_codewords, received, gains, noise, book)
    assert np.mean(ours() != blas()) < 1e-4
    # The pause lets the BLAS threads stop spinning.
    plain, _, fast = timed(blas, lambda: time.sleep(0.2), ours)
    row("`detect_codewords` against BLAS and argmax", plain / fast, "", "at least", 5)


def estimation():
    (sent, received), edges = normal(2, 1904, 128), np.array([0, 1904])

    def numpy():
        return (
            np.sum(np.abs(sent) ** 2, axis=0, dtype=float),
            np.sum(sent.conj() * received, axis=0, dtype=complex),
            np.sum(np.abs(received) ** 2, axis=0, dtype=float),
        )

    plain, fast = timed(
        numpy, lambda: Spans.of(sent, received, edges).total(slice(None)), rounds=100
    )
    row("Estimation sums against numpy", plain / fast, "", "at least", 4)


def scaling(folder, short):
    def capture(name, settings):
        return run(load_bench(None, settings), folder / name, seed=1).capture

    paths = [short, *(capture(f"{n}.h5", {"transmitter.subcarriers": n}) for n in (16, 1024))]
    paths.append(capture("10ms.h5", {"frame.duration_s": 1e-2, "run.frames": 4}))
    each = [InMemory(path) for path in paths]
    default, few, many, long = timed(*each, rounds=15) / [[one.samples] for one in each]
    spread = np.max([few, default, many], axis=0) / np.min([few, default, many], axis=0)
    row(
        "Time per sample at 16, 128 and 1024 sub-channels, most over least",
        spread,
        "",
        "at most",
        1.5,
    )
    row(
        "The same at 1 and 10 ms a frame",
        np.maximum(long / default, default / long),
        "",
        "at most",
        1.5,
    )


def start_up():
    channel = "--va", "5", "--transmittance", "0.6", "--excess-noise", "0.01"
    times = timed(command("--help"), command("keyrate", *channel), rounds=7)
    for name, seconds in zip(("--help", "keyrate"), times, strict=True):
        row(f"`labapp {name}`", seconds, " s", "at most", 0.5)


def vector_share():
    """Return how much of the demodulator's arithmetic is in packed instructions (x86 only)."""
    fresh = type(kernels.demodulate)(
        kernels.demodulate.py_func, targetoptions=kernels.demodulate.targetoptions
    )
    fresh.compile(kernels.demodulate.signatures[0])
    words = fresh.inspect_asm(fresh.signatures[0]).split()
    packed, scalar = (
        sum(w.startswith("vfm") and w.endswith(end) for w in words) for end in ("ps", "ss")
    )
    return packed, scalar


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short, long = folder / "short.h5", folder / "long.h5"
        command("run", "--frames", "1", "-o", folder / "compile.h5")()
        few, many = timed(
            command("run", "-o", short), command("run", "--frames", "80", "-o", long), rounds=1
        )
        print("| Measure | Measured | Target |\n|---|---|---|")
        throttled, _ = frame_over_transfers()
        row("A frame behind throttled links, over its transfers", throttled, "", "at most", 0.75)
        unit_hz, receiver_hz, unit_scaling = receiver(long)
        reprocessing(short, long)
        detection()
        estimation()
        scaling(folder, short)
        row(
            "Simulated frames a second, each with its noise record",
            72 / (many - few),
            "",
            "at least",
            4,
        )
        start_up()
    row("The first run's extra time, against 87cf321's", first_run_ratio(), "", "at most", 0.6)
    print(f"\nYardstick {unit_hz / 1e6:.0f} MS/s, receiver {receiver_hz / 1e6:.0f} MS/s.")
    print(f"The yardstick's own gain from two threads: {unit_scaling:.2f}.")
    print("Fused multiply-adds in the demodulator: {} packed, {} scalar.".format(*vector_share()))


if __name__ == "__main__":
    main()

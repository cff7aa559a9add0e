"""Distil keys from simulated runs, and print the figures of docs/measurements.md.

python benchmarks/keys.py cost      time and memory, at 32 and 320 frames; wants two idle cores
python benchmarks/keys.py loss      keys at 5 and 10 dB, from the frames that a short run asks for
python benchmarks/keys.py spread    the keys of ten runs of 32 frames
python benchmarks/keys.py honesty   200 seeded runs, some under attack, against the true channel
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from speed import LABAPP, PEAK

from calibration.distillation.length import deviations
from calibration.security.key_rate import Protocol
from instruments.simulated import channel
from procedures import distil, load_bench, open_capture, run
from procedures.records import Kind

QUICK = {"modulator.ramp_v_per_s": 1e6, "run.store_raw": False}


def measured(*arguments):
    """Return a command's seconds and its peak memory in MB."""
    began = time.perf_counter()
    peak_kb = subprocess.check_output([sys.executable, "-c", PEAK, *LABAPP, *map(str, arguments)])
    return time.perf_counter() - began, int(peak_kb) * 1.024e-3


def cost(folder):
    print("| Frames | Key, bits | Efficiency | Time over the run's | Over the first row's | MB |")
    first_s = None
    for frames in (24, 32, 320):  # the first compiles
        path, keys = folder / f"{frames}.h5", folder / str(frames)
        run_s, _ = measured("run", "--frames", frames, "--set", "run.store_raw=false", "-o", path)
        distil_s, peak_mb = measured("distil", path, "-o", keys)
        found = json.loads((keys / "result.json").read_text())
        assert (keys / "alice.key").read_bytes() == (keys / "bob.key").read_bytes()
        if frames > 24:
            first_s = first_s or distil_s
            print(
                f"| {frames} | {found['key_bits']:,} | {found['efficiency']:.3f} | "
                f"{distil_s / run_s:.2f} | {distil_s / first_s:.1f} | {peak_mb:.0f} |"
            )


def loss(folder):
    for loss_db in (2, 5, 10):
        settings = QUICK | {"simulation.loss_db": loss_db}
        frames = run(load_bench(None, settings), folder / f"{loss_db}.h5", 1).frames_for_key
        path = folder / f"{loss_db}-long.h5"
        run(load_bench(None, settings | {"run.frames": frames}), path, 2)
        found = distil(path, folder / str(loss_db))
        print(
            f"{loss_db} dB: {frames} frames gave {found.key_bits:,} bits, at an efficiency of "
            f"{found.efficiency:.3f}. {found.reason or ''}",
            flush=True,
        )


def spread(folder, runs=10):
    lengths = []
    for seed in range(int(runs)):
        result = run(load_bench(None, QUICK | {"run.frames": 32}), folder / f"{seed}.h5", seed)
        lengths.append(distil(result.capture, folder / str(seed)).key_bits)
    print(f"32 frames gave {', '.join(f'{bits:,}' for bits in sorted(lengths))} bits.")


def true_holevo_bits(path, result):
    """Return what the simulator's own channel tells an eavesdropper of all data frames."""
    with open_capture(path) as capture:
        truth, plan = capture.setup.bench.simulation, capture.setup.plan
        numbers = (n for n in range(len(capture)) if capture.kind(n) is Kind.DATA)
        frames = [capture.record(number, raw=False) for number in numbers]
    protocol = Protocol(False, 0.7, result.electronic_noise, 1, leak=1 / 16 + 1e-4)
    hz, total = plan.frequencies_hz, 0.0
    for frame in frames:
        is_attacked = truth.attack != "none" and frame.time_s >= truth.attack_start_s
        noise, used = channel.excess_noise(truth, hz) + 2 * is_attacked, frame.sent.variance > 0
        each = protocol.holevo_bound(frame.sent.variance, channel.transmittance(truth, hz), noise)
        total += plan.data_symbols * each[used].sum()
    return total


def honesty(folder, runs=200):
    keys = different = too_long = flattered = attacked = attacked_keys = 0
    shares = []
    for seed in range(int(runs)):
        rng, path = np.random.default_rng(seed), folder / "run.h5"
        settings = QUICK | {
            "run.frames": 28,
            "transmitter.modulation_variance": 3.5,
            "frame.duration_s": 2.5e-4,
            "lo_laser.power_step_db": 0,
            "simulation.loss_db": rng.uniform(0.3, 1.5),
            "simulation.excess_noise": rng.uniform(0, 0.02),
            "simulation.lo_scatter": 0.004 * (seed % 4 == 1),
        }
        if seed % 4 == 2:
            settings |= {
                "simulation.saturation_shot_rms": rng.uniform(40, 100),
                "simulation.lo_drift_per_s": rng.uniform(-0.005, 0.005),
            }
        result = run(load_bench(None, settings), path, seed)
        if seed % 4 == 3:  # the same again, with the last frames intercepted
            with open_capture(path) as capture:
                numbers = [n for n in range(len(capture)) if capture.kind(n) is Kind.DATA]
                first = numbers[-int(len(numbers) ** rng.random())]  # often only a few
                start_s = capture.record(first, raw=False).time_s - 0.01
            path.unlink()
            attack = {"simulation.attack": "intercept-resend", "simulation.attack_start_s": start_s}
            result = run(load_bench(None, settings | attack), path, seed)
            attacked += 1
        found = distil(path, output := folder / str(seed))
        if found.key_bits:
            true_bits, terms = true_holevo_bits(path, result), found.length
            allowed = found.values - found.leak_bits - true_bits
            margin = deviations(terms["each_epsilon"]) * terms["sigma_bits"]
            flattered += terms["holevo_bits"] + terms["score_bits"] + margin < true_bits
            keys, attacked_keys = keys + 1, attacked_keys + (seed % 4 == 3)
            different += (output / "alice.key").read_bytes() != (output / "bob.key").read_bytes()
            too_long += found.key_bits > allowed
            shares.append(found.key_bits / allowed)
        path.unlink()
    print(
        f"{runs} runs gave {keys} keys; {different} differed and {too_long} were longer than the "
        f"true channel allows. The longest had {max(shares):.0%} of that length. "
        f"In {flattered}, the bound on the eavesdropper lay below the truth. "
        f"{attacked_keys} of the {attacked} attacked runs gave a key."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        os.environ["LABAPP_LEDGER"] = f"{name}/ledger.sqlite"
        {"cost": cost, "loss": loss, "spread": spread, "honesty": honesty}[sys.argv[1]](
            Path(name), *sys.argv[2:]
        )

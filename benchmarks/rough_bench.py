"""Run data/rough.toml and the clean bench many times: coverage, width and warnings.

    python benchmarks/rough_bench.py [RUNS] [--full]

Frames are short unless --full is given.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from instruments.simulated import channel
from procedures import load_bench, run

ROUGH = Path(__file__).parent.parent / "data" / "rough.toml"
FAST = {"modulator.ramp_v_per_s": 1e6, "run.store_raw": False}
SHORT = {"frame.duration_s": 2e-4, "run.frames": 4, "pilots.frames": 1}


def measure(path, settings, seed):
    """Return the errors of T and xi, their standard errors, and the warnings."""
    bench = load_bench(path, settings | {"simulation.seed": seed})
    with tempfile.TemporaryDirectory() as folder:
        result = run(bench, Path(folder) / "run.h5", seed)
    used_hz = result.column("frequency_hz")[result.column("selected")]
    transmittance = channel.transmittance(bench.simulation, used_hz)
    added = np.average(channel.excess_noise(bench.simulation, used_hz), weights=transmittance)
    # What the receiver adds is part of the bench's excess noise.
    truth = transmittance.mean(), added + result.noise_budget.phase_tracking
    return (
        np.subtract([result.transmittance, result.excess_noise], truth),
        [result.transmittance_stderr, result.excess_noise_stderr],
        result.warnings,
    )


def main():
    runs = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
    settings, widths = FAST | ({} if "--full" in sys.argv else SHORT), {}
    for name, path, count in (("Clean", None, max(runs // 4, 2)), ("Rough", ROUGH, runs)):
        errors, stderrs, warnings = zip(
            *(measure(path, settings, seed) for seed in range(count)), strict=True
        )
        widths[name], scores = np.mean(stderrs, axis=0), np.divide(errors, stderrs)
        print(f"{name} bench, {count} runs")
        for column, quantity in enumerate(("T", "xi")):
            own = scores[:, column]
            print(
                f"  {quantity}: {np.mean(np.abs(own) < 1.96):.1%} of the 95% intervals cover the "
                f"truth; error / stderr has mean {own.mean():+.2f} and rms "
                f"{np.sqrt(np.mean(own**2)):.2f}; stderr {widths[name][column]:.2g}, "
                f"{widths[name][column] / widths['Clean'][column]:.2f} times the clean bench's"
            )
        kinds = Counter(" ".join(text.split()[:3]) for each in warnings for text in each)
        print(f"  Warnings: {dict(kinds) or 'none'}", flush=True)


if __name__ == "__main__":
    main()

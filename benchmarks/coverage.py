"""Count how often the 95% intervals of whole simulated runs cover the truth."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from instruments.simulated import channel
from procedures import load_bench, run

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
SHORT = {
    "frame.duration_s": 1e-4,
    "pilots.frames": 1,
    "modulator.ramp_v_per_s": 1e6,
    "run.frames": 2,
    "run.store_raw": False,
}


def errors(settings, seed):
    """Return the errors of T and xi in standard errors, and the result."""
    bench = load_bench(None, settings)
    with tempfile.TemporaryDirectory() as folder:
        result = run(bench, Path(folder) / "run.h5", seed)
    used_hz = result.column("frequency_hz")[result.column("selected")]
    transmittance = channel.transmittance(bench.simulation, used_hz)
    excess_noise = np.average(
        channel.excess_noise(bench.simulation, used_hz), weights=transmittance
    )
    # What the receiver adds is part of the bench's excess noise.
    excess_noise += result.noise_budget.phase_tracking
    return (
        (result.transmittance - transmittance.mean()) / result.transmittance_stderr,
        (result.excess_noise - excess_noise) / result.excess_noise_stderr,
    ), result


def main():
    found = np.array([errors(SHORT, seed)[0] for seed in range(TRIALS)])
    for name, column in zip(("Transmittance", "Excess noise"), found.T, strict=True):
        print(
            f"{name}: {np.mean(np.abs(column) < 1.96):.1%} of {TRIALS} intervals cover the truth; "
            f"error / stderr has mean {column.mean():+.2f} and rms {np.sqrt(np.mean(column**2)):.2f}"
        )
    # A default run lasts 2.4 s by the seeded bench's clock.
    (_, error), result = errors({"simulation.lo_drift_per_s": 0.02 / 2.4}, 1)
    print(
        f"LO drifting by 2%: excess noise {result.excess_noise:.4f} +- "
        f"{result.excess_noise_stderr:.4f}, {error:+.2f} standard errors from the truth"
    )


if __name__ == "__main__":
    main()

"""Count how often a run's low and finite-size rates exceed the rate of the simulator's own link.

python benchmarks/honest_rates.py [RUNS [LOSS_DB ...]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from calibration.security.key_rate import Protocol
from instruments.simulated import channel
from procedures import RunError, load_bench, open_capture, run

SHORT = {
    "frame.duration_s": 1.5e-4,
    "pilots.frames": 1,
    "modulator.ramp_v_per_s": 1e6,
    "run.frames": 2,
    "run.store_raw": False,
    "lo_laser.power_step_db": 0,
}
# At each loss, an excess noise that leaves a key, and one that just leaves none.
LINKS = {2: (0.005, 0.21), 10: (0.005, 0.1), 20: (0.005, 0.07)}


def rates(settings, seed):
    """Return the true rate of a run's allocation, and its low and finite-size rates, in bit/s."""
    bench = load_bench(None, SHORT | settings | {"simulation.seed": seed})
    with tempfile.TemporaryDirectory() as folder:
        result = run(bench, Path(folder) / "run.h5", seed)
        with open_capture(result.capture) as capture:
            plan = capture.setup.plan
            played = sum(capture.kind(number).is_frame for number in range(len(capture)))
    used = result.column("selected")
    hz, variance = (result.column(name)[used] for name in ("frequency_hz", "modulation_variance"))
    noise = channel.excess_noise(bench.simulation, hz) + variance * result.lock.phase_error_rad**2
    protocol = Protocol(False, 0.7, result.electronic_noise, 0.95, leak=1 / 16 + 1e-4)
    bits = protocol.rate(variance, channel.transmittance(bench.simulation, hz), noise).clip(0).sum()
    kept = 0.5 * plan.data_symbols * (result.frames - result.frames_rejected)
    true = bits * kept / (played * plan.duration_s)
    return true, result.key_rate_low_bps, result.finite_key_rate_bps


def main():
    runs, *losses_db = map(int, sys.argv[1:] or ["200"])
    for loss_db in losses_db or LINKS:
        for excess_noise in LINKS[loss_db]:
            found = []
            for seed in range(runs):
                link = {"simulation.loss_db": loss_db, "simulation.excess_noise": excess_noise}
                try:
                    found.append(rates(link, seed))
                except RunError as error:
                    print(f"Seed {seed}: {error}")
            true, low, finite = np.transpose(found)
            print(
                f"{loss_db} dB, {excess_noise} SNU, {len(found)} runs: the true rate is "
                f"{true.mean() / 1e6:.3g} Mbit/s; the low end is above 0 in {np.mean(low > 0):.1%} "
                f"and above the truth in {np.mean(low > true):.1%}; the finite-size rate in "
                f"{np.mean(finite > true):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()

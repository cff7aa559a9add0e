"""How much light the polarisation control leaves unused, by the simulated fibre's true overlap."""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np

from procedures import load_bench, open_capture
from procedures.base import perform
from procedures.monitoring import Monitor

SHORT = {
    "frame.duration_s": 2e-4,
    "modulator.ramp_v_per_s": 1e6,
    "polarisation.max_v": 5.0,
    "polarisation.ramp_v_per_s": 1e6,
    "transmitter.response_groups": 4,
    "lo_laser.power_step_db": 0,
    "run.store_raw": False,
}


def follow(settings: dict[str, object], seed: int, frames: int) -> tuple[list[float], list[int]]:
    """Return the loss in dB at each data frame, and the readings of each adjustment."""
    rng, losses_db = np.random.default_rng(seed), []
    start = {"simulation.polarisation_rad": (math.acos(rng.uniform(-1, 1)), rng.uniform(0, 6.28))}
    with tempfile.TemporaryDirectory() as folder:
        monitor = Monitor(load_bench(None, SHORT | start | settings), Path(folder), seed, frames)
        keep = monitor.keep

        def watched(record):
            if record.kind.name == "DATA":
                losses_db.append(-10 * math.log10(monitor.rig.simulated.world.overlap()))
            return keep(record)

        monitor.keep = watched
        perform(monitor)
        with open_capture(monitor.output) as capture:
            events = [event for event in capture.events() if event["event"] == "polarisation"]
    return losses_db, [event["readings"] for event in events]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--drift", type=float, default=0.01, help="rad/s")
    parser.add_argument("--loss-db", type=float, default=2.0)
    parser.add_argument("models", nargs="*", default=["MPC320", "MPC220", "HMP4040"])
    arguments = parser.parse_args()
    for model in arguments.models:
        link = {"polarisation.model": model, "simulation.loss_db": arguments.loss_db}
        if runs := [follow(link, seed, 1) for seed in range(arguments.starts)]:
            losses_db = [losses[0] for losses, _ in runs]
            print(
                f"{model}: {len(runs)} starts lose {np.median(losses_db):.3f} dB in the median and "
                f"{max(losses_db):.3f} dB at most, after {np.median([r[0] for _, r in runs]):.0f} "
                "readings",
                flush=True,
            )
        if arguments.frames:
            drift = {"simulation.polarisation_drift_rad_per_s": arguments.drift}
            losses_db, readings = follow(link | drift, 1, arguments.frames)
            print(
                f"{model}: under {arguments.drift:g} rad/s, {len(losses_db)} frames lose "
                f"{np.mean(losses_db):.3f} dB in the mean and {max(losses_db):.3f} dB at most; "
                f"readings of each adjustment: {readings}",
                flush=True,
            )


if __name__ == "__main__":
    main()

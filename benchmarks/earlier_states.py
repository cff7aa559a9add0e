"""Runs from random earlier states of all instruments, on random models and links.

Each run must give T within four errors or refuse, and no output may rise past its limit.
"""

import argparse
import random
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from instruments import catalog
from instruments.simulated import channel
from procedures import InputError, RunError, load_bench
from procedures.base import perform
from procedures.calibration_run import CalibrationRun

SHORT = {"frame.duration_s": 4e-4, "run.frames": 2, "modulator.ramp_v_per_s": 1e3}


def random_bench(state: int) -> dict[str, object]:
    choice = random.Random(state).choice

    def model(role: str, *others: str) -> str:
        return choice([*others, *(m for m in catalog.models(role) if m != catalog.MANUAL)])

    receiver = choice(["rf-heterodyne", "rf-heterodyne", "heterodyne", "homodyne"])
    is_driven = receiver != "homodyne" and choice([False, False, True])
    bench = SHORT | {
        "receiver.kind": receiver,
        "signal_laser.model": model("laser"),
        "lo_laser.model": model("laser"),
        "awg.model": model("awg"),
        "scope.model": model("scope"),
        "attenuator.model": "V1550A" if is_driven else "N7764A",
        "switch.model": model("switch", *["none"] * 4 * (not is_driven)),
        "bias_supply.model": "HMP4040"
        if is_driven or receiver == "homodyne"
        else model("bias_supply"),
        "polarisation.model": model("polarisation", *["none"] * 6),
        "polarisation.max_v": 5.0,
        "polarisation.ramp_v_per_s": 1e3,
        "simulation.earlier_state": state,
        "simulation.transport": choice(["socket", "vxi-11", "hislip"]),
        "simulation.settling_s": choice([0, 0.003]),
        "simulation.meter_lag": choice([0, 0.2, 0.5]),
        "simulation.extra_samples": choice([0, 2, 1000, -2]),
    }
    return bench | ({"frame.duration_s": 7e-4} if bench["awg.model"] == "33600A" else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=50)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    tally, pulls = Counter[str](), []
    for state in range(arguments.first, arguments.first + arguments.states):
        bench = load_bench(None, random_bench(state))
        with tempfile.TemporaryDirectory() as folder:
            run = CalibrationRun(bench, Path(folder) / "run.h5", seed=state)
            try:
                perform(run)
                result = run.result
                each = channel.transmittance(bench.simulation, result.column("frequency_hz"))
                truth = each[result.column("selected")].mean()
                pulls.append((result.transmittance - truth) / result.transmittance_stderr)
                outcome = "right" if abs(pulls[-1]) < 4 else "WRONG"
                detail = f"{pulls[-1]:+.1f} errors of {result.transmittance_stderr:.4f}"
            except (InputError, RunError) as error:
                outcome, detail = "refused", str(error)
        excesses = list(run.rig.simulated.world.watch.excesses)
        tally.update([outcome, *["past a limit"] * bool(excesses), *["unsafe"] * bool(run.unsafe)])
        models = " ".join(device.model for device in bench.devices.values())
        print(state, bench.receiver.kind, models, "|", outcome, detail, *excesses, flush=True)
    print(dict(tally), f"rms of T's deviation: {np.sqrt(np.mean(np.square(pulls))):.2f} errors")


if __name__ == "__main__":
    main()

"""Measure the key rate against loss, and what adaptive allocation gains, on the simulated bench."""

import tempfile
from pathlib import Path

import numpy as np

from calibration.security.key_rate import Protocol
from instruments.simulated import channel
from procedures import load_bench, run

SELECTIVE = {
    "simulation.echoes": [{"amplitude": 0.6, "delay_s": 9e-9}],
    "simulation.loss_db": 5,
    "simulation.noisy_band_excess": 0.5,
    "run.frames": 4,
}


def measure(settings):
    with tempfile.TemporaryDirectory() as folder:
        bench = load_bench(None, {"run.store_raw": False} | settings)
        return run(bench, Path(folder) / "run.h5", seed=1)


def rate(result):
    return f"{result.key_rate_bps / 1e6:.2f} +- {result.key_rate_bps_stderr / 1e6:.2f} Mbit/s"


def true_rate(settings, result):
    """Rate a run's allocation on the simulator's own channel, free of estimation noise."""
    truth, frequency_hz = load_bench(None, settings).simulation, result.column("frequency_hz")
    variance = np.nan_to_num(result.column("modulation_variance"))
    noise = channel.excess_noise(truth, frequency_hz) + variance * result.lock.phase_error_rad**2
    protocol = Protocol(False, 0.7, result.electronic_noise, 0.95, leak=1 / 16)
    return protocol.rate(variance, channel.transmittance(truth, frequency_hz), noise).clip(0).mean()


def main():
    for loss_db in (0, 2, 5, 10, 15):
        result = measure({"simulation.loss_db": loss_db})
        print(
            f"{loss_db} dB: excess noise {result.excess_noise:.3f} +- "
            f"{result.excess_noise_stderr:.3f}, {rate(result)}, low end "
            f"{result.key_rate_low_bps / 1e6:.2f}, frames to resolve {result.frames_to_resolve}, finite size "
            f"{result.finite_key_rate_bps / 1e6:.2f}"
        )
    for variance in (2.5, 5, 10, 20):
        level = SELECTIVE | {"transmitter.modulation_variance": variance}
        for name, settings in (("uniform", level | {"selection.rule": "all"}), ("adaptive", level)):
            result = measure(settings)
            print(
                f"V_A = {variance}, {name}: {rate(result)}; "
                f"{true_rate(settings, result):.4f} bit/symbol on the model"
            )


if __name__ == "__main__":
    main()

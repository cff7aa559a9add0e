"""Compare the detectors on a simulated link with deep ripple in gain and phase."""

import tempfile
from pathlib import Path

from procedures import load_bench, run

LINK = {
    "simulation.echoes": [{"amplitude": 0.7, "delay_s": 9e-9}],
    "simulation.loss_db": 6,
    "transmitter.modulation_variance": 15,
    "selection.rule": "all",
    "run.frames": 4,
    "run.store_raw": False,
}
FOUR = {"detection.mode": "collective", "detection.dimension": 4, "users.count": 4}


def measure(settings):
    with tempfile.TemporaryDirectory() as folder:
        return run(load_bench(None, LINK | settings), Path(folder) / "run.h5", seed=1)


def main():
    single = measure({}).single_detection
    print(f"SNR: adaptive {single.snr:.3f}, one common gain {single.common_gain_snr:.3f}")
    for name, settings in {
        "One user": {"detection.mode": "collective"},
        "Four users, bands": FOUR,
        "Four users, spread": FOUR | {"users.sharing": "spread"},
    }.items():
        words = measure(settings).collective_detection
        print(
            f"{name}: maximum likelihood {words.error_rate:.4f} ({words.error_rate_low:.4f} to "
            f"{words.error_rate_high:.4f}), predicted {words.predicted_error_rate:.4f}, "
            f"decorrelator {words.decorrelator_error_rate:.4f}, "
            f"inversion {words.inversion_error_rate:.4f}"
        )


if __name__ == "__main__":
    main()

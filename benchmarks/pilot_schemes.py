"""Squared error of each pilot scheme at equal pilot energy: python benchmarks/pilot_schemes.py"""

import time
from collections.abc import Callable

import numpy as np

from calibration.estimation.delay import delay_domain
from calibration.estimation.gains import Gains, learn_prior, mmse
from calibration.estimation.moments import Moments
from calibration.estimation.spreading import window_gains, window_mask

SUBCARRIERS, WINDOW, ROWS, TRIALS = 128, 64, 130, 200
BANDWIDTH_HZ = 250e6
LEVELS = (1.0, 1e-1, 1e-2, 1e-3, 1e-5)
SCHEMES = ("least squares", "MMSE", "window, projection", "window, per subcarrier", "delay domain")

Link = Callable[[np.random.Generator, int], np.ndarray]


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def echoes(amplitudes: list[float], delays_ns: list[float]) -> Link:
    """Return a link of paths with random phases, a 400 MHz roll-off and a timing offset."""

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        frequency_hz = 100e6 + BANDWIDTH_HZ * np.arange(size) / size
        delays_s = 1e-9 * (np.array(delays_ns) + rng.uniform(-4, 4))
        paths = amplitudes * np.exp(2j * np.pi * rng.random(len(amplitudes)))
        response = np.exp(-2j * np.pi * np.outer(frequency_hz, delays_s)) @ paths
        return response / (1 + 1j * frequency_hz / 400e6)

    return draw


weak_echoes = echoes([1, 0.03, 0.035, 0.012], [0, 4.1, 8, 12.3])
LINKS: dict[str, Link] = {
    "Weak echoes": weak_echoes,
    "Strong echoes": echoes([1, 0.5, 0.3, 0.2], [0, 6.8, 17.2, 29.6]),
    "Steps in loss": lambda rng, n: weak_echoes(rng, n) * np.repeat([1, 0.7, 0.9, 0.5], n // 4),
    "Independent gains": gaussian,
}


def pilot_frame(
    rng: np.random.Generator, gain: np.ndarray, window: int, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return sent and received pilots whose energy averages 1 per subcarrier."""
    mask = window_mask(SUBCARRIERS, window, ROWS)
    sent = mask * 1j ** rng.integers(4, size=mask.shape) * np.sqrt(SUBCARRIERS / mask.sum())
    received = gain * sent + np.sqrt(noise) * gaussian(rng, *mask.shape)
    return sent.astype(np.complex64), received.astype(np.complex64)


def statistic(sent: np.ndarray, received: np.ndarray) -> Gains:
    moments = Moments.of(sent, received)
    return Gains(moments.gain, moments.gain_variance, moments.noise)


def trial(rng: np.random.Generator, link: Link, level: float) -> list[float]:
    """Return each scheme's mean squared error on one link, then the delay domain's prediction."""
    gain = link(rng, SUBCARRIERS)
    gain /= np.sqrt(np.mean(np.abs(gain) ** 2))
    constant = statistic(*pilot_frame(rng, gain, SUBCARRIERS, level))
    swept = pilot_frame(rng, gain, WINDOW, level)
    # Each subcarrier takes the gain of the window whose centre is nearest.
    step = np.clip(np.arange(SUBCARRIERS) - WINDOW // 2, 0, SUBCARRIERS - WINDOW)
    delay = delay_domain(constant).gains
    estimates = (
        constant.gain,
        mmse(constant, learn_prior(constant)).gain,
        window_gains(*swept, WINDOW).gain[step],
        statistic(*swept).gain,
        delay.gain,
    )
    return [*(np.mean(np.abs(each - gain) ** 2) for each in estimates), delay.error.mean()]


def milliseconds(rng: np.random.Generator, link: Link, size: int, level: float) -> float:
    error, times = np.full(size, level), []
    for _ in range(21):
        measured = Gains(link(rng, size) + np.sqrt(level) * gaussian(rng, size), error, error)
        start = time.perf_counter()
        delay_domain(measured)
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times))


def main() -> None:
    rng = np.random.default_rng(1)
    columns = ["Link", "N0 / E", *SCHEMES, "delay / MMSE", "measured / predicted"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for name, link in LINKS.items():
        for level in LEVELS:
            *errors, predicted = np.mean([trial(rng, link, level) for _ in range(TRIALS)], axis=0)
            cells = [f"{error:.1e}" for error in errors]
            cells += [f"{errors[-1] / errors[1]:.2f}", f"{errors[-1] / predicted:.2f}"]
            print(f"| {name} | {level:g} |", " | ".join(cells), "|")
    print("\n| Link | n = 128 | n = 1024 | n = 4096 |\n|---|---|---|---|")
    for name, link in LINKS.items():
        cells = [f"{milliseconds(rng, link, size, 1e-4):.1f} ms" for size in (128, 1024, 4096)]
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()

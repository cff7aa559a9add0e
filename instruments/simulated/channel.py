"""The simulated channel: a sum of delayed paths, and noise added mode by mode."""

import functools

import numpy as np
from scipy import fft

from instruments.simulated import kernels
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.threads import side_by_side

# Taps of the interpolating sinc on each side; it is flat to 0.4 of the AWG's rate.
SINC_REACH = 16
_PHASES = 1024
_BATCH = 64  # symbols


@functools.lru_cache(maxsize=4)
def paths(truth: Simulation) -> tuple[np.ndarray, np.ndarray]:
    """Return the field amplitude and the delay in seconds of each path."""
    period_s = 1 / truth.ripple_period_hz
    echo_delays = np.array([0.0, *(echo.delay_s for echo in truth.echoes)])
    echoes = np.array([echo.amplitude for echo in truth.echoes])
    ripple = truth.ripple_db * np.log(10) / 20
    direct = 10 ** (-truth.loss_db / 20)
    for depth in np.linspace(1, 0, 101):
        # The series of exp(r z), a minimum-phase ripple.
        etalon = np.array([1, depth * ripple, (depth * ripple) ** 2 / 2])
        amplitudes = direct * np.outer(etalon, [1, *(depth * echoes)]).ravel()
        if np.abs(amplitudes).sum() <= 1:
            break
    delays_s = np.add.outer(period_s * np.arange(3), echo_delays).ravel()
    strong = np.abs(amplitudes) > 1e-4 * direct
    return amplitudes[strong], delays_s[strong]


def transmittance(truth: Simulation, frequencies_hz: np.ndarray) -> np.ndarray:
    """Return the true T at waveform frequencies."""
    amplitudes, delays_s = paths(truth)
    return np.abs(np.exp(-2j * np.pi * np.outer(frequencies_hz, delays_s)) @ amplitudes) ** 2


def excess_noise(truth: Simulation, frequencies_hz: np.ndarray) -> np.ndarray:
    """Return the channel's own excess noise at waveform frequencies, in shot-noise units."""
    low, high = truth.noisy_band_hz
    noisy = (low <= frequencies_hz) & (frequencies_hz <= high)
    return truth.excess_noise + truth.noisy_band_excess * noisy


@functools.lru_cache(maxsize=4)
def response_table(truth: Simulation, rate_hz: float) -> tuple[np.ndarray, int]:
    """Return the channel's interpolating taps by fractional position, and how far back they reach."""
    amplitudes, delays_s = paths(truth)
    each, reach = _path_tables(tuple((delays_s * rate_hz).tolist()))
    total = sum(a * table for a, table in zip(amplitudes, each, strict=True))
    return kernels.aligned(np.asarray(total)), reach


@functools.lru_cache(maxsize=2)
def _path_tables(delays: tuple[float, ...]) -> tuple[list[np.ndarray], int]:
    """These take long, and stay the same when the loss or the seed changes."""
    taps = kernels.VECTOR * int(np.ceil((2 * SINC_REACH + max(delays)) / kernels.VECTOR))
    reach = taps - SINC_REACH - 1
    lag = np.linspace(0, 1, _PHASES + 1)[:, None] + reach - np.arange(taps)
    tables = []
    for delay in delays:
        x = np.clip((lag - delay) / SINC_REACH, -1, 1)
        window = 0.355768 + 0.487396 * np.cos(np.pi * x) + 0.144232 * np.cos(2 * np.pi * x)
        tables.append(np.sinc(lag - delay) * (window + 0.012604 * np.cos(3 * np.pi * x)))
    return tables, reach


def _by_user(values: tuple[float, ...], hardware: Hardware) -> np.ndarray:
    return np.repeat(values or np.zeros(len(hardware.user_widths)), hardware.user_widths)


def fade(truth: Simulation, time_s: float) -> float:
    """Return the field that the fade passes."""
    return float(10 ** (-truth.fade_db * np.sin(np.pi * time_s / truth.fade_period_s) ** 2 / 20))


def disturb(
    field: np.ndarray,
    rate_hz: float,
    time_s: float,
    truth: Simulation,
    hardware: Hardware,
    rng: np.random.Generator,
) -> None:
    """Add excess noise and each user's loss to a field in sqrt(photons/s), in place, by mode.

    A mode with variance xi per quadrature holds xi / 2 photons. Eve's heterodyne outcome is the
    mode's amplitude plus noise of variance 2. The image band stays vacuum unless homodyne uses it.
    """
    size, prefix = hardware.fft_size, hardware.prefix_samples
    symbols = field.shape[1] // (size + prefix)
    bins, spacing_hz = np.array(hardware.bins), rate_hz / size
    frequencies_hz = bins * spacing_hz
    added = excess_noise(truth, frequencies_hz) + _by_user(truth.user_excess_noise, hardware)
    if truth.attack == "intercept-resend" and time_s >= truth.attack_start_s:
        low, high = truth.attack_band_hz
        added += 2.0 * ((low <= frequencies_hz) & (frequencies_hz <= high))
    passed = (10 ** (-_by_user(truth.user_loss_db, hardware) / 20)).astype(np.float32)
    deviation = (np.sqrt(added * spacing_hz / 4) * passed).astype(np.float32)
    if hardware.receiver == "homodyne":
        bins, passed, deviation = np.r_[bins, -bins], np.tile(passed, 2), np.tile(deviation, 2)
    grid = field[:, : symbols * (size + prefix)].reshape(2, symbols, size + prefix)
    noise = kernels.WhiteNoise(rng)

    def add(first: int) -> None:
        batch = grid[:, first : first + _BATCH]
        draws = noise.take(2 * first * bins.size, 2 * batch.shape[1] * bins.size)
        draws = draws.view(np.complex64).reshape(-1, bins.size)
        draws *= deviation
        if truth.user_loss_db:
            body = batch[0, :, prefix:] + 1j * batch[1, :, prefix:]
            draws += (passed - 1) * fft.fft(body, axis=1, norm="forward")[:, bins]
        modes = np.zeros((len(draws), size), np.complex64)
        modes[:, bins] = draws
        change = fft.ifft(modes, axis=1, norm="forward", overwrite_x=True)
        start = first * (size + prefix)
        kernels.add_symbols(field[0, start:], field[1, start:], change, prefix)

    side_by_side(add, range(0, symbols, _BATCH))

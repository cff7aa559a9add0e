"""Alice's DAC, amplifier and IQ modulator. Fields are rows of real and imaginary parts."""

import functools

import numpy as np

from instruments.simulated import filters, kernels
from instruments.simulated.settings import Hardware, Simulation


def response(truth: Simulation, rate_hz: float, frequencies_hz: np.ndarray) -> np.ndarray:
    """Return the complex gain from the AWG's samples to the modulator, at waveform frequencies.

    H = sinc(f / rate) exp(r exp(-2 pi j f / period)) / (1 + j f / bandwidth), with r the ripple in
    nepers: the power ripples by ripple_db cos(2 pi f / period), with the least phase that allows.
    """
    ripple = truth.driver_ripple_db * np.log(10) / 20
    gain = np.exp(ripple * np.exp(-2j * np.pi * frequencies_hz / truth.driver_ripple_period_hz))
    if truth.awg_hold:
        gain *= np.sinc(frequencies_hz / rate_hz)
    if truth.driver_bandwidth_hz:
        gain /= 1 + 1j * frequencies_hz / truth.driver_bandwidth_hz
    return np.asarray(gain)


@functools.lru_cache(maxsize=4)
def _taps(truth: Simulation, rate_hz: float) -> tuple[np.ndarray, int] | None:
    return filters.fit_taps(functools.partial(response, truth, rate_hz), rate_hz)


def amplify(volts: np.ndarray, rate_hz: float, looped: bool, truth: Simulation) -> np.ndarray:
    """Return the AWG's samples, shape (2, samples), after `response`."""
    if not (truth.awg_hold or truth.driver_bandwidth_hz or truth.driver_ripple_db):
        return volts
    if fitted := _taps(truth, rate_hz):
        return filters.by_taps(volts, *fitted, looped)
    return filters.by_spectrum(volts, functools.partial(response, truth, rate_hz), rate_hz, looped)


def modulate(
    drive_v: np.ndarray, bias_v: np.ndarray, truth: Simulation, hardware: Hardware
) -> np.ndarray:
    """Return the field transmission of two Mach-Zehnder arms, shape (2, samples) like `drive_v`.

    t = [a(I) + exp(j theta) a(Q)] / 2, with a(V) = sin(pi V / (2 V_pi) + bias) + j leak.
    """
    offsets = (bias_v - truth.bias_points_v) / hardware.bias_v_pi
    gains = hardware.drive_gain * np.array([1, 1 + truth.iq_gain_error])
    arms = np.column_stack([gains, offsets[:2]]).astype(np.float32) / 4
    turn = 1j * np.exp(1j * np.pi * offsets[2])
    leak = 1j * 10 ** (-truth.extinction_db / 20) * (1 + turn)
    weights = np.array([1, turn, leak]) / 2
    field = np.empty(drive_v.shape, np.float32)
    i_v, q_v = np.ascontiguousarray(drive_v, np.float32)
    kernels.interfere(i_v, q_v, arms, np.array([weights.real, weights.imag], np.float32), field)
    return field

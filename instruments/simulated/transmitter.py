"""Alice's optics: the IQ modulator. Fields are rows of real and imaginary parts."""

import numpy as np

from instruments.simulated import kernels
from instruments.simulated.settings import Hardware, Simulation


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

"""Alice's optics: the IQ modulator. Fields are rows of real and imaginary parts."""

import numpy as np

from instruments.simulated.settings import Hardware, Simulation


def modulate(
    drive_v: np.ndarray, bias_v: np.ndarray, truth: Simulation, hardware: Hardware
) -> np.ndarray:
    """Return the field transmission of two Mach-Zehnder arms, shape (2, samples) like `drive_v`.

    t = [a(I) + exp(j theta) a(Q)] / 2, with a(V) = sin(pi V / (2 V_pi) + bias) + j leak.
    """
    offsets = (bias_v - truth.bias_points_v) / hardware.bias_v_pi
    gains = np.pi / 2 * hardware.drive_gain * np.array([1, 1 + truth.iq_gain_error])
    arms = drive_v * gains[:, None].astype(np.float32)
    arms += (np.pi / 2 * offsets[:2, None]).astype(np.float32)
    np.sin(arms, out=arms)
    turn = 1j * np.exp(1j * np.pi * offsets[2])
    leak = 1j * 10 ** (-truth.extinction_db / 20) * (1 + turn) / 2
    arms[0] = 0.5 * arms[0] + float(turn.real / 2) * arms[1] + float(leak.real)
    arms[1] = float(turn.imag / 2) * arms[1] + float(leak.imag)
    return arms

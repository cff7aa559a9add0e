"""The signal's polarisation on its way to Bob, as a Stokes vector. The LO's is (1, 0, 0)."""

import math
from collections.abc import Sequence

import numpy as np

from instruments.simulated.settings import Simulation

# Loops of fibre are only roughly quarter-wave and half-wave plates. These are in waves.
_PADDLES = {0: (), 2: (0.26, 0.485), 3: (0.268, 0.475, 0.23)}
_SQUEEZER_WAVES = 1.1  # at the greatest voltage
_EXTINCTION = 1e-3
# Turns about two axes at rates with no common period wind over the whole sphere.
_DRIFTS = ((0.0, 0.6, 0.8), 0.618), ((0.48, 0.64, -0.6), 0.382)


def _turned(stokes: np.ndarray, axis: Sequence[float], angle_rad: float) -> np.ndarray:
    along = np.dot(axis, stokes) * np.array(axis)
    across = math.cos(angle_rad) * (stokes - along) + math.sin(angle_rad) * np.cross(axis, stokes)
    return np.asarray(along + across)


def overlap(
    truth: Simulation, time_s: float, paddles_rad: Sequence[float], squeezes: Sequence[float]
) -> float:
    """Return the share of the signal's power that beats with the LO: (1 + S_1) / 2.

    `squeezes` are the squeezers' voltages over the greatest. Their axes alternate by 45 degrees.
    """
    away, bearing = truth.polarisation_rad
    if not (away or truth.polarisation_drift_rad_per_s or paddles_rad or any(squeezes)):
        return 1.0
    across = math.sin(away)
    stokes = np.array([math.cos(away), across * math.cos(bearing), across * math.sin(bearing)])
    for axis, share in _DRIFTS:
        stokes = _turned(stokes, axis, share * truth.polarisation_drift_rad_per_s * time_s)
    for angle, waves in zip(paddles_rad, _PADDLES[len(paddles_rad)], strict=True):
        stokes = _turned(stokes, (math.cos(2 * angle), math.sin(2 * angle), 0), 2 * math.pi * waves)
    for place, squeeze in enumerate(squeezes):
        stokes = _turned(stokes, np.eye(3)[1 + place % 2], 2 * math.pi * _SQUEEZER_WAVES * squeeze)
    return max(float(1 + stokes[0]) / 2, _EXTINCTION)

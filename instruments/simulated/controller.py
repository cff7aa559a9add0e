"""The lab's own bias controller: near the right points, and dithering about them."""

import numpy as np

from instruments.simulated.settings import Simulation

ERROR_V = 0.01
_RATES = 1.0, 1.1, 0.9  # on I, Q and their phase


def dither_power(truth: Simulation) -> float:
    """Return the mean power that the dither lets through, over the light into the modulator.

    An arm that is b = pi V / V_pi off its null passes the field b / 4.
    """
    return truth.controller_dither_rad**2 / 16


class Dither:
    """To first order, that on I and Q adds a carrier, and that on the phase mixes Q into I."""

    def __init__(self, truth: Simulation, full_field: float, rng: np.random.Generator) -> None:
        self._depth_rad, self._full_field = truth.controller_dither_rad, full_field
        self._rates = 2 * np.pi * truth.controller_dither_hz * np.array(_RATES)[:, None]
        self._phases = rng.uniform(0, 2 * np.pi, (3, 1))

    def applied(self, field: np.ndarray, first: int, rate_hz: float) -> np.ndarray:
        """Return a field, shape (2, samples), that begins at the AWG's sample `first`."""
        times_s = (first + np.arange(field.shape[1])) / rate_hz
        swings = self._depth_rad * np.sin((self._rates * times_s + self._phases).astype(np.float32))
        field = field + swings[:2] * (self._full_field / 4)
        field[0] -= swings[2] * field[1]
        return np.asarray(field, np.float32)

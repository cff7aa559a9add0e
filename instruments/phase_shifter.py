"""The phase shifter that turns a locked LO between x and p."""

import math

from instruments.modulator import Electrodes


class PhaseShifter:
    """The measured quadrature lies at pi (V - V_x) / V_pi from x. V_x is found by trimming."""

    def __init__(self, electrode: Electrodes, v_pi: float) -> None:
        self.electrode = electrode
        self._v_pi = v_pi
        self._x_v = abs(v_pi) * 0.75

    def choose(self, lane: int) -> None:
        """Turn to x (0) or p (1)."""
        volts = self._x_v + lane * abs(self._v_pi) / 2  # -p serves as well as p
        self.electrode.ramp_to([volts])

    def trim(self, error_rad: float) -> None:
        """Take back a measured error. A quadrature repeats every V_pi, which keeps V_x in range."""
        self._x_v = (self._x_v - error_rad / math.pi * self._v_pi) % abs(self._v_pi)

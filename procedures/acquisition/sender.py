"""The calibrations that need only Alice's instruments. At two stations, Bob asks her for them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from procedures.acquisition.alice_level import AliceLevel
from procedures.acquisition.attenuator_curve import calibrate_attenuator
from procedures.acquisition.modulation import Modulation
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import Suppression, measure_suppression
from procedures.acquisition.transmitter_response import calibrate_transmitter

if TYPE_CHECKING:
    from procedures.acquisition.bias_points import ShowScan


@dataclass(frozen=True)
class Leaks:
    bias_v: tuple[float, ...] | None  # None under the lab's own controller
    suppression: Suppression


class Level(Protocol):
    """What an alignment needs of `AliceLevel`."""

    flux: float
    carrier: float
    image: float
    fault: str

    def start(self) -> None: ...

    def resume(self) -> None: ...

    def watch(self, is_suspect: bool, is_urgent: bool) -> bool: ...

    def measure_image(self) -> None: ...


class Sender:
    """Alice's instruments on this computer. The bias's fits are slow to import, and wait for use."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._v_pi: np.ndarray | None = None
        self._suppression: Suppression | None = None

    def light_on(self) -> None:
        """Bias the modulator and switch the laser on, with the shutter closed."""
        rig = self._steps.rig
        rig.attenuator.set_shutter(False)
        if rig.bias and not rig.bias.is_on:
            rig.bias.ramp_to(self._steps.bench.modulator.bias_v)
            rig.bias.confirm()
        rig.signal_laser.set_output(True)

    def set_bias(self, search: bool, show: "ShowScan" = lambda _: None) -> tuple[float, ...] | None:
        """Find or hold the bias, and set V_A. Return the three V_pi, if they were ever searched for."""
        from procedures.acquisition import bias_points

        steps = self._steps
        if search and self._v_pi is None:
            self._v_pi = bias_points.find_bias(steps, show)
        else:
            if self._v_pi is not None:
                bias_points.hold_bias(steps, self._v_pi)
            elif steps.rig.bias is None:
                bias_points.wait_for_controller(steps)
            steps.set_modulation()
        return None if self._v_pi is None else tuple(self._v_pi.tolist())

    def reset_bias(self) -> None:
        """Go back to the bench file's voltages."""
        rig = self._steps.rig
        rig.attenuator.set_shutter(False)
        if rig.bias:
            rig.bias.ramp_to(self._steps.bench.modulator.bias_v)

    def swap_sideband(self) -> None:
        from procedures.acquisition import bias_points

        if self._v_pi is not None:
            bias_points.swap_sideband(self._steps, self._v_pi)

    def hold_bias(self) -> np.ndarray:
        """Return the drift that was undone, as pi V / V_pi."""
        from procedures.acquisition import bias_points

        if self._v_pi is None:
            return np.zeros(3)
        drift_rad = bias_points.hold_bias(self._steps, self._v_pi)
        if self._suppression:  # the coming frames will see about as much drift as the last did
            self._steps.alice.image_ratio = self._suppression.image_ratio(float(drift_rad[2]))
        return drift_rad

    def measure_leaks(self) -> Leaks:
        steps, bias = self._steps, self._steps.rig.bias
        self._suppression = found = measure_suppression(steps)
        steps.alice.image_ratio, steps.alice.gain_ratio = found.image_ratio(), found.gain_ratio
        return Leaks(None if bias is None else tuple(bias.volts().tolist()), found)

    def add_image(self, ratio: float) -> None:
        """Allow for an image that Bob sees and the meter does not."""
        self._steps.alice.image_ratio += ratio

    def calibrate_attenuator(self) -> dict[str, list[float]] | None:
        """Return its curve, if it is driven by a voltage."""
        return calibrate_attenuator(self._steps) if self._steps.rig.driven_attenuator else None

    def calibrate_transmitter(self) -> Modulation:
        modulation = calibrate_transmitter(self._steps)
        self._steps.guard_level()
        return modulation

    def level(self, probe: np.ndarray) -> Level:
        return AliceLevel(self._steps, probe)

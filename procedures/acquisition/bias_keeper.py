"""Keeping the IQ modulator biased through a run, and measuring what it lets through."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.bias import line_height
from procedures.acquisition.bias_points import (
    ShowScan,
    find_bias,
    hold_bias,
    swap_sideband,
)
from procedures.acquisition.controller_dither import Dither, measure_dither
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.modulation import mean_power
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import Suppression, below_db, measure_suppression, play_tone
from procedures.errors import RunError

_CLEARLY_STRONGER = 3.0
# Holds come often enough to undo this much drift each, as pi V / V_pi.
_DRIFT_RAD = 0.005
_LONGEST_PAUSE_S = 30.0
_LOCK_WAIT_S = 120.0
_LOCKED_CARRIER = 0.1  # over the power of a tone on both arms


def _wait_for_controller(steps: Steps) -> None:
    """The lab's controller lost its light with the laser. Keep the channel dim until it locks."""
    rig, readings = steps.rig, steps.bench.power_meter.readings
    rig.attenuator.set_attenuation(rig.attenuator.range_db()[1])
    dark_w, dark_error = mean_power(rig, readings)
    rig.attenuator.set_shutter(True)
    began_s = rig.clock()
    while rig.clock() - began_s < _LOCK_WAIT_S:
        steps.checkpoint()
        play_tone(steps, 1, -1j)
        tone_w = mean_power(rig, readings)[0]
        rig.awg.stop()
        idle_w, idle_error = mean_power(rig, readings)
        carrier_w = idle_w - dark_w - 3 * math.hypot(idle_error, dark_error)
        if carrier_w <= _LOCKED_CARRIER * max(tone_w - idle_w, 0):
            rig.attenuator.set_shutter(False)
            return
    raise RunError(
        f"The carrier is still strong after {_LOCK_WAIT_S:g} s. Check that the bias controller "
        "is on, and holds I and Q at their nulls."
    )


def _sideband(steps: Steps) -> int:
    """Return 1 for the right sideband, -1 for the wrong one, and 0 if the detector cannot tell.

    The meter reads the same at +90 and -90 degrees. The beat with an offset LO does not: of two
    tones at +f and -f, only one appears at lo_offset + f.
    """
    rig, bench, plan = steps.rig, steps.bench, steps.plan
    tone_hz = plan.centre_bin * plan.spacing_hz
    if min(bench.lo_offset_hz, tone_hz) <= bench.beat_search_hz:
        return 0
    heights = []
    for q in (-1j, 1j):
        steps.checkpoint()
        play_tone(steps, 1, q)
        rig.attenuator.set_shutter(True)
        rig.scope.arm(triggered=False)
        seen = rig.scope.fetch()[0]
        rig.attenuator.set_shutter(False)
        beat_hz = bench.lo_offset_hz + tone_hz
        heights.append(line_height(seen.codes, seen.sample_rate_hz, beat_hz, bench.beat_search_hz))
    rig.awg.stop()
    upper, lower = heights
    return (upper > _CLEARLY_STRONGER * lower) - (lower > _CLEARLY_STRONGER * upper)


@dataclass(frozen=True)
class Bias:
    bias_v: tuple[float, ...] | None  # I, Q and their phase; None under the lab's own controller
    bias_v_pi: tuple[float, ...] | None  # None unless the points were searched for
    sideband_confirmed: bool  # the detector saw the tone on the right side of the carrier
    suppression: Suppression
    dither: Dither | None = None  # of the lab's own controller, where it can be measured


class BiasKeeper:
    """The bias of one connected bench, from one calibration to the next."""

    def __init__(
        self,
        steps: Steps,
        search: bool,
        tuner: LoTuner | None = None,
        show: ShowScan = lambda _: None,
    ) -> None:
        self._show = show
        self._steps, self._search, self._tuner = steps, search, tuner
        self._v_pi: np.ndarray | None = None
        self._held_s = self._pause_s = 0.0

    def calibrate(self) -> Bias:
        """With the light on and the scope's range set: bias the modulator, and measure it."""
        steps, bias = self._steps, self._steps.rig.bias
        if self._search and self._v_pi is None:
            self._v_pi = find_bias(steps, self._show)
        else:
            if self._v_pi is not None:
                hold_bias(steps, self._v_pi)
            elif bias is None:
                _wait_for_controller(steps)
            steps.set_modulation()
        confirmed = self._choose_sideband()
        if self._v_pi is not None:
            hold_bias(steps, self._v_pi)
        self._held_s, self._pause_s = steps.rig.clock(), 0.0
        return self.measure(confirmed)

    def measure(self, confirmed: bool | None = None) -> Bias:
        """Measure the leaks at the present bias. V_A must have been set."""
        steps, bias = self._steps, self._steps.rig.bias
        confirmed = self._choose_sideband() if confirmed is None else confirmed
        self._suppression = measure_suppression(steps)
        dither = measure_dither(steps) if bias is None else None
        image_ratio = self._suppression.image_ratio() + (dither.most_image if dither else 0.0)
        steps.alice.image_ratio, steps.alice.gain_ratio = image_ratio, self._suppression.gain_ratio
        return Bias(
            None if bias is None else tuple(bias.volts().tolist()),
            None if self._v_pi is None else tuple(self._v_pi.tolist()),
            confirmed,
            replace(self._suppression, image_suppression_db=below_db(image_ratio)),
            dither,
        )

    def _choose_sideband(self) -> bool:
        if self._tuner:
            self._tuner.find()
        side = _sideband(self._steps)
        if side < 0 and self._v_pi is not None:
            swap_sideband(self._steps, self._v_pi)
            side = _sideband(self._steps)
        if side < 0:
            raise RunError(
                "The modulator sends the wrong sideband. Set its bias controller to the other "
                "quadrature point, or exchange the I and Q cables."
            )
        return side > 0

    def hold(self) -> np.ndarray | None:
        """Hold the bias if that is due; return the drift undone in volts, or None."""
        steps = self._steps
        waited_s = steps.rig.clock() - self._held_s
        if self._v_pi is None or waited_s < self._pause_s:
            return None
        drift_rad = hold_bias(steps, self._v_pi)
        self._held_s = steps.rig.clock()
        growth = _DRIFT_RAD / max(float(np.abs(drift_rad).max()), _DRIFT_RAD / 2)
        self._pause_s = min(growth * waited_s, _LONGEST_PAUSE_S)
        # The coming frames will see about as much drift as the last ones did.
        steps.alice.image_ratio = self._suppression.image_ratio(float(drift_rad[2]))
        return drift_rad / np.pi * self._v_pi

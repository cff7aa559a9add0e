"""Keeping the IQ modulator biased through a run, and measuring what it lets through."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.estimation.bias import line_height
from procedures.acquisition.bias_points import ShowScan
from procedures.acquisition.controller_dither import Dither, measure_dither
from procedures.acquisition.lo_tuner import LoTuner
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import Suppression, below_db, tone_period
from procedures.errors import RunError

_CLEARLY_STRONGER = 3.0
# Holds come often enough to undo this much drift each, as pi V / V_pi.
_DRIFT_RAD = 0.005
_LONGEST_PAUSE_S = 30.0


def _sideband(steps: Steps) -> int:
    """Return 1 for the right sideband, -1 for the wrong one, and 0 if the detector cannot tell.

    The meter reads the same at +90 and -90 degrees. The beat with an offset LO does not: of two
    tones at +f and -f, only one appears at lo_offset + f.
    """
    bench, plan = steps.bench, steps.plan
    tone_hz = plan.centre_bin * plan.spacing_hz
    if min(bench.lo_offset_hz, tone_hz) <= bench.beat_search_hz:
        return 0
    heights, beat_hz = [], bench.lo_offset_hz + tone_hz
    for q in (-1j, 1j):
        seen = steps.glimpse(tone_period(plan, 1, q))[0]
        heights.append(line_height(seen.codes, seen.sample_rate_hz, beat_hz, bench.beat_search_hz))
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
        self._v_pi: tuple[float, ...] | None = None
        self._held_s = self._pause_s = 0.0

    def calibrate(self) -> Bias:
        """With the light on and the scope's range set: bias the modulator, and measure it."""
        steps = self._steps
        self._v_pi = steps.sender.set_bias(self._search, self._show)
        confirmed = self._choose_sideband()
        if self._v_pi is not None:
            steps.sender.hold_bias()
        self._held_s, self._pause_s = steps.rig.clock(), 0.0
        return self.measure(confirmed)

    def measure(self, confirmed: bool | None = None) -> Bias:
        """Measure the leaks at the present bias. V_A must have been set."""
        steps = self._steps
        confirmed = self._choose_sideband() if confirmed is None else confirmed
        leaks = steps.sender.measure_leaks()
        dither = measure_dither(steps) if leaks.bias_v is None else None
        if dither:
            steps.sender.add_image(dither.most_image)
        image_ratio = leaks.suppression.image_ratio() + (dither.most_image if dither else 0.0)
        suppression = replace(leaks.suppression, image_suppression_db=below_db(image_ratio))
        return Bias(leaks.bias_v, self._v_pi, confirmed, suppression, dither)

    def _choose_sideband(self) -> bool:
        if self._tuner:
            self._tuner.find()
        side = _sideband(self._steps)
        if side < 0 and self._v_pi is not None:
            self._steps.sender.swap_sideband()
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
        drift_rad = steps.sender.hold_bias()
        self._held_s = steps.rig.clock()
        growth = _DRIFT_RAD / max(float(np.abs(drift_rad).max()), _DRIFT_RAD / 2)
        self._pause_s = min(growth * waited_s, _LONGEST_PAUSE_S)
        return drift_rad / np.pi * self._v_pi

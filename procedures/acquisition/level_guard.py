"""Checking after each frame that an attenuator on a supply still attenuates as it did.

A loose lead makes it transparent. That would read as less loss, and promise a key that is not there.
"""

import math
from collections.abc import Callable

from procedures.acquisition.modulation import mean_power
from procedures.acquisition.rig import Rig
from procedures.errors import RunError

_READINGS = 4
_JUMP, _SURE = 0.02, 5.0  # from one frame to the next; standard errors
_MOST_DRIFT_DB = 1.0


class LevelGuard:
    def __init__(self, rig: Rig, play: Callable[[], None]) -> None:
        """`play` loops a tone that is about as bright as a frame."""
        self._rig, self._play = rig, play
        self._first_w, self._error_w = rig.retrying(lambda: self._read(settled=True))
        self._last_w = self._first_w

    def _read(self, settled: bool = False) -> tuple[float, float]:
        rig = self._rig
        self._play()
        rig.attenuator.set_shutter(True)
        reading = mean_power(rig, _READINGS) if settled else (rig.meter.once(), self._error_w)
        rig.attenuator.set_shutter(False)
        rig.awg.stop()
        return reading

    def check(self) -> float:
        """Return Alice's power over that at the last check, for the next frame to make up for."""
        power_w, last_w = self._read()[0], self._last_w
        allowed_w = _JUMP * last_w + _SURE * math.sqrt(2 * _READINGS) * self._error_w
        drift_db = 10 * math.log10(max(power_w / self._first_w, 1e-9))
        if abs(power_w - last_w) > allowed_w or abs(drift_db) > _MOST_DRIFT_DB:
            raise RunError(
                f"Alice's power has changed by {drift_db:+.2f} dB since V_A was set, so the last "
                "frame was dropped. Check the attenuator's lead and its supply, and start again."
            )
        self._last_w = power_w
        return power_w / last_w

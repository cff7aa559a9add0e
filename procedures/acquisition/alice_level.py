"""Keeping Alice's looped tones as bright as a frame while someone has their hands on the optics."""

import contextlib
import math
import time

import numpy as np

from procedures.acquisition.modulation import mean_power, watts_per_flux
from procedures.acquisition.steps import Steps
from procedures.acquisition.suppression import measure_suppression
from procedures.errors import RunError

_WITHIN_DB, _MAX_STEP_DB = 0.7, 10.0
_SEEN = 10.0  # standard errors
_READINGS = 4
_MOVED = 0.03  # of the meter's reading
# A reading holds up the display for a third of a second, so it is rare while nothing changes.
_PAUSE_S, _LEAST_PAUSE_S = 5.0, 1.0


class AliceLevel:
    """Unlike setting V_A, this never gives up: `fault` says what is wrong, and `watch` tries again."""

    def __init__(self, steps: Steps, probe: np.ndarray) -> None:
        """`probe` is a period of the field, in units of the modulator's full scale."""
        self._steps, self._probe = steps, probe
        self._square = float(np.mean(np.abs(probe) ** 2))
        self._wanted_w = watts_per_flux(steps.bench) * steps.alice.peak_field**2 * self._square
        self._attenuation_db = steps.rig.attenuator.range_db()[1]
        self._lit_w = self._noise_w = 0.0
        self._read_s, self._searched_s, self._was_right = -math.inf, -math.inf, False
        self.flux = math.nan  # of the tones into the channel, in photons/s
        # By the meter: the carrier over a sideband at full scale, and the image over its tone.
        self.carrier = self.image = math.nan
        self.fault = ""

    def start(self) -> None:
        """Raise the light from the greatest attenuation, and leave the tones on."""
        rig = self._steps.rig
        rig.attenuator.set_shutter(False)
        rig.attenuator.set_attenuation(self._attenuation_db)
        rig.power_meter.zero()
        self.resume()
        self._level()

    def resume(self) -> None:
        self._steps.rig.retrying(lambda: self._steps.loop(self._probe))
        self._steps.rig.attenuator.set_shutter(True)

    def watch(self, is_suspect: bool, is_urgent: bool) -> bool:
        """Read the meter if that is due, and set the level again if it has moved; return whether."""
        pause_s = _LEAST_PAUSE_S if is_suspect or self.fault else _PAUSE_S
        is_due = is_urgent or time.monotonic() - self._read_s > pause_s
        if self._steps.bench.power_meter.is_manual or not is_due:
            return False
        lit_w, self._read_s = self._steps.rig.power_meter.read_power_w(), time.monotonic()
        has_moved = abs(lit_w - self._lit_w) > _MOVED * self._lit_w + _SEEN * self._noise_w
        is_dark = math.isnan(self.flux)
        # At the greatest attenuation the meter may miss light that has come back.
        if is_dark and not self._was_right and self._read_s - self._searched_s > _PAUSE_S:
            has_moved = True
        if has_moved:
            self._level()
        elif is_dark:
            self.fault = self._why_dark()
        return has_moved

    def _measure(self) -> float:
        """Return the tones' power at the meter in W, or NaN if they do not show."""
        rig = self._steps.rig
        self._steps.checkpoint()
        rig.awg.stop()
        idle_w, idle_error = mean_power(rig, _READINGS)
        rig.awg.play(loop=True)
        self._lit_w, lit_error = mean_power(rig, _READINGS)
        self._noise_w, self._read_s = math.hypot(idle_error, lit_error), time.monotonic()
        if not (tones_w := self._lit_w - idle_w) > _SEEN * self._noise_w:
            self.flux = self.carrier = math.nan
            return math.nan
        self.flux = tones_w / watts_per_flux(self._steps.bench)
        self.carrier = (max(idle_w, 0) + 2 * idle_error) * self._square / tones_w
        return tones_w

    def _level(self) -> None:
        rig = self._steps.rig
        least_db, most_db = rig.attenuator.range_db()
        for _ in range(math.ceil((most_db - least_db) / _MAX_STEP_DB) + 4):
            tones_w = self._measure()
            surplus_db = 10 * math.log10(tones_w / self._wanted_w)
            if abs(surplus_db) <= _WITHIN_DB:
                self.fault, self._was_right = "", True
                return
            # Light that has gone may come back at any moment, and must not then be bright.
            if math.isnan(tones_w) and (self._was_right or self._is_closed()):
                break
            step_db = -_MAX_STEP_DB if math.isnan(tones_w) else max(surplus_db, -_MAX_STEP_DB)
            following_db = min(max(self._attenuation_db + step_db, least_db), most_db)
            if following_db == self._attenuation_db:
                break
            rig.attenuator.set_attenuation(following_db)
            self._attenuation_db = following_db
        if math.isnan(tones_w):
            self.fault, self._searched_s = self._why_dark(), time.monotonic()
            if not self._was_right:
                rig.attenuator.set_attenuation(most_db)
                self._attenuation_db = most_db
        elif self._attenuation_db in (least_db, most_db):
            self.fault = (
                f"Alice's light is {abs(surplus_db):.1f} dB too "
                f"{'strong' if surplus_db > 0 else 'weak'} for V_A, at the end of the attenuator's "
                "range. Check her connectors, or change signal_laser.power_dbm."
            )
        else:
            self._measure()
            self.fault = "Alice's power does not hold still. Check her laser and her fibres."
        if self._steps.bench.power_meter.is_manual:
            self.fault += " Then start the alignment again, which reads the meter."

    def _state(self, name: str) -> dict[str, object]:
        rig = self._steps.rig
        return rig.retrying(rig.instruments[name].snapshot) if name in rig.instruments else {}

    def _is_closed(self) -> bool:
        passing = self._steps.bench.switch.port
        is_routed = self._state("switch").get("route", passing) == passing
        return not (is_routed and self._state("attenuator").get("shutter_open", True))

    def _why_dark(self) -> str:
        if self._is_closed():
            return "Alice's shutter is closed. Open it at the instrument."
        if not self._state("signal_laser").get("output_on", True):
            return "The signal laser is off. Check its interlock, and switch it on."
        if self._lit_w > 30 * self._noise_w + 1e-3 * self._wanted_w:
            return (
                "Alice's meter sees light but no tones. Check the AWG's cables, the driver "
                "amplifiers and the modulator's bias."
            )
        return (
            "No light reaches Alice's meter. Check that the shutter is open, and the fibres from "
            "the signal laser to the meter."
        )

    def measure_image(self) -> None:
        """For a receiver on whose scope the image lies on its tone."""
        if not (self.fault or self._steps.bench.power_meter.is_manual):
            with contextlib.suppress(RunError):  # a dead arm, whose image is as strong as the tone
                self.image = 1.0
                self.image = measure_suppression(self._steps).image_ratio()
            self.resume()

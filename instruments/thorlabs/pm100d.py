"""Thorlabs PM100D and PM100USB power meters.

pymeasure's driver for them clamps the wavelength silently and takes an overload for a reading.
"""

import contextlib

from pymeasure.instruments import Instrument

from instruments.driver import Driver
from instruments.errors import InstrumentError

_AVERAGES = 100
_RANGE = "SENS:POW:RANG:UPP"
_OVERLOAD_W = 1e37
_ZEROING_S = 20.0
_WAVELENGTH_STEP_NM = 1.0


class PM100D(Driver):
    identity_pattern = r"THORLABS,\s*PM100"
    error_query = "SYST:ERR?"
    snapshot_of = ("sensor", "wavelength_nm")
    _ranges_w: tuple[float, float] | None = None
    _is_held = False

    wavelength_nm = Instrument.control(
        "SENS:CORR:WAV?", "SENS:CORR:WAV %.2f", "Control the wavelength in nm."
    )

    @property
    def sensor(self) -> str:
        return str(self.values("SYST:SENS:IDN?", cast=str)[0])

    def configure(self, wavelength_m: float) -> None:
        if self.sensor.lower() == "no sensor":
            raise InstrumentError(f"{self.name}: it has no sensor; plug one in")
        if correction_db := self.number("SENS:CORR?"):
            raise InstrumentError(
                f"{self.name}: it scales every reading by {correction_db:g} dB; set its "
                "attenuation correction to 0, and put the tap's ratio in power_meter.tap_db"
            )
        nanometres = wavelength_m * 1e9
        self.check_range("a wavelength", nanometres, self.query_range("SENS:CORR:WAV?"), "nm")
        self.wavelength_nm = nanometres
        if abs((found_nm := self.wavelength_nm) - nanometres) > _WAVELENGTH_STEP_NM:
            raise InstrumentError(
                f"{self.name}: it stays at {found_nm:g} nm instead of {nanometres:.0f} nm; set "
                "the wavelength on the meter, or plug in a sensor that takes it"
            )
        self.write("SENS:POW:UNIT W")
        self.hold_range(None)
        self.write(f"SENS:AVER:COUN {_AVERAGES}")

    def zero(self) -> None:
        self.write("SENS:CORR:COLL:ZERO:INIT")
        self.wait_until(
            lambda: not self.number("SENS:CORR:COLL:ZERO:STAT?"), _ZEROING_S, "it is still zeroing"
        )

    def hold_range(self, power_w: float | None) -> None:
        """Stay in the range that reaches this power, or with None choose it for each reading."""
        if power_w is not None:
            self._ranges_w = least_w, most_w = self._ranges_w or self.query_range(_RANGE + "?")
            self.write(f"{_RANGE} {min(max(power_w, least_w), most_w):.6g}")
        self.write(f"SENS:POW:RANG:AUTO {int(power_w is None)}")
        self._is_held = power_w is not None

    def read_power_w(self) -> float:
        if self._is_held:
            with self._lock, contextlib.suppress(ValueError):
                if abs(power_w := float(self.ask("MEAS:POW?"))) < _OVERLOAD_W:
                    return power_w
            self.hold_range(None)  # the light may have outgrown the range
        return self.number("MEAS:POW?")

"""Thorlabs PM100D and PM100USB power meters.

pymeasure's driver for them clamps the wavelength silently and takes an overload for a reading.
"""

from pymeasure.instruments import Instrument

from instruments.driver import Driver
from instruments.errors import InstrumentError

_AVERAGES = 100
_ZEROING_S = 20.0


class PM100D(Driver):
    identity_pattern = r"THORLABS,\s*PM100"
    error_query = "SYST:ERR?"
    snapshot_of = ("sensor", "wavelength_nm")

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
        self.write("SENS:POW:UNIT W")
        self.write("SENS:POW:RANG:AUTO 1")
        self.write(f"SENS:AVER:COUN {_AVERAGES}")

    def zero(self) -> None:
        self.write("SENS:CORR:COLL:ZERO:INIT")
        self.wait_until(
            lambda: not self.number("SENS:CORR:COLL:ZERO:STAT?"), _ZEROING_S, "it is still zeroing"
        )

    def read_power_w(self) -> float:
        return self.number("MEAS:POW?")

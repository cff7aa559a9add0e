"""Keysight's N7776C, N7778C and N7779C tunable lasers."""

import math
from typing import Any

from pymeasure.instruments import Instrument

from instruments.detector import LIGHT_SPEED
from instruments.errors import InstrumentError, LinkError
from instruments.keysight.n77xx import N77xxLaser

_FACTORY_PASSWORD = 1234
_TOLERANCE_HZ = 25e6  # half a step, and the rounding of a 32-bit float


class N777xC(N77xxLaser):
    """They tune by wavelength, in steps of 0.1 pm: 12.5 MHz at 1550 nm."""

    identity_pattern = r"N777[689]C"
    snapshot_of = ("output_on", "power_dbm", "wavelength_m")

    wavelength_m = Instrument.control(
        ":SOUR0:WAV?",
        ":SOUR0:WAV %.4fNM",
        "Control the wavelength in metres.",
        set_process=lambda metres: metres * 1e9,
    )

    def __init__(self, adapter: Any, name: str = "laser", port: int = 1, **options: Any) -> None:
        # The only output is slot 0.
        super().__init__(adapter, name, port=0, **options)
        self._output = port

    def is_settled(self) -> bool:
        return bool(self.number("*OPC?"))

    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        self.make_safe()
        self.check_only_output(self._output)
        if self.number(":SOUR0:WAV:SWE?"):
            self.write(":SOUR0:WAV:SWE 0")
        self._set_frequency(frequency_hz + offset_hz)
        self.set_power(power_dbm)

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        self._set_frequency(frequency_hz + offset_hz)
        self.settle("the frequency has not settled")

    def _set_frequency(self, frequency_hz: float) -> None:
        edges_hz = (LIGHT_SPEED / edge for edge in self.query_range(":SOUR0:WAV?"))
        self.check_frequency(frequency_hz, *edges_hz)
        self.wavelength_m = LIGHT_SPEED / frequency_hz
        set_hz = LIGHT_SPEED / (self.wavelength_m or math.inf)
        self.confirm_frequency(set_hz, frequency_hz, _TOLERANCE_HZ)

    def set_output(self, on: bool) -> None:
        if not on:
            self.make_safe()
            return
        if self.number(":LOCK?"):
            self._unlock()
        super().set_output(True)

    def _unlock(self) -> None:
        try:
            self.write(f":LOCK 0,{_FACTORY_PASSWORD}")
        except LinkError:
            raise
        except InstrumentError as error:
            raise InstrumentError(
                f"{error}; close the interlock, or unlock the laser with your own password"
            ) from error

    def make_safe(self) -> None:
        """A locked laser is dark, and refuses even the command to switch off."""
        if not self.number(":LOCK?") or self.output_on:
            self.switch_off()

"""Santec's TSL-570 tunable laser."""

from pymeasure.instruments import Instrument

from instruments.detector import LIGHT_SPEED
from instruments.driver import flag
from instruments.laser import VerifiedLaser

_TOLERANCE_HZ = 20e6  # half a step, and a step of the wavelength that it may keep instead


class TSL570(VerifiedLaser):
    """It tunes in steps of 10 MHz. pymeasure's own driver would round to 1 GHz."""

    identity_pattern = r"TSL-570"
    terminator = "\r"
    # In the legacy command set, the same commands take nm and THz.
    greeting = (":SYST:COMM:COD 1", ":POW:UNIT 0")
    snapshot_of = ("output_on", "power_dbm", "frequency_hz")

    output_on = flag(":POW:STAT?", ":POW:STAT %d", "Control the light.")
    power_dbm = Instrument.control(":POW?", ":POW %.2fDBM", "Control the power in dBm.")
    frequency_hz = Instrument.control(
        ":FREQ?",
        ":FREQ %.5fTHZ",
        "Control the frequency in Hz.",
        set_process=lambda hertz: hertz / 1e12,
    )

    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        self.switch_off()
        self.check_only_output(self.port)
        self._check_band(frequency_hz + offset_hz)
        if self.number(":WAV:SWE?"):
            self.write(":WAV:SWE 0")
        self.write(":AM:STAT 0")
        self.write(":COHC 0")
        self.write(":WAV:FIN:DIS")
        # In manual mode the attenuator's setting, not the set point, decides the power.
        self.write(":POW:ATT:AUT 1")
        self._set_frequency(frequency_hz + offset_hz)
        self.set_power(power_dbm)

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        self._check_band(frequency_hz + offset_hz)
        self._set_frequency(frequency_hz + offset_hz)
        self.settle("the frequency has not settled")

    def _set_frequency(self, frequency_hz: float) -> None:
        self.frequency_hz = frequency_hz
        self.confirm_frequency(self.frequency_hz, frequency_hz, _TOLERANCE_HZ)

    def _check_band(self, frequency_hz: float) -> None:
        edges_hz = (LIGHT_SPEED / edge for edge in self.query_range(":WAV?"))
        self.check_frequency(frequency_hz, *edges_hz)

    def power_range_dbm(self) -> tuple[float, float]:
        return self.query_range(":POW?")

    def set_output(self, on: bool) -> None:
        if not on:
            self.switch_off()
            return
        self.confirm_before_light()
        self.output_on = True
        self.write(":POW:SHUT 0")  # on this laser, 0 opens
        self.await_lock()

"""Keysight's N77xx family of lasers and attenuators."""

from typing import Any, ClassVar

from pymeasure.instruments import Instrument

from instruments.driver import Driver, flag
from instruments.errors import InstrumentError
from instruments.laser import VerifiedLaser

# The family keeps 32-bit floats, which are 17 MHz apart at 193 THz.
_FLOAT_STEP_HZ = 17e6
_OFFSET_TOLERANCE_HZ = 1e6
_ATTENUATION_TOLERANCE_DB, _WAVELENGTH_TOLERANCE_NM = 0.05, 0.5


class N77xx(Driver):
    settling_s: ClassVar[float] = 60.0

    def settle(self, complaint: str) -> None:
        """In this family `*OPC?` answers 0 instead of blocking."""
        self.wait_until(lambda: self.number(":SLOT{port}:OPC?"), self.settling_s, complaint)


class N77xxLaser(VerifiedLaser):
    output_on = flag(":SOUR{port}:POW:STAT?", ":SOUR{port}:POW:STAT %d", "Control the light.")
    power_dbm = Instrument.control(
        ":SOUR{port}:POW?", ":SOUR{port}:POW %.3fDBM", "Control the power in dBm."
    )

    def _greet(self) -> None:
        super()._greet()
        self.write(":SOUR{port}:POW:UNIT 0")

    def is_settled(self) -> bool:
        return bool(self.number(":SLOT{port}:OPC?"))

    def power_range_dbm(self) -> tuple[float, float]:
        return self.query_range(":SOUR{port}:POW?")

    def set_output(self, on: bool) -> None:
        if not on:
            self.switch_off()
            return
        self.confirm_before_light()
        self.output_on = True
        self.await_lock()


class N7711A(N77xxLaser):
    """The N7711A and the four-port N7714A, in grid mode so that the offset stays exact."""

    identity_pattern = r"N771[14]A"
    snapshot_of = ("output_on", "power_dbm", "grid_mode", "reference_hz", "offset_hz")
    # The reference as it was sent: read back, it is rounded to 17 MHz.
    _nominal_hz: float | None = None

    grid_mode = Instrument.control(
        ":SOUR{port}:FREQ:AUTO?",
        ":SOUR{port}:FREQ:AUTO %d",
        "Control whether the frequency is reference + channel x grid + offset.",
        get_process=lambda auto: not auto,
        set_process=lambda grid: int(not grid),
    )

    @property
    def reference_hz(self) -> float | None:
        return self.number(":SOUR{port}:FREQ:REF?") if self.grid_mode else None

    @property
    def offset_hz(self) -> float | None:
        return self.number(":SOUR{port}:FREQ:OFFS?") if self.grid_mode else None

    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        self.switch_off()
        self.grid_mode = True
        self.write(f":SOUR{{port}}:FREQ:REF {frequency_hz:.0f}")
        self.write(":SOUR{port}:FREQ:CHAN 0")
        self.write(":SOUR{port}:MODU:INT 0")
        # If the laser has taken another reference, the offset makes up for it.
        set_hz = self.number(":SOUR{port}:FREQ:REF?")
        self._nominal_hz = set_hz if abs(set_hz - frequency_hz) > _FLOAT_STEP_HZ else frequency_hz
        self._set_offset(frequency_hz, offset_hz)
        self.set_power(power_dbm)

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        """Only the offset moves, since a lit laser refuses a new reference."""
        self._set_offset(frequency_hz, offset_hz)
        self.settle("the frequency has not settled")

    def _set_offset(self, frequency_hz: float, offset_hz: float) -> None:
        if self._nominal_hz is None:
            raise InstrumentError(f"{self.name}: configure the laser before tuning it")
        offset_hz += frequency_hz - self._nominal_hz
        low_hz, high_hz = self.query_range(":SOUR{port}:FREQ:OFFS?")
        self.check_range("an offset", offset_hz / 1e6, (low_hz / 1e6, high_hz / 1e6), "MHz")
        self.write(f":SOUR{{port}}:FREQ:OFFS {offset_hz:.0f}")
        set_hz = self.number(":SOUR{port}:FREQ:OFFS?")
        self.confirm_frequency(set_hz, offset_hz, _OFFSET_TOLERANCE_HZ)


class N7764A(N77xx):
    """The N7761A, N7762A and N7764A attenuators."""

    identity_pattern = r"N77(6[124]|5[12])A"
    snapshot_of = ("shutter_open", "attenuation_db")

    shutter_open = flag(":OUTP{port}:STAT?", ":OUTP{port}:STAT %d", "Control the shutter.")
    attenuation_db = Instrument.control(
        ":INP{port}:ATT?", ":INP{port}:ATT %.3f", "Control the attenuation in dB."
    )

    def __init__(self, adapter: Any, name: str = "attenuator", port: int = 1) -> None:
        # Each attenuator takes two slots.
        super().__init__(adapter, name, port=2 * port - 1)

    def configure(self, wavelength_m: float) -> None:
        self.shutter_open = False
        self.write(":OUTP{port}:POW:CONTR 0")
        self.write(":INP{port}:OFFS 0")
        self.write(f":INP{{port}}:WAV {wavelength_m * 1e9:.3f}NM")
        self.set_attenuation(self.range_db()[1])
        set_nm = self.number(":INP{port}:WAV?") * 1e9
        self._confirm("wavelength", set_nm, wavelength_m * 1e9, _WAVELENGTH_TOLERANCE_NM, "nm")
        if self.shutter_open:
            raise InstrumentError(
                f"{self.name}: its shutter stays open; see that nothing else controls it"
            )

    def _confirm(self, what: str, found: float, asked: float, tolerance: float, unit: str) -> None:
        if not abs(found - asked) <= tolerance:
            self.make_safe()
            raise InstrumentError(
                f"{self.name}: its {what} is {found:g} {unit} instead of {asked:g} {unit}; see "
                "that nothing else controls it, and start again"
            )

    def range_db(self) -> tuple[float, float]:
        return self.query_range(":INP{port}:ATT?")

    def set_attenuation(self, attenuation_db: float) -> None:
        self.check_range("an attenuation", attenuation_db, self.range_db(), "dB")
        self.attenuation_db = attenuation_db
        self.settle("the attenuation has not settled")
        set_db = self.attenuation_db
        self._confirm("attenuation", set_db, attenuation_db, _ATTENUATION_TOLERANCE_DB, "dB")

    def set_shutter(self, is_open: bool) -> None:
        self.shutter_open = is_open
        self.settle("the shutter has not moved")

    def make_safe(self) -> None:
        self.shutter_open = False

"""NKT Photonics' Koheras BASIK fibre lasers (K1x2), alone or in an ADJUSTIK frame."""

import contextlib
import math
import struct
import time
from collections.abc import Iterator
from enum import IntEnum

from instruments.detector import LIGHT_SPEED
from instruments.errors import InstrumentError, LinkError
from instruments.laser import SHORTFALL_DB, VerifiedLaser, hundredths
from instruments.nkt.module import Module, RefusalError


class Register(IntEnum):
    OFFSET = 0x2A
    EMISSION = 0x30
    SETUP = 0x31
    STANDARD_WAVELENGTH = 0x32
    TYPE = 0x61
    SERIAL = 0x65
    STATUS = 0x66
    ERROR = 0x67
    PRESENT_OFFSET = 0x72
    MEASURED_POWER = 0x90
    POWER = 0xA0


_BASIK, _FRAME = 0x33, 0x34
_OTHER_TYPES = {
    0x20: "an older ADJUSTIK or BOOSTIK (K81-1 to K83-1)",
    0x21: "an older BASIK (K80-1)",
    0x36: "a BASIK MIKRO (K0x2)",
}
_EMITTING, _COOLING, _STABLE, _ERROR = 1, 1 << 11, 1 << 14, 1 << 15
_OBSTACLES = {
    1 << 1: "its interlock is open; close it, and on an ADJUSTIK frame reset it with the key",
    1 << 4: "the module is disabled; check its enable input, or the key of its frame",
    1 << 5: "its supply voltage is low; check its power supply",
    1 << 6: "its temperature is out of range; check its heat sink",
}
# External and internal wavelength modulation, and constant current in place of constant power.
_UNWANTED_SETUP = 1 << 2 | 1 << 4 | 1 << 8
_STEP_M = 1e-13
_MAX_STEPS = 10_000  # a larger offset is not even tried
_PROBED_POWERS = (-1000, 1700)  # in 0.01 dBm
# Only the X15 reports a stable wavelength. Any model has settled once it stays this near this long.
_NEAR_STEPS, _NEAR_DB, _STEADY_S = 5, 0.5, 2.0
_EXACT_DB = 0.05


class Basik(Module, VerifiedLaser):
    """It tunes by temperature around its standard wavelength, in steps of 0.1 pm, or 12.5 MHz."""

    identity_pattern = r"BASIK"
    snapshot_of = ("output_on", "power_dbm", "frequency_hz")
    settling_s = 180.0
    _powers: tuple[int, int] | None = None
    _found_power: int | None = None  # the setting before a probe that has not finished
    _ceiling_dbm = math.inf
    _near_since = math.inf

    def read_identity(self) -> str:
        """Other types keep other things in the same registers, so nothing is written to them."""
        kind = self._transfer(Register.TYPE)[0]
        if kind == _FRAME:
            raise InstrumentError(
                f"{self.name}: module {self.port} is the ADJUSTIK frame; set {self.name}.port to "
                "the address of the BASIK inside it, which is 1 unless it was changed"
            )
        if kind != _BASIK:
            raise InstrumentError(
                f"{self.name}: module {self.port} is {_OTHER_TYPES.get(kind, f'of type {kind:#04x}')}"
                f", and this driver is for the BASIK K1x2; correct {self.name}.port, or set "
                f'{self.name}.model = "manual"'
            )
        serial = self._transfer(Register.SERIAL).partition(b"\0")[0].decode("ascii", "ignore")
        return f"NKT Photonics,Koheras BASIK,{serial.strip()}"

    @property
    def output_on(self) -> bool:
        return bool(self.read_register(Register.EMISSION))

    @output_on.setter
    def output_on(self, on: bool) -> None:
        self.write_register(Register.EMISSION, bytes([on]))

    @property
    def power_dbm(self) -> float:
        return self.read_register(Register.POWER, signed=True) / 100

    @property
    def frequency_hz(self) -> float:
        steps = self.read_register(Register.STANDARD_WAVELENGTH)
        return LIGHT_SPEED / ((steps + self.read_register(Register.OFFSET, signed=True)) * _STEP_M)

    def _offer(self, register: Register, value: int) -> int:
        """Return the setting that follows a write: a module may refuse, ignore or clamp it."""
        with contextlib.suppress(RefusalError):
            self.write_register(register, struct.pack("<h", value))
        return self.read_register(register, signed=True)

    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        self.switch_off()
        self._power_asked_dbm = None  # no light until all of this has succeeded
        if (setup := self.read_register(Register.SETUP)) & _UNWANTED_SETUP:
            self.write_register(Register.SETUP, struct.pack("<H", setup & ~_UNWANTED_SETUP))
            if self.read_register(Register.SETUP) & _UNWANTED_SETUP:
                raise InstrumentError(
                    f"{self.name}: it keeps its wavelength modulation or its constant current; "
                    "switch them off with the maker's program"
                )
        self._set_frequency(frequency_hz, offset_hz)
        self.set_power(power_dbm)

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        self._set_frequency(frequency_hz, offset_hz)
        if self.output_on:
            self.settle("the frequency has not settled; it may be out of the laser's reach")

    def _set_frequency(self, frequency_hz: float, offset_hz: float) -> None:
        standard = self.read_register(Register.STANDARD_WAVELENGTH)
        wanted_hz = frequency_hz + offset_hz
        steps = round(LIGHT_SPEED / wanted_hz / _STEP_M) - standard
        if abs(steps) <= _MAX_STEPS:
            before = self.read_register(Register.OFFSET, signed=True)
            if self._offer(Register.OFFSET, steps) == steps:
                return
            self._offer(Register.OFFSET, before)
        middle_hz = LIGHT_SPEED / (max(standard, 1) * _STEP_M) - offset_hz
        raise InstrumentError(
            f"{self.name}: a frequency of {wanted_hz / 1e12:.4f} THz is outside its range, since it "
            f"tunes only a little way around {standard * _STEP_M * 1e9:.4f} nm; set "
            f"signal_laser.frequency_hz near {middle_hz / 1e12:.4f}e12"
        )

    def power_range_dbm(self) -> tuple[float, float]:
        """Return the powers that the module takes as a setting. No register gives them.

        The first call, which `configure` makes, switches the light off and tries them out.
        """
        if self._powers is None:
            self.switch_off()
            if self._found_power is None:
                self._found_power = self.read_register(Register.POWER, signed=True)
            most = self._last_taken(_PROBED_POWERS[1])
            least = self._last_taken(_PROBED_POWERS[0])  # last, so that it is not left high
            self._powers, self._found_power = (least, most), None
        return self._powers[0] / 100, self._powers[1] / 100

    def _last_taken(self, end: int) -> int:
        """Move the power setting as far towards `end` as it goes, and return it."""
        taken = self.read_register(Register.POWER, signed=True)
        if (answer := self._offer(Register.POWER, end)) != taken:
            return answer
        while abs(end - taken) > 1:
            trial, before = (taken + end) // 2, answer
            if (answer := self._offer(Register.POWER, trial)) != before:
                taken = trial
            else:
                end = trial
        return answer

    def set_power(self, power_dbm: float) -> None:
        least_dbm, most_dbm = self.power_range_dbm()
        if least_dbm != most_dbm:
            self.check_range("a power", power_dbm, (least_dbm, most_dbm), "dBm")
        elif not 0 <= round(power_dbm - most_dbm, 6) <= SHORTFALL_DB:
            raise InstrumentError(
                f"{self.name}: its power is fixed at {most_dbm:g} dBm, and {power_dbm:g} dBm is "
                f"wanted; set {self.name}.power_dbm = {most_dbm:g}, if the bench can take that"
            )
        before_dbm = self.power_dbm
        self._offer(Register.POWER, hundredths(min(power_dbm, most_dbm)))
        self.confirm_power(power_dbm)
        if self.output_on:
            # After a retry the light may still be on its way down from an earlier setting.
            self._ceiling_dbm = max(self._ceiling_dbm, before_dbm, power_dbm)
            with self._dark_on_failure():
                self.settle("the power has not reached its setting; choose one nearer its rating")
            self._ceiling_dbm = power_dbm

    def set_output(self, on: bool) -> None:
        if not on:
            self.switch_off()
            return
        if self._power_asked_dbm is None or self.read_register(Register.SETUP) & _UNWANTED_SETUP:
            raise InstrumentError(f"{self.name}: configure the laser before switching it on")
        self.confirm_before_light()
        self._ceiling_dbm = self._power_asked_dbm
        with self._dark_on_failure():
            self._status()
            self.output_on = True
            self.settle(
                "the laser has not locked; its frequency or its power may be out of its reach"
            )

    @contextlib.contextmanager
    def _dark_on_failure(self) -> Iterator[None]:
        """A fault of the link may pass, and is left to the retries."""
        try:
            yield
        except InstrumentError as error:
            if not isinstance(error, LinkError):
                self.make_safe()
            raise

    def _status(self) -> int:
        """Return the status bits, or raise with what keeps the light off."""
        status = self.read_register(Register.STATUS)
        for bit, obstacle in _OBSTACLES.items():
            if status & bit:
                raise InstrumentError(f"{self.name}: {obstacle}")
        return status

    def settle(self, complaint: str) -> None:
        self._near_since = math.inf
        super().settle(complaint)

    def is_settled(self) -> bool:
        status = self._status()
        if not status & _EMITTING and not self.output_on:
            code = self.read_register(Register.ERROR) if status & _ERROR else 0
            raise InstrumentError(
                f"{self.name}: the light stays off, with error code {code}; check the laser's "
                "interlock, and switch it off and on"
            )
        if status & _EMITTING:
            measured_dbm = self.read_register(Register.MEASURED_POWER, signed=True) / 100
            if measured_dbm > self._ceiling_dbm + _NEAR_DB:
                raise InstrumentError(
                    f"{self.name}: it emits {measured_dbm:g} dBm for a setting of "
                    f"{self._ceiling_dbm:g} dBm; if its power is fixed, put that in "
                    f"{self.name}.power_dbm"
                )
            error_db = abs(measured_dbm - self.power_dbm)
            steps = self.read_register(Register.PRESENT_OFFSET, signed=True)
            steps -= self.read_register(Register.OFFSET, signed=True)
            if error_db <= _NEAR_DB and abs(steps) <= _NEAR_STEPS and not status & _COOLING:
                self._near_since = min(self._near_since, time.monotonic())
                is_exact = bool(status & _STABLE) and not steps and error_db <= _EXACT_DB
                return is_exact or time.monotonic() - self._near_since > _STEADY_S
        self._near_since = math.inf
        return False

    def make_safe(self) -> None:
        try:
            self.switch_off()
        except LinkError:
            self._send_unheard(self._frame(Register.EMISSION, b"\0")[1])
            raise
        if self._found_power is not None:
            self._offer(Register.POWER, self._found_power)

"""What the drivers of all lasers share."""

import abc
import math
from typing import Any, ClassVar

from instruments.driver import Driver
from instruments.errors import InstrumentError

# How far the power that a laser reads back may lie below and, by rounding, above what was asked.
SHORTFALL_DB, _ROUNDING_DB = 0.2, 0.02
_SWITCHING_OFF_S = 2.0


def hundredths(power_dbm: float) -> int:
    """Return a power in steps of 0.01 dBm, rounded down so that it never passes a limit."""
    return math.floor(round(power_dbm * 100, 6))


class LaserDriver(Driver, abc.ABC):
    settling_s: ClassVar[float] = 60.0
    output_on: Any
    power_dbm: Any

    def is_settled(self) -> bool:
        return bool(self.number("*OPC?"))

    def settle(self, complaint: str) -> None:
        self.wait_until(self.is_settled, self.settling_s, complaint)

    @abc.abstractmethod
    def power_range_dbm(self) -> tuple[float, float]: ...

    def set_power(self, power_dbm: float) -> None:
        self.check_range("a power", power_dbm, self.power_range_dbm(), "dBm")
        self.power_dbm = power_dbm
        self.settle("the power has not settled")

    def await_lock(self) -> None:
        self.settle("the laser has not locked; check its interlock and its frequency")
        if not self.output_on:
            raise InstrumentError(f"{self.name}: the light stays off; check the laser's interlock")

    def check_only_output(self, port: int) -> None:
        if port != 1:
            raise InstrumentError(
                f"{self.name}: this laser has one output; set its port to 1 in the bench file"
            )

    def check_frequency(self, frequency_hz: float, *edges_hz: float) -> None:
        limits = min(edges_hz) / 1e12, max(edges_hz) / 1e12
        self.check_range("a frequency", frequency_hz / 1e12, limits, "THz")

    def make_safe(self) -> None:
        self.output_on = False


class VerifiedLaser(LaserDriver):
    """A laser whose settings count only once they have been read back."""

    _power_asked_dbm: float | None = None

    def switch_off(self) -> None:
        self.output_on = False
        self.wait_until(
            lambda: not self.output_on, _SWITCHING_OFF_S, "the light is still on; use its key"
        )

    def make_safe(self) -> None:
        self.switch_off()

    def confirm_power(self, power_dbm: float) -> None:
        """Switch off and raise, unless the laser is set to this power."""
        self._power_asked_dbm, set_dbm = power_dbm, self.power_dbm
        if not -SHORTFALL_DB <= round(set_dbm - power_dbm, 6) <= _ROUNDING_DB:
            self.make_safe()
            raise InstrumentError(
                f"{self.name}: it is set to {set_dbm:g} dBm instead of {power_dbm:g} dBm, so its "
                "light is off. If it has restarted or has another user, start again; else change "
                f"{self.name}.power_dbm"
            )

    def confirm_before_light(self) -> None:
        """A restart or another user may have changed the power since it was set."""
        if self._power_asked_dbm is not None:
            self.confirm_power(self._power_asked_dbm)

    def confirm_frequency(self, set_hz: float, asked_hz: float, tolerance_hz: float) -> None:
        if not abs(set_hz - asked_hz) <= tolerance_hz:
            raise InstrumentError(
                f"{self.name}: it is set {(set_hz - asked_hz) / 1e6:+.0f} MHz from the frequency "
                "that it was sent; see that nothing else controls it, or change "
                "signal_laser.frequency_hz"
            )

    def set_power(self, power_dbm: float) -> None:
        self.check_range("a power", power_dbm, self.power_range_dbm(), "dBm")
        self.power_dbm = hundredths(power_dbm) / 100
        self.confirm_power(power_dbm)
        self.settle("the power has not settled")

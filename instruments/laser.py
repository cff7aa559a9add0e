"""What the drivers of all lasers share."""

import abc
from typing import Any, ClassVar

from instruments.driver import Driver
from instruments.errors import InstrumentError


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

"""What the drivers of all lasers share."""

from typing import Any, ClassVar

from instruments.driver import Driver
from instruments.errors import InstrumentError


class LaserDriver(Driver):
    settling_s: ClassVar[float] = 60.0
    output_on: Any

    def is_settled(self) -> bool:
        return bool(self.number("*OPC?"))

    def settle(self, complaint: str) -> None:
        self.wait_until(self.is_settled, self.settling_s, complaint)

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

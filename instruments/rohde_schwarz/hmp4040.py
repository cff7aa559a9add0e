"""The R&S HMP4040 as a bias supply, on pymeasure's driver."""

import re
from collections.abc import Sequence

from pymeasure.instruments.rohdeschwarz import hmp

from instruments.driver import Driver
from instruments.roles import Snapshot

# A bias electrode draws no current, so any that flows is a fault.
_CURRENT_LIMIT_A = 0.01


class HMP4040(Driver):
    """Selecting a channel and setting it are two commands, so the lock spans both."""

    identity_pattern = r"HMP[24]0[234]0"
    greatest_v = dict.fromkeys((1, 2, 3, 4), 32.0)

    selected_channel = hmp.HMP4040.selected_channel
    channel_voltage = hmp.HMP4040.voltage
    channel_current = hmp.HMP4040.current
    channel_on = hmp.HMP4040.selected_channel_active
    output_on = hmp.HMP4040.output_enabled

    def voltage(self, channel: int) -> float:
        with self._lock:
            self.selected_channel = channel
            return float(self.channel_voltage) if self.channel_on and self.output_on else 0.0

    def enable(self, channels: Sequence[int]) -> None:
        with self._lock:
            if not self.output_on:
                # The master switch powers every selected channel, at the voltage that it has stored.
                self.disable(range(1, self._channel_count() + 1))
            for channel in channels:
                self.set_voltage(channel, self.voltage(channel))
                self.channel_current = _CURRENT_LIMIT_A
                self.channel_on = True
            self.output_on = True

    def _channel_count(self) -> int:
        model = re.search(self.identity_pattern, self.identify(), re.IGNORECASE)
        return int(model[0][-2]) if model else 4

    def measured_voltage(self, channel: int) -> float:
        with self._lock:
            self.selected_channel = channel
            return self.number("MEAS:VOLT?")

    def set_voltage(self, channel: int, volts: float) -> None:
        self.check_range("a voltage", volts, (0, 32), "V")
        with self._lock:
            self.selected_channel = channel
            self.channel_voltage = round(volts, 3)

    def disable(self, channels: Sequence[int]) -> None:
        """The master switch stays: other channels may feed something else."""
        with self._lock:
            for channel in channels:
                self.selected_channel = channel
                self.channel_on = False

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"output_on": bool(self.output_on)}

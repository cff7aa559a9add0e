"""The Keysight E36312A as a bias supply."""

from collections.abc import Sequence

from instruments.driver import Driver
from instruments.errors import InstrumentError

_GREATEST_V = {1: 6.0, 2: 25.0, 3: 25.0}
# A bias electrode draws no current, so any that flows is a fault.
_CURRENT_LIMIT_A = 0.01


class E36312A(Driver):
    """A channel that it lacks cannot be switched on, but counts as off: it is already safe."""

    identity_pattern = r"E36312A"
    greatest_v = _GREATEST_V

    def _check_channel(self, channel: int) -> None:
        if channel not in _GREATEST_V:
            raise InstrumentError(
                f"{self.name}: the E36312A has channels 1 to 3, not {channel}; change "
                "bias_supply.channels or lo_phase.channel"
            )

    def voltage(self, channel: int) -> float:
        if channel in _GREATEST_V and self.number(f"OUTP? (@{channel})"):
            return self.number(f"VOLT? (@{channel})")
        return 0.0

    def measured_voltage(self, channel: int) -> float:
        return self.number(f"MEAS:VOLT? (@{channel})")

    def enable(self, channels: Sequence[int]) -> None:
        for channel in channels:
            self._check_channel(channel)
        for channel in channels:
            if not self.number(f"OUTP? (@{channel})"):
                self.set_voltage(channel, 0.0)
            self.write(f"CURR {_CURRENT_LIMIT_A:g},(@{channel})")
            self.write(f"OUTP 1,(@{channel})")

    def set_voltage(self, channel: int, volts: float) -> None:
        self._check_channel(channel)
        if not 0 <= volts <= _GREATEST_V[channel]:
            raise InstrumentError(
                f"{self.name}: {volts:g} V is outside the range of channel {channel}, 0 to "
                f"{_GREATEST_V[channel]:g} V; wire the electrode that needs least to channel 1, "
                "and give the order in bias_supply.channels"
            )
        self.write(f"VOLT {round(volts, 3):g},(@{channel})")

    def disable(self, channels: Sequence[int]) -> None:
        for channel in channels:
            if channel in _GREATEST_V:
                self.write(f"OUTP 0,(@{channel})")

"""An optical switch as a shutter, whatever link it hangs on."""

from instruments.driver import Driver
from instruments.errors import InstrumentError


class RoutingShutter(Driver):
    """It passes the light on `port`. A model's `configure` checks and sets `_blocked_port`."""

    _blocked_port: int | None = None

    def _go_to(self, port: int) -> None:
        raise NotImplementedError

    def set_shutter(self, is_open: bool) -> None:
        if self._blocked_port is None:
            raise InstrumentError(f"{self.name}: configure it before using it as a shutter")
        self._go_to(self.port if is_open else self._blocked_port)

    def make_safe(self) -> None:
        """Until the blocked port is known, any move could send light where it does harm."""
        if self._blocked_port is not None:
            self._go_to(self._blocked_port)

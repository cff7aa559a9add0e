"""The base of drivers for a serial line at 115200 baud, 8N1, with RTS/CTS."""

import contextlib

from pyvisa.constants import ControlFlow, Parity, StopBits
from pyvisa.resources import SerialInstrument

from instruments.driver import Driver
from instruments.errors import LinkError


class SerialDriver(Driver):
    """Unlike a new socket, a reopened port still delivers what was late, and the instrument may
    hold half a request. Each driver's `read_identity` therefore brings the line into step.
    """

    def _greet(self) -> None:
        self._set_up_line()
        super()._greet()

    def _set_up_line(self) -> None:
        line = self.adapter.connection
        if not isinstance(line, SerialInstrument):  # a network port has no such settings
            return
        try:
            line.baud_rate, line.data_bits = 115200, 8
            line.parity, line.stop_bits = Parity.none, StopBits.one
            line.flow_control = ControlFlow.rts_cts
        except Exception as error:  # each system's serial layer has exceptions of its own
            raise self.garbled(
                f"the port does not take 115200 baud with RTS/CTS ({error}); check the address"
            ) from error

    def clear_errors(self) -> None:
        """These instruments keep no queue of errors."""

    def raise_errors(self) -> None:
        """Only reading a setting back shows whether it was taken."""

    def _send_unheard(self, request: bytes) -> None:
        """An instrument whose replies do not arrive may still listen, though it cannot be greeted."""
        if not self.identity:  # what is there may take the request for something else
            return
        with self._lock, contextlib.suppress(LinkError), contextlib.closing(self.adapter):
            self.adapter.close()
            self.adapter.open()
            self._set_up_line()
            self.adapter.write_bytes(request)
            self.adapter.read_bytes(1)  # closing at once could discard the request

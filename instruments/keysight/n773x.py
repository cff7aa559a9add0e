"""Keysight's N773xA optical switches, as a shutter."""

import re

from instruments.errors import InstrumentError
from instruments.routing import RoutingShutter

_TIMEOUT_S = 5.0
# The route may read back before the light has followed, which takes about 20 ms.
_SETTLING_S = 0.03


class N773x(RoutingShutter):
    """The unit's first switch. The light enters at A, and `port` is the output that passes it."""

    identity_pattern = r"N773[14]A"
    snapshot_of = ("route",)

    def _numbers(self, query: str, pattern: str) -> list[int]:
        with self._exchange(query):
            reply = self.ask(query)
            if not (match := re.fullmatch(pattern, reply.replace(" ", ""))):
                raise self.garbled(f"expected ports, got {reply[:40]!r}")
            return [int(number) for number in match.groups()]

    @property
    def route(self) -> int:
        """The output that the light goes to."""
        return self._numbers(":ROUT1?", r"A,\+?(\d+)")[0]

    def _go_to(self, port: int) -> None:
        moves = self.route != port
        self.write(f":ROUT1 A,{port}")
        # In this family `*OPC?` answers 0 instead of blocking.
        self.wait_until(
            lambda: self.number("*OPC?") and self.route == port,
            _TIMEOUT_S,
            f"it has not moved to port {port}",
        )
        if moves:
            self.sleep(_SETTLING_S)

    def configure(self, blocked_port: int) -> None:
        if blocked_port == self.port:
            raise InstrumentError(
                f"{self.name}: port {self.port} cannot both pass and block the signal; make "
                "switch.blocked_port an output with nothing on it"
            )
        first, last = self._numbers(":ROUT1:CONF?", r"A,A;\+?(\d+),\+?(\d+)")
        for key, port in (("port", self.port), ("blocked_port", blocked_port)):
            if not first <= port <= last:
                raise InstrumentError(
                    f"{self.name}: it has outputs {first} to {last}, not {port}; change switch.{key}"
                )
        self._blocked_port = blocked_port
        self._go_to(blocked_port)

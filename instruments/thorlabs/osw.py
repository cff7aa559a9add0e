"""Thorlabs' OSW12 and OSW22 fibre switches, as a shutter."""

import re

from instruments.errors import InstrumentError, LinkError
from instruments.routing import RoutingShutter
from instruments.serial_driver import SerialDriver

_TIMEOUT_S = 5.0
_SETTLING_S = 0.005  # the state may read back before the mirror is at rest
_MAX_STALE_LINES = 64


class OSW(SerialDriver, RoutingShutter):
    """`port` is the state that passes the light: 1 for bar, 2 for cross."""

    # No source gives the text that `I?` returns, so the switch is known by its answer to `S?`.
    identity_pattern = r"\w"
    snapshot_of = ("route",)
    _greetings = 0

    def read_identity(self) -> str:
        """Ask for the name twice, some states and the name, and read up to just that sequence.

        The number of states changes each time, so an earlier greeting's replies cannot pass.
        """
        states = 2 + self._greetings % 5
        self._greetings += 1
        self.adapter.write("")  # ends half a request
        lines = [self.ask(query) for query in ("I?", "I?", *["S?"] * states, "I?")]
        for _ in range(_MAX_STALE_LINES):
            name, second, *between, last = lines[-states - 3 :]
            if name == second == last and name not in ("1", "2") and {*between} <= {"1", "2"}:
                return str(name)
            lines.append(self.adapter.read().strip())
        raise self.garbled("the replies are not an OSW's; check the address")

    @property
    def route(self) -> int:
        """The state that the switch is in."""

        def ask() -> int:
            if not re.fullmatch("[12]", reply := self.ask("S?")):
                raise self.garbled(f"expected the state 1 or 2, got {reply[:40]!r}")
            return int(reply)

        return self._asking("S?", ask)

    def _go_to(self, port: int) -> None:
        moves = self.route != port
        self.write(f"S {port}")
        self.wait_until(
            lambda: self.route == port,
            _TIMEOUT_S,
            f"it has not moved to state {port}; see that nothing drives its trigger input",
        )
        if moves:
            self.sleep(_SETTLING_S)

    def configure(self, blocked_port: int) -> None:
        if {self.port, blocked_port} != {1, 2}:
            raise InstrumentError(
                f"{self.name}: it has the states 1 (bar) and 2 (cross); make switch.port the one "
                "that passes the signal, and switch.blocked_port the other"
            )
        self._blocked_port = blocked_port
        self._go_to(blocked_port)

    def make_safe(self) -> None:
        try:
            super().make_safe()
        except LinkError:
            self._send_unheard(f"\nS {self._blocked_port}\nS?\n".encode())
            raise

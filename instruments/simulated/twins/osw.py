"""Simulated Thorlabs OSW12 and OSW22 fibre switches."""

import functools

import numpy as np

from instruments.simulated.delay import Delay
from instruments.simulated.serial_server import SerialTwin
from instruments.simulated.world import World


class OSW12(SerialTwin):
    """The state `port` leads on to the channel. Its name is made up: no source gives a real one."""

    fragile_byte = 0

    def __init__(self, world: World, name: str, port: int) -> None:
        self._world, self._passing = world, port
        self._mirror = Delay(world)
        self._rest_in(1)

    def leave_used(self, rng: np.random.Generator) -> None:
        self._rest_in(int(rng.integers(1, 3)))
        self.leave_traffic(rng, b"S 1\n", b"2\r\n" + self.answer(b"I?") + b"1\r\n2\r\n")

    def _rest_in(self, state: int) -> None:
        self._world.switch_open = state == self._passing
        self.state = state

    def request_length(self, received: bytes) -> int:
        return received.find(b"\n") + 1

    def answer(self, request: bytes) -> bytes:
        command = request.decode("latin-1").strip()
        if command in ("S 1", "S 2"):
            state = int(command[-1])
            self._mirror.start(functools.partial(self._rest_in, state), state == self.state)
        replies = {"S?": self.state, "T?": 0, "I?": f"{type(self).__name__}-1310E SIMULATED V1.0"}
        return f"{replies[command]}\r\n".encode() if command in replies else b""


class OSW22(OSW12):
    pass

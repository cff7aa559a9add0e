"""Simulated DC supplies."""

import re
from collections.abc import Callable

import numpy as np

from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.world import World


def _serial_of(twin: Twin, name: str) -> str:
    """Two supplies on one bench have different serial numbers."""
    return twin.identity.replace("SIMULATED", "SIMULATED" + "-2" * (name == "polarisation"))


class HMP4040(Twin):
    identity = "ROHDE&SCHWARZ,HMP4040,SIMULATED,HW50020003/SW2.62"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._name = world, name
        self.on("*IDN?", lambda _: _serial_of(self, name))
        self._outputs_v: dict[int, float] = {}
        self.option("INSTrument:NSELect", "selected", "1", "2", "3", "4")
        self.switch("OUTPut:GENeral", "master")
        self.quantity("VOLTage", "volts", 0.0, (0.0, 32.0))
        self.quantity("CURRent", "amperes", 0.1, (0.001, 10.0))
        self.switch("OUTPut:SELect", "on")
        self.on("MEASure:VOLTage?", self._measure)

    def leave_used(self, rng: np.random.Generator) -> None:
        for channel in (1, 2, 3, 4):
            self._values |= {(key, channel): self.draws[key](rng) for key in ("volts", "on")}
        super().leave_used(rng)

    def _channel_for(self, name: str, index: int | None) -> int | None:
        """Channel settings carry no number; they go to the selected channel."""
        return int(super().get("selected")) if name in ("volts", "amperes", "on") else index

    def get(self, name: str, index: int | None = None) -> float:
        return super().get(name, self._channel_for(name, index))

    def put(self, name: str, value: object, index: int | None = None) -> None:
        super().put(name, value, self._channel_for(name, index))

    def _measure(self, _: Request) -> float:
        return self._outputs_v.get(int(self.get("selected")), 0.0)

    def changed(self) -> None:
        read = super().get
        self._outputs_v = {
            channel: float(read("volts", channel) * read("on", channel) * read("master"))
            for channel in (1, 2, 3, 4)
        }
        self._world.supply(self._name, self._outputs_v)


def _listed_channel(request: Request, position: int) -> int:
    if not (match := re.fullmatch(r"\(@(\d)\)", request.text(position))):
        raise ScpiError(-104)
    if match[1] not in "123":
        raise ScpiError(-222)
    return int(match[1])


class E36312A(Twin):
    """Each command names its channel in a list, such as `(@2)`."""

    identity = "Keysight Technologies,E36312A,SIMULATED,2.1.0-1.0.4-1.12"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._name = world, name
        self.on("*IDN?", lambda _: _serial_of(self, name))
        self._per_channel("VOLTage", "volts", 0.0, lambda r, c: r.number(0, 6 if c == 1 else 25))
        self._per_channel(
            "CURRent", "amperes", 1.0, lambda r, c: r.number(0.001, 5 if c == 1 else 1)
        )
        self._per_channel("OUTPut[:STATe]", "on", False, lambda r, _: r.flag())
        self.on("MEASure:VOLTage?", lambda asked: self._output_v(_listed_channel(asked, 0)))

    def leave_used(self, rng: np.random.Generator) -> None:
        for channel, most_v in enumerate((6, 25, 25), 1):
            self._values["volts", channel] = rng.uniform(0, most_v)
            self._values["on", channel] = bool(rng.integers(2))
        super().leave_used(rng)

    def _per_channel(
        self, pattern: str, name: str, default: object, parse: Callable[[Request, int], object]
    ) -> None:
        def store(request: Request) -> None:
            channel = _listed_channel(request, 1)
            self.put(name, parse(request, channel), channel)

        self._defaults[name] = default
        self.on(pattern, store)
        self.on(f"{pattern}?", lambda asked: self.get(name, _listed_channel(asked, 0)))

    def _output_v(self, channel: int) -> float:
        return float(self.get("volts", channel) * self.get("on", channel))

    def changed(self) -> None:
        self._world.supply(self._name, {n: self._output_v(n) for n in (1, 2, 3)})

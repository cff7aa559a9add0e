"""Simulated DC supplies."""

from instruments.simulated.scpi import Request, Twin
from instruments.simulated.world import World


class HMP4040(Twin):
    identity = "ROHDE&SCHWARZ,HMP4040,SIMULATED,HW50020003/SW2.62"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world = world
        self.option("INSTrument:NSELect", "selected", "1", "2", "3", "4")
        self.switch("OUTPut:GENeral", "master")
        self.quantity("VOLTage", "volts", 0.0, (0.0, 32.0))
        self.quantity("CURRent", "amperes", 0.1, (0.001, 10.0))
        self.switch("OUTPut:SELect", "on")
        self.on("MEASure:VOLTage?", self._measure)

    def _channel_for(self, name: str, index: int | None) -> int | None:
        """Channel settings carry no number; they go to the selected channel."""
        return int(super().get("selected")) if name in ("volts", "amperes", "on") else index

    def get(self, name: str, index: int | None = None) -> float:
        return super().get(name, self._channel_for(name, index))

    def put(self, name: str, value: object, index: int | None = None) -> None:
        super().put(name, value, self._channel_for(name, index))

    def _measure(self, _: Request) -> float:
        return self._world.supply_v.get(int(self.get("selected")), 0.0)

    def changed(self) -> None:
        read = super().get
        self._world.supply_v = {
            channel: float(read("volts", channel) * read("on", channel) * read("master"))
            for channel in (1, 2, 3, 4)
        }

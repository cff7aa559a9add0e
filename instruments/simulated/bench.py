"""Starting and stopping a whole simulated bench."""

from collections.abc import Callable, Mapping

from instruments.errors import InstrumentError
from instruments.simulated.scpi import Twin
from instruments.simulated.server import Server
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.twins import generators, lasers, light_path, scopes, supplies
from instruments.simulated.world import World

TWINS: dict[str, Callable[[World, str, int], Twin]] = {
    "N7711A": lasers.N7711A,
    "N7714A": lasers.N7714A,
    "M8190A": generators.M8190A,
    "HMP4040": supplies.HMP4040,
    "N7764A": light_path.N7764A,
    "PM100D": light_path.PM100D,
    "Infiniium": scopes.Infiniium,
}


class SimulatedBench:
    """One server for each instrument, given as {section: (model, port of the instrument)}."""

    def __init__(
        self,
        truth: Simulation,
        hardware: Hardware,
        instruments: Mapping[str, tuple[str, int]],
        first_port: int = 0,
    ) -> None:
        self.world = World(truth, hardware)
        self.servers: dict[str, Server] = {}
        try:
            for offset, (name, (model, port)) in enumerate(instruments.items()):
                if model not in TWINS:
                    raise InstrumentError(f"{name}: {model} cannot be simulated; give its address")
                twin = TWINS[model](self.world, name, port)
                self.servers[name] = Server(twin, first_port and first_port + offset)
        except BaseException:
            self.close()
            raise

    @property
    def addresses(self) -> dict[str, str]:
        return {name: server.address for name, server in self.servers.items()}

    def close(self) -> None:
        for server in self.servers.values():
            server.close()

"""Starting and stopping a whole simulated bench."""

import functools
import pkgutil
from collections.abc import Mapping

import numpy as np

from instruments.errors import InstrumentError
from instruments.simulated import kernels
from instruments.simulated.hislip_server import HislipServer
from instruments.simulated.serial_server import SerialServer, SerialTwin
from instruments.simulated.server import Server
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.vxi11_server import Vxi11Server
from instruments.simulated.world import World

TWINS = {
    "N7711A": "lasers:N7711A",
    "N7714A": "lasers:N7714A",
    "N7776C": "lasers:N777xC",
    "N7778C": "lasers:N777xC",
    "N7779C": "lasers:N777xC",
    "TSL-570": "santec:TSL570",
    "ITLA": "itla:ITLA",
    "BASIK": "nkt:Basik",
    "M8190A": "generators:M8190A",
    "M8195A": "m8195a:M8195A",
    "33600A": "trueform:Keysight33600A",
    "AWG70000": "tektronix_awg:AWG70000",
    "AWG5200": "tektronix_awg:AWG5200",
    "HMP4040": "supplies:HMP4040",
    "E36312A": "supplies:E36312A",
    "N7764A": "light_path:N7764A",
    "N7731A": "light_path:N7731A",
    "N7734A": "light_path:N7734A",
    "OSW12": "osw:OSW12",
    "OSW22": "osw:OSW22",
    "MPC320": "paddles:MPC320",
    "MPC220": "paddles:MPC220",
    "PM100D": "light_path:PM100D",
    "Infiniium": "scopes:Infiniium",
    "MSO5": "tektronix_mso:MSO5",
    "MSO6": "tektronix_mso:MSO6",
    "MAUI": "lecroy:MAUI",
    "RTO": "rohde_schwarz:RTO",
    "RTP": "rohde_schwarz:RTP",
}
SERVERS: dict[str, type[Server]] = {"socket": Server, "vxi-11": Vxi11Server, "hislip": HislipServer}


class SimulatedBench:
    """One server for each instrument, given as {section: (model, port of the instrument)}."""

    def __init__(
        self,
        truth: Simulation,
        hardware: Hardware,
        instruments: Mapping[str, tuple[str, int]],
        first_port: int = 0,
    ) -> None:
        kernels.compile_all()
        self.world = World(truth, hardware)
        self.servers: dict[str, Server | SerialServer] = {}
        keeps_replies = truth.keeps_replies or truth.earlier_state is not None
        try:
            for offset, (name, (model, port)) in enumerate(instruments.items()):
                if model not in TWINS:
                    raise InstrumentError(f"{name}: {model} cannot be simulated; give its address")
                kind = pkgutil.resolve_name(f"instruments.simulated.twins.{TWINS[model]}")
                twin = kind(self.world, name, port)
                if truth.earlier_state is not None:
                    twin.leave_used(np.random.default_rng([truth.earlier_state, offset]))
                strikes = functools.partial(self.world.faults.strikes, instrument=name)
                if isinstance(twin, SerialTwin):
                    self.servers[name] = SerialServer(twin, self.world, name)
                else:
                    self.servers[name] = SERVERS[truth.transport](
                        twin, first_port and first_port + offset, strikes, keeps_replies
                    )
            self.world.begin_watch()
        except BaseException:
            self.close()
            raise

    @property
    def addresses(self) -> dict[str, str]:
        return {name: server.address for name, server in self.servers.items()}

    def close(self) -> None:
        for server in self.servers.values():
            server.close()

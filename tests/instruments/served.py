"""One driver and its twin, linked over loopback."""

import contextlib
import pkgutil

from instruments import catalog
from instruments.simulated.bench import TWINS
from instruments.simulated.server import Server
from instruments.simulated.settings import Simulation
from instruments.simulated.world import World


def driven_models(role):
    return [model for model in catalog.models(role) if model != "manual"]


@contextlib.contextmanager
def served(role, model, port=1):
    """Yield the driver, the twin and a world without optics."""
    world = World(Simulation(), None)
    twin = pkgutil.resolve_name(f"instruments.simulated.twins.{TWINS[model]}")(world, role, port)
    with (
        contextlib.closing(Server(twin)) as server,
        contextlib.closing(catalog.driver_class(role, model)(server.address, role, port)) as driver,
    ):
        driver.identify()
        yield driver, twin, world


def first_error(twin, *commands, block=b""):
    """Return the first error code that commands leave in a twin's queue, or 0."""
    for command in commands:
        header, _, parameters = command.partition(" ")
        twin.execute(header, [part for part in parameters.split(",") if part], block)
    return int(twin.next_error().split(",")[0])

"""One driver and its twin, linked over loopback."""

import contextlib
import os
import pkgutil

import numpy as np
import pytest

from instruments import catalog
from instruments.connection import Connection
from instruments.retry import Retrier
from instruments.simulated.bench import TWINS
from instruments.simulated.faults import Faults
from instruments.simulated.serial_server import SerialServer, SerialTwin
from instruments.simulated.server import Server
from instruments.simulated.settings import Fault, Simulation
from instruments.simulated.world import World

SERIAL_FAULTS = ["late-reply", "lost-reply", "garbled-reply"]


def driven_models(role):
    return [model for model in catalog.models(role) if model != "manual"]


def new_twin(role, model, port=1, **truth):
    """Return a twin and its world, which has no optics."""
    world = World(Simulation(**truth), None)
    twin = pkgutil.resolve_name(f"instruments.simulated.twins.{TWINS[model]}")(world, role, port)
    if world.truth.earlier_state is not None:
        twin.leave_used(np.random.default_rng(world.truth.earlier_state))
    return twin, world


def server_of(twin, world, role):
    if not isinstance(twin, SerialTwin):
        return contextlib.closing(Server(twin))
    if not hasattr(os, "openpty"):
        pytest.skip("there is no pseudo-terminal")
    return contextlib.closing(SerialServer(twin, world, role))


@contextlib.contextmanager
def served(role, model, port=1, timeout_s=5.0, retries=0, **truth):
    """Yield the driver, the twin and a world without optics."""
    twin, world = new_twin(role, model, port, **truth)
    with server_of(twin, world, role) as server:
        link = Connection(server.address, timeout_s=timeout_s)
        with contextlib.closing(catalog.driver_class(role, model)(link, role, port)) as driver:
            driver.retrying = Retrier(retries)
            driver.identify()
            yield driver, twin, world


def strike(world, kind, after=0, times=1):
    """Plan a fault from now on."""
    world.faults = Faults([Fault(kind=kind, after=after, times=times)], seed=0)


def first_error(twin, *commands, block=b""):
    """Return the first error code that commands leave in a twin's queue, or 0."""
    for command in commands:
        header, _, parameters = command.partition(" ")
        twin.execute(header, [part for part in parameters.split(",") if part], block)
    return int(twin.next_error().split(",")[0])

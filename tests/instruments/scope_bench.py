"""A scope's driver and twin on a dark simulated bench."""

import contextlib

import numpy as np
import pytest

from instruments import catalog
from instruments.simulated.world import Drive
from procedures.acquisition.simulation import simulate
from tests.support import quick_bench

MODELS = catalog.models("scope")
RATE_HZ, SAMPLES = 2.5e9, 30_001
EMPTY_FRAME = Drive(np.zeros((2, 64), np.float32), 1e9, looped=False)


@pytest.fixture(name="connect")
def connect_fixture():
    """Return a function that gives a model's driver, its twin and their world."""
    with contextlib.ExitStack() as stack:

        def connected(model, settings=None, driver=None):
            bench = quick_bench({"scope.model": model, "simulation.seed": 1} | (settings or {}))
            served = stack.enter_context(contextlib.closing(simulate(bench)))
            scope = catalog.driver_class("scope", driver or model)(
                served.addresses["scope"], "scope"
            )
            stack.callback(scope.close)
            scope.sleep = lambda _: None
            return scope, served.servers["scope"].twin, served.world

        yield connected


def record(scope):
    scope.arm(triggered=False)
    return scope.fetch()

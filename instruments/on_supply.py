"""Parts that have no port of their own, and are driven by channels of a supply."""

from collections.abc import Callable

import numpy as np

from instruments.modulator import Electrodes
from instruments.roles import Snapshot


class OnSupply:
    def __init__(self, electrodes: Electrodes) -> None:
        self.electrodes = electrodes
        self.supply = electrodes.supply

    @property
    def identity(self) -> str:
        return str(getattr(self.supply, "identity", ""))

    @property
    def sleep(self) -> Callable[[float], None]:
        return self.electrodes.sleep

    @sleep.setter
    def sleep(self, sleep: Callable[[float], None]) -> None:
        for waiter in (self.electrodes, self.supply):
            setattr(waiter, "sleep", sleep)  # noqa: B010

    def identify(self) -> str:
        return self.supply.identify()

    def snapshot(self) -> Snapshot:
        pairs = zip(self.electrodes.channels, self.electrodes.volts().tolist(), strict=True)
        return {"identity": self.identify()} | {f"channel_{n}_v": volts for n, volts in pairs}

    def make_safe(self) -> None:
        self.electrodes.make_safe()

    def close(self) -> None:
        self.supply.close()


class Squeezers(OnSupply):
    """A polarisation controller with a voltage for each axis, from 0 to the electrodes' limit."""

    def configure(self) -> None:
        self.make_safe()

    def position(self) -> np.ndarray:
        return np.asarray(self.electrodes.volts() / self.electrodes.limit_v).clip(0, 1)

    def move_to(self, position: np.ndarray) -> None:
        self.electrodes.ramp_to(np.asarray(position) * self.electrodes.limit_v)
        self.electrodes.settle()

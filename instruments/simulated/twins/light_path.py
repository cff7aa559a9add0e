"""Simulated attenuators, switches and power meters."""

import math
import time
from typing import ClassVar

from instruments.detector import LIGHT_SPEED
from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.twins.lasers import METRES
from instruments.simulated.world import World

_INSERTION_LOSS_DB = 0.8
_DARK_READING_W = -3e-10
_RANGES_W = 3e-8, 3e-7, 3e-6, 3e-5, 3e-4, 3e-3
_LEVELLED_DB = 7.0  # where power control takes the attenuation


def _first_slot(slot: int | None) -> int | None:
    """Each attenuator answers on two slots."""
    return slot and slot - (slot + 1) % 2


class N7764A(Twin):
    """Its shutter closes at once. All else follows when it has settled, and is polled for."""

    identity = "Keysight Technologies,N7764A,SIMULATED,V1.0"
    indices = tuple(range(1, 9))

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._slot = world, 2 * port - 1
        self._settled_s = 0.0
        self.quantity("INPut#:ATTenuation", "attenuation", 0.0, (0.0, 45.0), {"DB": 1.0})
        self.quantity("INPut#:OFFSet", "offset", 0.0, (-200.0, 200.0), {"DB": 1.0})
        self.quantity("INPut#:WAVelength", "wavelength", 1.55e-6, (1.26e-6, 1.64e-6), METRES)
        self.switch("OUTPut#[:STATe]", "open")
        self.switch("OUTPut#:POWer:CONTRol", "control")
        self.on("SLOT#:OPC?", lambda _: self._has_settled())

    def get(self, name: str, index: int | None = None) -> float:
        return super().get(name, _first_slot(index))

    def put(self, name: str, value: object, index: int | None = None) -> None:
        super().put(name, value, _first_slot(index))

    def changed(self) -> None:
        self._world.shutter_open &= bool(self.get("open", self._slot))
        self._settled_s = time.monotonic() + self._world.truth.settling_s
        self._has_settled()

    def _has_settled(self) -> bool:
        if time.monotonic() < self._settled_s:
            return False
        set_db = self.get("attenuation", self._slot) - self.get("offset", self._slot)
        set_db = _LEVELLED_DB if self.get("control", self._slot) else max(set_db, 0.0)
        self._world.attenuation_db = _INSERTION_LOSS_DB + set_db
        self._world.shutter_open = bool(self.get("open", self._slot))
        return True


class N7731A(Twin):
    """The unit's first switch, whose output `port` leads on to the channel."""

    identity = "Keysight Technologies,N7731A,SIMULATED,V1.0"
    outputs: ClassVar[int] = 4

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._passing = world, f"A,{port}"
        self.setting("ROUTe#", "route", "A,1", self._parse_route)
        self.draws["route"] = lambda rng: f"A,{rng.integers(1, 5)}"
        self.on("ROUTe#:CONFig?", lambda _: f"A,A;1,{self.outputs}")
        self.changed()

    def _parse_route(self, request: Request) -> str:
        output = request.number(1, self.outputs, position=1)
        if output % 1:
            raise ScpiError(-224)
        return f"{request.choice('A')},{output:.0f}"

    def changed(self) -> None:
        self._world.switch_open = self.get("route") == self._passing


class N7734A(N7731A):
    identity = "Keysight Technologies,N7734A,SIMULATED,V1.0"
    outputs = 13


class PM100D(Twin):
    """Its photodiode's response grows as the wavelength. A change of range spoils a reading."""

    identity = "Thorlabs,PM100D,SIMULATED,2.7.0"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world = world
        self._zero_w, self._shown_w = -_DARK_READING_W, 0.0
        self.on("SYSTem:SENSor:IDN?", lambda _: "S154C,SIMULATED,01-Jan-2020,1,18,33")
        self.quantity("SENSe:CORRection:WAVelength", "wavelength", 1550.0, (800.0, 1700.0))
        self.quantity("SENSe:CORRection", "correction", 0.0, (-60.0, 60.0))
        self.draws["correction"] = lambda rng: 20.0 * (rng.random() < 0.1)
        self.quantity("SENSe:AVERage:COUNt", "averages", 1.0, (1.0, 32767.0))
        self.option("SENSe:POWer:UNIT", "unit", "W", "DBM")
        self.switch("SENSe:POWer:RANGe:AUTO", "auto", True)
        self.quantity("SENSe:POWer:RANGe[:UPPer]", "range", _RANGES_W[-1], _RANGES_W[::5])
        self.on("SENSe:CORRection:COLLect:ZERO:INITiate", self._zero)
        self.on("SENSe:CORRection:COLLect:ZERO:STATe?", lambda _: False)
        self.on("MEASure:POWer?", self._read)

    def _zero(self, _: Request) -> None:
        self._zero_w = self._world.meter_power_w()

    def _read(self, _: Request) -> float:
        world, power_w = self._world, self._world.meter_power_w() - self._zero_w
        self._shown_w = power_w = power_w + world.truth.meter_lag * (self._shown_w - power_w)
        range_w = _range_for(self.get("range"))
        if self.get("auto") and _range_for(power_w) != range_w:
            self.put("range", _range_for(power_w))
            power_w *= 1 - world.truth.meter_lag
        elif power_w > range_w:
            return 9.9e37
        true_nm = LIGHT_SPEED / world.lasers["signal_laser"].frequency_hz * 1e9
        power_w *= 10 ** (self.get("correction") / 10) * true_nm / self.get("wavelength")
        if self.get("unit") == "DBM":
            return 10 * math.log10(max(power_w, 1e-15) * 1e3)
        return float(power_w)


def _range_for(power_w: float) -> float:
    return next((range_w for range_w in _RANGES_W if power_w <= range_w), _RANGES_W[-1])

"""A simulated Santec TSL-570."""

import math

import numpy as np

from instruments.detector import LIGHT_SPEED, watts
from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.twins.lasers import HERTZ, Locking
from instruments.simulated.world import Emission, World

_BAND_M = (1480e-9, 1640e-9)
_BAND_HZ = (LIGHT_SPEED / _BAND_M[1], LIGHT_SPEED / _BAND_M[0])
_POWERS_DBM = (-15.0, 13.0)
_STEP_HZ = 10e6
_FINE_HZ = 5e7  # for each unit of fine tuning; a guess


class TSL570(Twin):
    """It starts as another user may have left it: legacy units, milliwatts, shutter closed."""

    identity = "SANTEC,TSL-570,SIMULATED,0001.0000.0001"
    terminator = b"\r"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._name = world, name
        self._locking = Locking(world, name)
        self.switch("SYSTem:COMMunicate:CODe", "scpi")
        self.switch("POWer:UNIT", "milliwatts", True)
        self.switch("POWer:SHUTter", "closed", True)
        self.switch("POWer:ATTenuation:AUTo", "levelled")
        self.switch("COHCtrl", "broadened")
        self.setting("POWer:STATe", "on", False, self._switch)
        self.setting("POWer[:LEVel]", "dbm", 0.0, self._parse_power)
        self.on("POWer[:LEVel]?", self._read_power)
        self.setting("[WAVelength:]FREQuency", "hertz", 193.1e12, self._parse_frequency)
        self.on("[WAVelength:]FREQuency?", lambda _: self.get("hertz") / self._unit(1e12))
        self.on("WAVelength?", self._read_wavelength)
        self.quantity("WAVelength:FINetuning", "fine", 0.0, (-100.0, 100.0))
        self.on("WAVelength:FINetuning:DISable", lambda _: self.put("fine", 0.0))
        self.switch("WAVelength:SWEep[:STATe]", "sweeping")
        self.switch("AM:STATe", "modulated")
        self.on("*OPC?", lambda _: self._locking.poll())
        self.draws["on"] = lambda _: True
        self.draws["dbm"] = lambda rng: float(rng.uniform(*_POWERS_DBM))
        self.draws["hertz"] = lambda rng: float(rng.uniform(*_BAND_HZ))

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        self._locking.arrive()

    def _unit(self, legacy: float) -> float:
        return 1.0 if self.get("scpi") else legacy

    def _switch(self, request: Request) -> bool:
        return self._locking.switch(self.get("on"), request.flag())

    def _parse_frequency(self, request: Request) -> float:
        if self.get("sweeping"):
            raise ScpiError(-221)
        unit, suffixes = self._unit(1e12), HERTZ if self.get("scpi") else None
        hertz = unit * request.number(_BAND_HZ[0] / unit, _BAND_HZ[1] / unit, units=suffixes)
        self._locking.disturb()
        return round(hertz / _STEP_HZ) * _STEP_HZ

    def _read_wavelength(self, request: Request) -> float:
        metres = request.number(*_BAND_M) if request.parameters else LIGHT_SPEED / self.get("hertz")
        return float(metres) / self._unit(1e-9)

    def _parse_power(self, request: Request) -> float:
        low, high = _POWERS_DBM
        if self.get("milliwatts") and not request.text().endswith("DBM"):
            return 10 * math.log10(request.number(1e3 * watts(low), 1e3 * watts(high)))
        return request.number(low, high, units={"DBM": 1.0} if self.get("scpi") else None)

    def _read_power(self, request: Request) -> float:
        dbm = request.number(*_POWERS_DBM) if request.parameters else self.get("dbm")
        return 1e3 * watts(dbm) if self.get("milliwatts") else float(dbm)

    def changed(self) -> None:
        dbm = self.get("dbm") if self.get("levelled") else _POWERS_DBM[1]
        lit = self.get("on") and not self.get("closed")
        power_w = watts(dbm) * lit * (0.5 if self.get("modulated") else 1.0)
        self._locking.emit(Emission(power_w, self.get("hertz") + self.get("fine") * _FINE_HZ))

"""Simulated lasers."""

from collections.abc import Callable

import numpy as np

from instruments.detector import LIGHT_SPEED, watts
from instruments.simulated.delay import Delay
from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.world import Emission, World

HERTZ = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "THZ": 1e12}
METRES = {"M": 1.0, "UM": 1e-6, "NM": 1e-9, "PM": 1e-12}
_C_BAND_HZ = (191.5e12, 196.25e12)
_FINE_STEP_HZ = 1e6  # of the N7711A, taken to be an ITLA's


class Locking:
    """A laser is busy for a few polls after a change, until its light follows, or until it locks."""

    def __init__(self, world: World, name: str) -> None:
        self._world, self._name = world, name
        self._polls = 0
        self.is_stuck = False
        self._delay = Delay(world)
        self._coming: Emission | None = None

    def emit(self, emission: Emission) -> None:
        """Pass a change on to the optics. Only darkness comes at once."""

        def follow() -> None:
            self._world.lasers[self._name] = emission

        if emission != self._coming:
            self._coming = emission
            self._delay.start(follow, at_once=not emission.power_w)

    def arrive(self) -> None:
        """Skip the wait, for a change that was made long ago."""
        self._delay.finish()

    def disturb(self) -> None:
        self._polls = 2

    def switch(self, was_on: bool, on: bool) -> bool:
        self.disturb()
        if on != was_on:
            self.is_stuck = on and self._world.faults.strikes("no-lock", self._name)
        return on

    @property
    def is_busy(self) -> bool:
        return self.is_stuck or self._polls > 0 or self._delay.is_pending

    def poll(self) -> bool:
        """Return whether it has settled."""
        busy, self._polls = self.is_busy, max(self._polls - 1, 0)
        return not busy


class KeysightLaser(Twin):
    """What the N77xx lasers share. Of several ports, only `port` feeds the bench."""

    power_range_dbm = (5.5, 15.0)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world, self._name, self.port = world, name, port
        self._locking = Locking(world, name)
        self.setting("SOURce#:POWer:STATe", "on", False, self._switch)
        self.option("SOURce#:POWer:UNIT", "unit", "1", "0")
        self.setting("SOURce#:POWer[:LEVel]", "dbm", 10.0, self._parse_power)
        self.on("SOURce#:POWer[:LEVel]?", self._read_power)
        self.on("SLOT#:OPC?", lambda _: self._locking.poll())
        self.on("*OPC?", lambda _: self._locking.poll())
        self.draws["on"] = lambda _: True
        self.draws["dbm"] = lambda rng: float(rng.uniform(*self.power_range_dbm))

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        self._locking.arrive()

    def _switch(self, request: Request) -> bool:
        return self._locking.switch(self.get("on", request.index), request.flag())

    def _parse_power(self, request: Request) -> float:
        low, high = self.power_range_dbm
        text = request.text()
        if text.endswith("DBM") or (self.get("unit", request.index) == "0" and text[-1] != "W"):
            return request.number(low, high, units={"DBM": 1.0})
        power_w = request.number(watts(low), watts(high), units={"W": 1.0, "MW": 1e-3})
        return float(10 * np.log10(power_w * 1e3))

    def _read_power(self, request: Request) -> float:
        limits = self.power_range_dbm
        dbm = request.number(*limits) if request.parameters else self.get("dbm", request.index)
        return float(dbm) if self.get("unit", request.index) == "0" else watts(dbm)

    def emit(self, frequency_hz: float) -> None:
        power_w = watts(self.get("dbm", self.port)) * self.get("on", self.port)
        self._locking.emit(Emission(power_w, frequency_hz))


class N7711A(KeysightLaser):
    identity = "Keysight Technologies,N7711A,SIMULATED,V1.0"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world, name, port)
        self.switch("SOURce#:FREQuency:AUTO", "auto", True)
        self.switch("SOURce#:MODUlation:INTernal", "dither")
        for pattern, key, default, limits, auto, while_on in (
            ("FREQuency", "frequency", 193.1e12, _C_BAND_HZ, True, True),
            ("FREQuency:REFerence", "reference", 193.1e12, _C_BAND_HZ, False, False),
            ("FREQuency:GRID", "grid", 100e9, (0.0, 3e12), False, False),
            ("FREQuency:CHANnel", "channel", 0.0, (-100.0, 100.0), False, True),
            ("FREQuency:OFFSet", "offset", 0.0, (-6e9, 6e9), False, True),
        ):
            self.quantity(f"SOURce#:{pattern}", key, default, limits)
            self.on(f"SOURce#:{pattern}", self._tuner(key, limits, auto, while_on))
        self.draws["channel"] = lambda rng: float(rng.integers(-5, 6))
        self.draws["grid"] = lambda rng: float(rng.choice([25e9, 50e9, 100e9]))
        self.on("SOURce#:WAVelength", self._set_wavelength)
        self.on("SOURce#:WAVelength?", lambda asked: LIGHT_SPEED / self._frequency(asked.index))

    def _tuner(
        self, key: str, limits: tuple[float, float], auto: bool, while_on: bool
    ) -> Callable[[Request], None]:
        def tune(request: Request) -> None:
            port = request.index
            if self.get("auto", port) != auto or (self.get("on", port) and not while_on):
                raise ScpiError(-221)
            value = request.number(*limits, units=HERTZ)
            if key == "offset":
                value = round(value / _FINE_STEP_HZ) * _FINE_STEP_HZ
            # The instrument keeps 32-bit floats: 17 MHz steps at 193 THz.
            self.put(key, float(np.float32(value)), port)
            self._locking.disturb()

        return tune

    def _set_wavelength(self, request: Request) -> None:
        if not self.get("auto", request.index):
            raise ScpiError(-221)
        limits = (LIGHT_SPEED / _C_BAND_HZ[1], LIGHT_SPEED / _C_BAND_HZ[0])
        self.put("frequency", LIGHT_SPEED / request.number(*limits, units=METRES), request.index)

    def _frequency(self, port: int) -> float:
        if self.get("auto", port):
            return float(self.get("frequency", port))
        grid_hz = self.get("channel", port) * self.get("grid", port)
        return float(self.get("reference", port) + grid_hz + self.get("offset", port))

    def changed(self) -> None:
        self.emit(self._frequency(self.port))


class N7714A(N7711A):
    identity = "Keysight Technologies,N7714A,SIMULATED,V1.0"
    indices = (1, 2, 3, 4)


class N777xC(KeysightLaser):
    """It starts locked by its password, and then takes no command for its output."""

    identity = "Keysight Technologies,N7778C,SIMULATED,V2.022"
    indices = (0,)
    power_range_dbm = (-10.0, 13.0)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world, name, 0)
        limits = (1490e-9, 1640e-9)
        self.quantity("SOURce#:WAVelength", "wavelength", 1550e-9, limits)
        self.on("SOURce#:WAVelength", lambda asked: self._tune(asked.number(*limits, units=METRES)))
        self.setting("LOCK", "locked", True, self._lock)
        self.switch("SOURce#:WAVelength:SWEep[:STATe]", "sweeping")

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        self.put("locked", not self.get("on") and bool(rng.integers(2)))

    def _tune(self, wavelength_m: float) -> None:
        if self.get("sweeping"):
            raise ScpiError(-221)
        self._locking.disturb()
        self.put("wavelength", round(wavelength_m, 13))

    def _lock(self, request: Request) -> bool:
        if request.text(1) != "1234":
            raise ScpiError(-224)
        if locked := request.flag():
            self.put("on", False)
        return locked

    def _switch(self, request: Request) -> bool:
        if self.get("locked"):
            raise ScpiError(-221)
        return super()._switch(request)

    def changed(self) -> None:
        self.emit(LIGHT_SPEED / self.get("wavelength"))

"""Simulated oscilloscopes."""

import abc
import functools
from collections.abc import Callable

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, Twin, block
from instruments.simulated.world import Drive, World

MAX_SAMPLES = 100_000_000


class ScopeTwin(Twin, abc.ABC):
    """Arming, triggering and holding a record. The marker reaches every trigger input."""

    indices = (1, 2, 3, 4)
    has_header_mode = True

    def __init__(self, world: World) -> None:
        super().__init__()
        self._world = world
        self._render: Callable[[], list[np.ndarray]] | None = None
        self.record = Timebase(1.0, 0, 1.0)
        self.armed = self.done = False
        world.on_trigger = self._triggered

    @abc.abstractmethod
    def timebase(self, channel: int) -> Timebase: ...

    def _triggered(self, drive: Drive) -> None:
        with self.lock:
            if self.armed and not self._world.faults.strikes("missing-trigger", "scope"):
                self.acquire(drive)

    def acquire(self, drive: Drive | None = None) -> None:
        self.record = self.timebase(self._world.hardware.scope_channels[0])
        self._render = functools.cache(self._world.expose(self.record, drive))
        self.armed, self.done = False, True

    def arm(self, free_running: bool) -> None:
        self.armed, self.done = True, False
        if free_running or self._world.loop:
            self.acquire()

    def stop(self) -> None:
        self.armed = False

    def codes(self, channel: int) -> np.ndarray:
        """Return the held record; a scope that was never stopped runs free."""
        if self._render is None:
            self.acquire()
        assert self._render is not None
        wired = dict(zip(self._world.hardware.scope_channels, self._render(), strict=False))
        return wired.get(channel, np.zeros(self.record.samples, np.int16))

    def take_done(self) -> bool:
        done, self.done = self.done, False
        return done


def nearest_rate(request: Request, rates_hz: tuple[float, ...]) -> float:
    """Scopes round a sample rate to one that they have, without complaint."""
    wanted = request.number(1e6, 1e12)
    return min(rates_hz, key=lambda rate: abs(np.log(rate / wanted)))


class Infiniium(ScopeTwin):
    identity = "KEYSIGHT TECHNOLOGIES,DSOS204A,SIMULATED,06.30.00701"
    preamble_query = r"WAV(EFORM)?:PRE(AMBLE)?\?"
    _RATES_HZ = (250e6, 500e6, 1e9, 1.25e9, 2e9, 2.5e9, 4e9, 5e9, 10e9, 20e9)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._was_armed = False
        channels = [f"CHANnel{channel}" for channel in self.indices]
        self.switch("SYSTem:HEADer", "header")
        self.option("ACQuire:MODE", "mode", "RTIMe")
        self.switch("ACQuire:AVERage", "average")
        self.switch("ACQuire:INTerpolate", "interpolate", True)
        self.setting("ACQuire:SRATe", "rate", 2.5e9, lambda r: nearest_rate(r, self._RATES_HZ))
        self.quantity("ACQuire:POINts", "points", 10_000, (16, MAX_SAMPLES))
        self.switch("CHANnel#:DISPlay", "shown", True)
        self.option("CHANnel#:INPut", "input", "DC", "DC50", "AC")
        self.quantity("CHANnel#:RANGe", "range", 0.8, (0.008, 8.0))
        self.quantity("CHANnel#:OFFSet", "offset", 0.0, (0.0, 0.0))
        self.option("TIMebase:REFerence", "reference", "CENTer", "LEFT", "RIGHt")
        self.quantity("TIMebase:POSition", "position", 0.0, (0.0, 0.0))
        self.option("TRIGger:SWEep", "sweep", "AUTO", "TRIGgered")
        self.option("TRIGger:EDGE:SOURce", "trigger", *channels, "AUX")
        self.option("TRIGger:EDGE:SLOPe", "slope", "POSitive", "NEGative")
        self.on(
            "TRIGger:LEVel", lambda r: (r.choice(*channels, "AUX"), r.number(-5, 5, position=1))
        )
        self.on("STOP", lambda _: self.stop())
        self.on("SINGle", self._single)
        self.on("DIGitize", lambda _: self.acquire())
        self.on("AER?", self._take_armed)
        self.on("ADER?", lambda _: f"{self.take_done():+d}")
        self.option("WAVeform:SOURce", "source", *channels)
        self.option("WAVeform:FORMat", "format", "ASCii", "BYTE", "WORD")
        self.option("WAVeform:BYTeorder", "order", "MSBFirst", "LSBFirst")
        self.switch("WAVeform:STReaming", "streaming")
        self.on("WAVeform:PREamble?", self._preamble)
        self.on("WAVeform:POINts?", lambda _: self._source().size)
        self.on("WAVeform:DATA?", self._data)

    def timebase(self, channel: int) -> Timebase:
        return Timebase(self.get("rate"), int(self.get("points")), self.get("range", channel))

    def _single(self, _: Request) -> None:
        self._was_armed = True
        self.arm(free_running=self.get("sweep") == "AUTO")

    def _take_armed(self, _: Request) -> bool:
        armed, self._was_armed = self._was_armed, False
        return armed

    def _source(self) -> np.ndarray:
        channel = int(self.get("source")[-1])
        if not self.get("shown", channel):
            raise ScpiError(-221)
        return self.codes(channel)

    def _preamble(self, _: Request) -> str:
        points, record = self._source().size, self.record
        form = ("ASC", "BYTE", "WORD").index(self.get("format"))
        step_v = record.range_v / (256 if form == 1 else 65536)
        return (
            f"{form},1,{points},1,{1 / record.rate_hz:.13E},0.0E+00,0,{step_v:.13E},0.0E+00,0,2,"
            f"{points / record.rate_hz:E},0.0E+00,{record.range_v:E},0.0E+00,"
            '"1 JAN 2020","00:00:00:00","DSOS204A:SIMULATED",0,100,2,1,2.1E+09,0.0E+00'
        )

    def _data(self, _: Request) -> str | bytes:
        codes = self._source()
        if self.get("format") == "ASC":
            return ",".join(f"{volts:.5E}" for volts in codes * (self.record.range_v / 65536))
        if self.get("format") == "BYTE":
            data = (codes >> 8).astype(np.int8).tobytes()
        else:
            data = codes.astype(
                "<i2" if self.get("order") == "LSBF" else ">i2", copy=False
            ).tobytes()
        return b"#0" + data if self.get("streaming") else block(data)

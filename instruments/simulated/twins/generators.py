"""What the simulated waveform generators share, and the Keysight M8190A."""

import abc
import re
import time
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from instruments.simulated.scpi import Reply, Request, ScpiError, Twin
from instruments.simulated.world import Drive, World

_TRIGGER_LEVEL_V = 0.25  # that of a scope on the default bench
_MOST_REPEATS = 4  # enough to be seen


def silence() -> Drive:
    return Drive(np.zeros((2, 32), np.float32), 1e9, looped=True)


def noise(rng: np.random.Generator, length: int) -> np.ndarray:
    """Return an earlier user's waveform, uniform within +-1, shape (length,)."""
    return rng.uniform(-1, 1, length).astype(np.float32)


def repeated(volts: np.ndarray, count: float) -> np.ndarray:
    return volts if count < 2 else np.tile(volts, min(int(count), _MOST_REPEATS))


def delayed(volts: np.ndarray, samples: float) -> np.ndarray:
    """Return v(n - samples) of a periodic v, shape (length,), linear between its samples."""
    if not samples:
        return volts
    places = np.arange(volts.size)
    return np.asarray(np.interp(places - samples, places, volts, period=volts.size))


class Generator(Twin, abc.ABC):
    """After a slow command, it answers nothing for `simulation.settling_s`."""

    indices: ClassVar[Sequence[int]] = (1, 2)
    slow_commands: re.Pattern[str]
    has_reference = True  # 10 MHz reach its reference input; a sample clock never does
    has_trigger_pulses = False  # a cable still brings pulses to its trigger input

    def __init__(self, world: World) -> None:
        super().__init__()
        self._world = world
        self._busy_until_s = 0.0

    def execute(self, header: str, parameters: Sequence[str], data: bytes = b"") -> Reply:
        if header.endswith("?"):
            if (left_s := self._busy_until_s - time.monotonic()) > 0:
                time.sleep(left_s)
        elif self.slow_commands.match(header.upper().lstrip(":")):
            self._busy_until_s = time.monotonic() + self._world.truth.settling_s
        return super().execute(header, parameters, data)

    def leave_used(self, rng: np.random.Generator) -> None:
        super().leave_used(rng)
        self.has_trigger_pulses = bool(rng.integers(2))
        self.leave_playing(rng)

    @abc.abstractmethod
    def leave_playing(self, rng: np.random.Generator) -> None:
        """Store an earlier user's waveforms, and perhaps start them."""

    def pulse(self, low_v: float, high_v: float, drive: Drive) -> None:
        if low_v < _TRIGGER_LEVEL_V < high_v:
            self._world.on_trigger(drive)


class M819x(Generator):
    """The clock and the sequencer. Channel 1's modes hold for every channel that starts with it."""

    slow_commands = re.compile(r"FREQ|ROSC|\*RST")

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._segments: dict[tuple[int, int], np.ndarray] = {}
        self._running = self._triggered = False
        self.option("ROSCillator:SOURce", "reference", "AXI", "INTernal", "EXTernal")
        self.quantity("ROSCillator:FREQuency", "reference_hz", 1e8, (1e6, 2e8))
        self.on("ROSCillator:SOURce:CHECk?", self._has_source)
        self.option("FUNCtion#:MODE", "mode", "ARBitrary", "STSequence", "STSCenario")
        self.switch("INITiate:CONTinuous#", "continuous", True)
        self.option("INITiate:CONTinuous#:ENABle", "arming", "SELF", "ARMed")
        self.switch("INITiate:GATE#", "gated")
        self.option("ARM:TRIGger:SOURce", "trigger", "EXTernal", "INTernal")
        self.switch("TRIGger:BEGin#:HWDisable", "deaf")
        self.quantity("TRACe#:SELect", "segment", 1, (1, 2**19))
        self.quantity("TRACe#:COUNt", "count", 1, (1, 2**32 - 1))
        self.option("TRACe#:ADVance", "advance", "AUTO", "CONDitional", "REPeat", "SINGle")
        self.switch("TRACe#:MARKer", "marked", True)
        self.draws["segment"] = self.draws["count"] = lambda rng: int(rng.integers(1, 4))
        self.on("TRACe#:CATalog?", self._catalog)
        self.on("INITiate:IMMediate#", lambda _: self._run(True))
        self.on("ABORt#", lambda _: self._run(False))
        self.on("TRIGger:BEGin#", self._begin)

    @abc.abstractmethod
    def _outputs(self) -> tuple[np.ndarray, float]:
        """Return one pass of the selected segment in volts, shape (2, samples), and its rate."""

    @abc.abstractmethod
    def _marker_v(self) -> tuple[float, float]:
        """Return the marker before the segment, and at its first sample."""

    def reset(self) -> None:
        self._running = False
        self._segments.clear()
        super().reset()

    def _has_source(self, request: Request) -> bool:
        return request.choice("AXI", "INTernal", "EXTernal") != "EXT" or self.has_reference

    def _has_clock(self) -> bool:
        locks = self.has_reference and self.get("reference_hz") == 1e7
        return bool(self.get("reference") != "EXT" or locks)

    def _catalog(self, request: Request) -> str:
        own = {n: len(words) for (c, n), words in self._segments.items() if c == request.index}
        return ",".join(f"{number},{size}" for number, size in own.items()) or "0,0"

    def _words(self, channel: int) -> np.ndarray | None:
        return self._segments.get((channel, int(self.get("segment", channel))))

    def _loops(self) -> bool:
        if self.get("continuous"):
            return bool(self.get("arming") == "SELF")
        pulses = self.has_trigger_pulses or self.get("trigger") == "INT"
        endless = self.get("advance") == "COND" or self.get("mode") != "ARB"
        return bool((pulses and not self.get("deaf")) or (self._triggered and endless))

    def _drive(self) -> Drive | None:
        if not self._running or self._words(1) is None or not self._has_clock():
            return None
        volts, rate_hz = self._outputs()
        if self._loops():
            return Drive(volts, rate_hz, looped=True)
        return Drive(repeated(volts, self.get("count")), rate_hz, looped=False)

    def _run(self, running: bool) -> None:
        if running and self._words(1) is None:
            raise ScpiError(-221)
        self._running, self._triggered = running, False
        self.changed()
        self._mark(self._world.loop)

    def _begin(self, _: Request) -> None:
        if not self.get("continuous") and not self.get("gated"):
            self._triggered = True
            self.changed()
            self._mark(self._drive())

    def _mark(self, drive: Drive | None) -> None:
        if drive is not None and self.get("marked"):
            self.pulse(*self._marker_v(), drive)

    def changed(self) -> None:
        self._world.loop = self._drive() if self._loops() else None


class M8190A(M819x):
    identity = "Agilent Technologies,M8190A,SIMULATED,5.0.14.0-2"

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self.switch("INSTrument:COUPle:STATe", "coupled")
        self.option("TRACe#:DWIDth", "width", "WSPeed", "WPRecision")
        self.on("TRACe#:DWIDth", self._set_width)
        self.quantity("FREQuency:RASTer", "rate", 8e9, (125e6, 12e9))
        self.on("FREQuency:RASTer", self._set_rate)
        self.option("FREQuency:RASTer:SOURce#", "clock", "INTernal", "EXTernal")
        self.option("OUTPut#:ROUTe", "route", "DAC", "DC", "AC")
        self.quantity("DAC#:VOLTage:AMPLitude", "amplitude", 0.5, (0.1, 0.7))
        self.quantity("DAC#:VOLTage:OFFSet", "offset", 0.0, (-0.02, 0.02))
        self.option("DAC#:FORMat", "format", "NRZ", "RZ")
        self.quantity("ARM:DELay#", "fine_delay", 0.0, (0.0, 1.5e-10))
        self.quantity("ARM:CDELay#", "coarse_delay", 0.0, (0.0, 1e-8))
        self.quantity("MARKer#:SAMPle:VOLTage:AMPLitude", "marker_v", 0.5, (0.0, 2.25))
        self.quantity("MARKer#:SAMPle:VOLTage:OFFSet", "marker_offset", 0.0, (-0.5, 1.75))
        self.option("FORMat:BORDer", "order", "SWAPped", "NORMal")
        self.switch("OUTPut#[:NORMal]", "on")
        self.switch("OUTPut#:COMPlement", "complement")
        self.on("TRACe#:DELete:ALL", self._delete)
        self.on("TRACe#:DEFine", self._define)
        self.on("TRACe#:DATA", self._store)

    def leave_playing(self, rng: np.random.Generator) -> None:
        for channel in self.indices:
            if self.get("rate") > 8e9:
                self.put("width", "WSP", channel)
            for number in (1, 2, 3):
                self._segments[channel, number] = (noise(rng, 384) * 32767).astype(np.int16)
        self._run(bool(rng.integers(2)))

    def _precise(self, channel: int) -> bool:
        return bool(self.get("width", channel) == "WPR")

    def _has_clock(self) -> bool:
        return super()._has_clock() and all(self.get("clock", c) == "INT" for c in self.indices)

    def _set_rate(self, request: Request) -> None:
        self.put("rate", request.number(125e6, 8e9 if self._precise(1) else 12e9))

    def _set_width(self, request: Request) -> None:
        width = request.choice("WSPeed", "WPRecision")
        if width == "WPR" and self.get("rate") > 8e9:
            raise ScpiError(-221)
        self.put("width", width, request.index)

    def _delete(self, request: Request) -> None:
        self._segments = {k: v for k, v in self._segments.items() if k[0] != request.index}
        self.changed()

    def _define(self, request: Request) -> None:
        multiple, least = (48, 240) if self._precise(request.index) else (64, 320)
        key = request.index, int(request.number(1, 2**19))
        length = int(request.number(least, 2**27, position=1))
        if length % multiple:
            raise ScpiError(-224)
        if key in self._segments:
            raise ScpiError(-221)
        self._segments[key] = np.zeros(length, np.int16)

    def _store(self, request: Request) -> None:
        segment = self._segments.get((request.index, int(request.number(1, 2**19))))
        if segment is None:
            raise ScpiError(-221)
        count, multiple = len(request.block) // 2, 48 if self._precise(request.index) else 64
        offset = int(request.number(0, segment.size - count, position=1))
        if not count or offset % multiple or len(request.block) % (2 * multiple):
            raise ScpiError(-224)
        order = "<i2" if self.get("order") == "SWAP" else ">i2"
        segment[offset : offset + count] = np.frombuffer(request.block, order)
        self.changed()

    def _outputs(self) -> tuple[np.ndarray, float]:
        length = self._segments[1, int(self.get("segment"))].size
        volts = np.zeros((2, length), np.float32)
        for channel in (1, 2) if self.get("coupled") else (1,):
            words, own = self._words(channel), volts[channel - 1]
            if words is None or not self.get("on", channel):
                continue
            shift = 2 if self._precise(channel) else 4
            per_code = self.get("amplitude", channel) / 2 / (2 ** (15 - shift) - 1)
            if (self.get("route", channel), self.get("format", channel)) != ("DAC", "NRZ"):
                per_code /= 2  # it stands for any response but the plain one
            words = words if words.size == length else np.resize(words, length)
            np.right_shift(words, shift, out=own)
            own *= np.float32(per_code)
            if offset_v := self.get("offset", channel):
                own += np.float32(offset_v)
            if delay_s := self.get("fine_delay", channel) + self.get("coarse_delay", channel):
                own[:] = delayed(own, delay_s * self.get("rate"))
        return volts, self.get("rate")

    def _marker_v(self) -> tuple[float, float]:
        words, low_v = self._words(1), self.get("marker_offset") - self.get("marker_v") / 2
        return low_v, low_v + self.get("marker_v") * (words is not None and int(words[0]) & 1)

"""A simulated Keysight 33622A."""

import re

import numpy as np

from instruments.simulated.scpi import Request, ScpiError
from instruments.simulated.twins.generators import Generator, noise, repeated, silence
from instruments.simulated.world import Drive, World

_SHORTEST, _MEMORY = 32, 4_000_000
_FULL_SCALE = 32767
_DEFAULT_RATE_HZ = 40e3
_UNFILTERED_HZ = 250e6
_MODULATIONS = ("AM", "FM", "PM", "SUM", "SWEep")
_KEPT_BY_RESET = ("load", "reference", "auto_reference")


class Keysight33600A(Generator):
    """Outside burst mode it always runs, and its channels are out of step until synchronised."""

    identity = "Agilent Technologies,33622A,SIMULATED,A.02.03-3.15-03-64-02"
    slow_commands = re.compile(r"ROSC|.*:SRAT|\*RST")

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._memory: dict[int, dict[str, np.ndarray]] = {1: {}, 2: {}}
        self._aligned = False
        self.option("FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.option("ROSCillator:SOURce", "reference", "INTernal", "EXTernal")
        self.switch("ROSCillator:SOURce:AUTO", "auto_reference", True)
        self.on("ROSCillator:SOURce:CURRent?", self._reference_in_use)
        self.switch("OUTPut#", "on")
        self.option("OUTPut#:LOAD", "load", "50", "INFinity")
        self.option("OUTPut#:POLarity", "polarity", "NORMal", "INVerted")
        self.switch("OUTPut:SYNC", "sync", True)
        self.on("OUTPut:SYNC", self._switch_sync)
        self.option("OUTPut:SYNC:SOURce", "sync_source", "CH1", "CH2")
        self.option("OUTPut#:SYNC:MODE", "sync_mode", "NORMal", "MARKer")
        self.option("OUTPut#:SYNC:POLarity", "sync_polarity", "NORMal", "INVerted")
        self.option("TRIGger#:SOURce", "trigger", "IMMediate", "EXTernal", "BUS", "TIMer")
        self.on("*TRG", self._trigger)
        source = "[SOURce#:]"
        self.option(f"{source}FUNCtion", "function", "SINusoid", "ARBitrary")
        self.setting(f"{source}FUNCtion:ARBitrary", "name", "", self._select)
        self.option(f"{source}FUNCtion:ARBitrary:FILTer", "filter", "STEP", "NORMal", "OFF")
        self.setting(f"{source}FUNCtion:ARBitrary:SRATe", "rate", _DEFAULT_RATE_HZ, self._rate)
        self.on(f"{source}FUNCtion:ARBitrary:SYNChronize", self._align)
        self.quantity(f"{source}VOLTage", "amplitude", 0.1, (0.001, 10.0))
        self.quantity(f"{source}VOLTage:OFFSet", "offset", 0.0, (-5.0, 5.0))
        self.option(f"{source}VOLTage:UNIT", "unit", "VPP", "VRMS")
        self.switch(f"{source}BURSt:STATe", "burst")
        self.option(f"{source}BURSt:MODE", "burst_mode", "TRIGgered", "GATed")
        self.quantity(f"{source}BURSt:NCYCles", "cycles", 1.0, (1.0, 1e8))
        self.quantity(f"{source}BURSt:PHASe", "burst_phase", 0.0, (-360.0, 360.0))
        self.on(f"{source}DATA:VOLatile:CLEar", self._clear)
        self.on(f"{source}DATA:ARBitrary:DAC", self._store)
        self.option(f"{source}TRACk", "tracking", "OFF", "ON", "INVerted")
        for modulation in _MODULATIONS:
            self.switch(f"{source}{modulation}:STATe", modulation)
            self.draws[modulation] = lambda rng: bool(rng.random() < 0.2)
        self.draws["cycles"] = lambda rng: int(rng.integers(1, 5))
        self.draws["rate"] = lambda rng: float(rng.uniform(1e6, _UNFILTERED_HZ))

    def reset(self) -> None:
        self._values = {k: v for k, v in self._values.items() if k[0] in _KEPT_BY_RESET}
        self.changed()

    def leave_playing(self, rng: np.random.Generator) -> None:
        for channel, name in zip(self.indices, ("LABAPP_I", "OTHER"), strict=True):
            self._memory[channel][name] = (noise(rng, 2 * _SHORTEST) * _FULL_SCALE).astype("<i2")
            self.put("name", name, channel)

    def _reference_in_use(self, _: Request) -> str:
        wanted = self.get("auto_reference") or self.get("reference") == "EXT"
        return "EXT" if wanted and self.has_reference else "INT"

    def _rate(self, request: Request) -> float:
        unfiltered = self.get("filter", request.index) == "OFF"
        return request.number(1e-6, _UNFILTERED_HZ if unfiltered else 1e9)

    def _clear(self, request: Request) -> None:
        """The built-in waveform returns, with its own rate."""
        self._memory[request.index].clear()
        self.put("name", "", request.index)
        self.put("rate", _DEFAULT_RATE_HZ, request.index)

    def _store(self, request: Request) -> None:
        name, memory = request.text(), self._memory[request.index]
        if not re.fullmatch(r"[A-Z]\w{0,11}", name) or len(request.block) % 2:
            raise ScpiError(-224)
        if name in memory:
            raise ScpiError(-221)
        words = np.frombuffer(request.block, "<i2" if self.get("order") == "SWAP" else ">i2")
        free = _MEMORY - sum(stored.size for stored in memory.values())
        if not _SHORTEST <= words.size <= free or words.min() < -_FULL_SCALE:
            raise ScpiError(-222)
        memory[name] = words

    def _select(self, request: Request) -> str:
        if request.text() not in self._memory[request.index]:
            raise ScpiError(-224)
        self._aligned = False
        return request.text()

    def _align(self, _: Request) -> None:
        self._aligned = True
        self.changed()

    def _words(self, channel: int) -> np.ndarray:
        name = self.get("name", channel)
        if self.get("function", channel) == "ARB" and name:
            return self._memory[channel][name]
        return np.asarray(_FULL_SCALE * np.sin(2 * np.pi / _SHORTEST * np.arange(_SHORTEST)))

    def _volts(self, channel: int, looped: bool) -> np.ndarray:
        other = 3 - channel
        tracking = self.get("tracking", other)
        source = channel if tracking == "OFF" else other
        # The DAC has 14 bits. Set for an open load, it gives half as much into 50 ohm.
        volts = np.rint(self._words(source) / np.float32(4))
        volts *= 2 * self.get("amplitude", source) / _FULL_SCALE
        if self.get("unit", source) == "VRMS":
            volts *= 8**0.5
        if (self.get("polarity", channel) == "INV") != (tracking == "INV"):
            volts *= -1
        if any(self.get(modulation, source) for modulation in _MODULATIONS):
            volts *= np.linspace(0, 1, volts.size)  # it stands for any of them
        if not looped:
            volts = np.roll(volts, -round(self.get("burst_phase", source) / 360 * volts.size))
        share = 1.0 if self.get("load", channel) == "50" else 0.5
        return np.asarray((volts + self.get("offset", source)) * share)

    def _drive(self, channels: list[int], looped: bool) -> Drive | None:
        live = {c: self._volts(c, looped) for c in channels if self.get("on", c)}
        if not live:
            return None
        volts = np.zeros((2, max(each.size for each in live.values())), np.float32)
        for channel, each in live.items():
            volts[channel - 1] = np.resize(each, volts.shape[1])
        if looped and not self._aligned:
            volts[1] = np.roll(volts[1], volts.shape[1] // 3)
        if not looped:
            volts = repeated(volts, max(self.get("cycles", channel) for channel in live))
        return Drive(volts, self.get("rate", min(live)), looped)

    def _pulse_sync(self, channels: list[int], drive: Drive | None) -> None:
        """Sync does not depend on the outputs: with them off, the scope records silence."""
        source = int(self.get("sync_source")[-1])
        rises_first = self.get("sync_mode", source) == self.get("sync_polarity", source) == "NORM"
        if self.get("sync") and source in channels and rises_first:
            self._world.on_trigger(drive or silence())

    def _looping(self) -> list[int]:
        """Bursts follow one another too, if their trigger keeps coming."""
        endless = ("IMM", "TIM", "EXT") if self.has_trigger_pulses else ("IMM", "TIM")
        return [
            c for c in self.indices if not self.get("burst", c) or self.get("trigger", c) in endless
        ]

    def _switch_sync(self, request: Request) -> None:
        self.put("sync", request.flag())
        self._pulse_sync(self._looping(), self._world.loop)

    def _trigger(self, _: Request) -> None:
        keys = "burst", "burst_mode", "trigger"
        started = [
            c for c in self.indices if [self.get(k, c) for k in keys] == [True, "TRIG", "BUS"]
        ]
        if not started:
            raise ScpiError(-221)
        self._pulse_sync(started, self._drive(started, looped=False))

    def changed(self) -> None:
        self._world.loop = self._drive(self._looping(), looped=True)

"""A simulated Keysight 33622A."""

import re

import numpy as np

from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.world import Drive, World

_SHORTEST, _MEMORY = 32, 4_000_000
_FULL_SCALE = 32767
_DEFAULT_RATE_HZ = 40e3
_UNFILTERED_HZ = 250e6


class Keysight33600A(Twin):
    """Outside burst mode it always runs, and its channels are out of step until synchronised."""

    identity = "Agilent Technologies,33622A,SIMULATED,A.02.03-3.15-03-64-02"
    indices = (1, 2)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world = world
        self._memory: dict[int, dict[str, np.ndarray]] = {1: {}, 2: {}}
        self._aligned = False
        self.option("FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.option("ROSCillator:SOURce", "reference", "INTernal", "EXTernal")
        self.switch("ROSCillator:SOURce:AUTO", "auto_reference", True)
        self.switch("OUTPut#", "on")
        self.option("OUTPut#:LOAD", "load", "50", "INFinity")
        self.option("OUTPut#:POLarity", "polarity", "NORMal")
        self.switch("OUTPut:SYNC", "sync", True)
        self.on("OUTPut:SYNC", self._switch_sync)
        self.option("OUTPut:SYNC:SOURce", "sync_source", "CH1", "CH2")
        self.option("OUTPut#:SYNC:MODE", "sync_mode", "NORMal")
        self.option("OUTPut#:SYNC:POLarity", "sync_polarity", "NORMal")
        self.option("TRIGger#:SOURce", "trigger", "IMMediate", "EXTernal", "BUS")
        self.on("*TRG", self._trigger)
        source = "[SOURce#:]"
        self.option(f"{source}FUNCtion", "function", "SINusoid", "ARBitrary")
        self.setting(f"{source}FUNCtion:ARBitrary", "name", "", self._select)
        self.option(f"{source}FUNCtion:ARBitrary:FILTer", "filter", "STEP", "NORMal", "OFF")
        self.setting(f"{source}FUNCtion:ARBitrary:SRATe", "rate", _DEFAULT_RATE_HZ, self._rate)
        self.on(f"{source}FUNCtion:ARBitrary:SYNChronize", self._align)
        self.quantity(f"{source}VOLTage", "amplitude", 0.1, (0.001, 10.0))
        self.quantity(f"{source}VOLTage:OFFSet", "offset", 0.0, (-5.0, 5.0))
        self.option(f"{source}VOLTage:UNIT", "unit", "VPP")
        self.switch(f"{source}BURSt:STATe", "burst")
        self.option(f"{source}BURSt:MODE", "burst_mode", "TRIGgered", "GATed")
        self.quantity(f"{source}BURSt:NCYCles", "cycles", 1.0, (1.0, 1e8))
        self.quantity(f"{source}BURSt:PHASe", "burst_phase", 0.0, (-360.0, 360.0))
        self.on(f"{source}DATA:VOLatile:CLEar", self._clear)
        self.on(f"{source}DATA:ARBitrary:DAC", self._store)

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

    def _drive(self, channels: list[int], looped: bool) -> Drive | None:
        live = {
            channel: self._memory[channel][self.get("name", channel)]
            for channel in channels
            if self.get("on", channel)
            and self.get("function", channel) == "ARB"
            and self.get("name", channel)
        }
        if not live:
            return None
        volts = np.zeros((2, max(words.size for words in live.values())), np.float32)
        for channel, words in live.items():
            # The DAC has 14 bits. Set for an open load, it gives half as much into 50 ohm.
            codes = np.rint(np.resize(words, volts.shape[1]) / np.float32(4))
            per_code = 2 * self.get("amplitude", channel) / _FULL_SCALE
            share = 1.0 if self.get("load", channel) == "50" else 0.5
            volts[channel - 1] = (codes * per_code + self.get("offset", channel)) * share
        if looped and not self._aligned:
            volts[1] = np.roll(volts[1], volts.shape[1] // 3)
        return Drive(volts, self.get("rate", min(live)), looped)

    def _pulse_sync(self, channels: list[int], drive: Drive | None) -> None:
        """Sync does not depend on the outputs: with them off, the scope records silence."""
        if self.get("sync") and int(self.get("sync_source")[-1]) in channels:
            silence = Drive(np.zeros((2, _SHORTEST), np.float32), 1e9, looped=True)
            self._world.on_trigger(drive or silence)

    def _looping(self) -> list[int]:
        return [channel for channel in self.indices if not self.get("burst", channel)]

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

"""Simulated waveform generators."""

import numpy as np

from instruments.simulated.scpi import Request, ScpiError, Twin
from instruments.simulated.world import Drive, World


class M8190A(Twin):
    identity = "Agilent Technologies,M8190A,SIMULATED,5.0.14.0-2"
    indices = (1, 2)

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__()
        self._world = world
        self._segments: dict[tuple[int, int], np.ndarray] = {}
        self._running = False
        self.switch("INSTrument:COUPle:STATe", "coupled")
        self.option("TRACe#:DWIDth", "width", "WSPeed", "WPRecision")
        self.quantity("FREQuency:RASTer", "rate", 8e9, (125e6, 12e9))
        self.on("FREQuency:RASTer", self._set_rate)
        self.option("ROSCillator:SOURce", "reference", "AXI", "INTernal", "EXTernal")
        self.quantity("ROSCillator:FREQuency", "reference_hz", 1e8, (1e6, 2e8))
        self.option("FUNCtion#:MODE", "mode", "ARBitrary")
        self.option("OUTPut#:ROUTe", "route", "DAC", "DC", "AC")
        self.quantity("DAC#:VOLTage:AMPLitude", "amplitude", 0.5, (0.1, 0.7))
        self.switch("OUTPut#[:NORMal]", "on")
        self.switch("INITiate:CONTinuous", "continuous", True)
        self.switch("INITiate:GATE", "gated")
        self.quantity("TRACe#:SELect", "segment", 1, (1, 2**19))
        self.on("TRACe#:DELete:ALL", self._delete)
        self.on("TRACe#:DEFine", self._define)
        self.on("TRACe#:DATA", self._store)
        self.on("TRACe#:CATalog?", self._catalog)
        self.on("INITiate:IMMediate#", lambda _: self._run(True))
        self.on("ABORt#", lambda _: self._run(False))
        self.on("TRIGger:BEGin#", self._begin)

    def _precise(self, channel: int) -> bool:
        return bool(self.get("width", channel) == "WPR")

    def _set_rate(self, request: Request) -> None:
        self.put("rate", request.number(125e6, 8e9 if self._precise(1) else 12e9))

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
        segment[offset : offset + count] = np.frombuffer(request.block, "<i2")
        self.changed()

    def _catalog(self, request: Request) -> str:
        own = {n: words.size for (c, n), words in self._segments.items() if c == request.index}
        return ",".join(f"{number},{size}" for number, size in own.items()) or "0,0"

    def _words(self, channel: int) -> np.ndarray | None:
        return self._segments.get((channel, int(self.get("segment", channel))))

    def _drive(self) -> Drive | None:
        first = self._words(1)
        if first is None or not self._running:
            return None
        volts = np.zeros((2, first.size), np.float32)
        for channel in (1, 2) if self.get("coupled") else (1,):
            words = self._words(channel)
            if words is not None and self.get("on", channel):
                shift = 2 if self._precise(channel) else 4
                per_code = self.get("amplitude", channel) / 2 / (2 ** (15 - shift) - 1)
                words = words if words.size == first.size else np.resize(words, first.size)
                np.right_shift(words, shift, out=volts[channel - 1])
                volts[channel - 1] *= np.float32(per_code)
        return Drive(volts, self.get("rate"), self.get("continuous"))

    def _run(self, running: bool) -> None:
        if running and self._words(1) is None:
            raise ScpiError(-221)
        self._running = running
        self.changed()
        self._mark(self._world.loop)

    def _begin(self, _: Request) -> None:
        if not self.get("continuous"):
            self._mark(self._drive())

    def _mark(self, drive: Drive | None) -> None:
        words = self._words(1)
        if drive is not None and words is not None and words[0] & 1:
            self._world.on_trigger(drive)

    def changed(self) -> None:
        self._world.loop = self._drive() if self.get("continuous") else None

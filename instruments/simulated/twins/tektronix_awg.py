"""Simulated Tektronix AWG70000 and AWG5200 generators."""

import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from instruments.simulated.scpi import Request, ScpiError
from instruments.simulated.twins.generators import Generator, delayed, noise, silence
from instruments.simulated.world import Drive, World

_SHORTEST = 2400
# The real memory holds 2e9 samples; this is what the simulator can afford.
_LONGEST = 2**27
_PULSE_V = 3.3  # of the pulses at a trigger input


@dataclass(frozen=True)
class _Waveform:
    values: np.ndarray
    markers: np.ndarray


def _name(request: Request) -> str:
    text = request.text()
    if len(text) < 3 or text[0] != '"' or text[-1] != '"':
        raise ScpiError(-104)
    return text


class _TektronixAwg(Generator):
    slow_commands = re.compile(r"CLOC|\*RST")
    fastest_hz: ClassVar[float]
    amplitudes_v: ClassVar[tuple[float, float]]
    resolutions: ClassVar[tuple[int, int]]  # with every marker, and with none
    first_marker: ClassVar[int]

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._waveforms: dict[str, _Waveform] = {}
        self._running = False
        self._endless: list[int] = []  # channels that a trigger has started for good
        self.option("INSTrument:MODE", "instrument", "AWG", "FGEN")
        self.option("CLOCk:SOURce", "clock", "INTernal", "EFIXed", "EVARiable", "EXTernal")
        self.quantity("CLOCk:SRATe", "rate", self.fastest_hz, (1.5e3, self.fastest_hz))
        self.quantity("SOURce#:DAC:RESolution", "bits", self.resolutions[1], self.resolutions)
        self.quantity("SOURce#:VOLTage[:AMPLitude]", "amplitude", 0.5, self.amplitudes_v)
        self.option("SOURce#:RMODe", "mode", "CONTinuous", "TRIGgered", "TCONtinuous")
        self.switch("SOURce:RCCouple", "run_coupled")
        self.option("SOURce#:TINPut", "trigger", "ATRigger", "BTRigger", "ITRigger")
        self.quantity("TRIGger:LEVel", "trigger_level", 1.4, (-5.0, 5.0))
        self.quantity("SOURce#:SKEW", "skew", 0.0, (-1e-10, 1e-10))
        marker = "SOURce#:MARKer1:VOLTage[:LEVel][:IMMediate]"
        self.quantity(f"{marker}:HIGH", "marker_high", 1.0, (-0.5, 1.4))
        self.quantity(f"{marker}:LOW", "marker_low", 0.0, (-0.5, 1.4))
        self.setting("SOURce#:CASSet:WAVeform", "asset", "", self._known_name)
        self.switch("OUTPut#[:STATe]", "on")
        self.switch("OUTPut:OFF", "muted")
        self.option("OUTPut#:WVALue:ANALog:STATe", "waiting_value", "ZERO", "FIRSt")
        self.option("OUTPut#:WVALue:MARKer1", "waiting_marker", "LOW", "FIRSt", "HIGH")
        self.draws["bits"] = lambda rng: int(rng.integers(*self.resolutions, endpoint=True))
        self.draws["muted"] = lambda rng: bool(rng.random() < 0.1)
        self.on("WLISt:WAVeform:GRANularity?", lambda _: 1)
        self.on("WLISt:WAVeform:LMINimum?", lambda _: _SHORTEST)
        self.on("WLISt:WAVeform:LMAXimum?", lambda _: _LONGEST)
        self.on("WLISt:WAVeform:DELete", self._delete)
        self.on("WLISt:WAVeform:NEW", self._new)
        self.on("WLISt:WAVeform:DATA", lambda asked: self._store(asked, "values"))
        self.on("WLISt:WAVeform:MARKer:DATA", lambda asked: self._store(asked, "markers"))
        self.on("AWGControl:RUN[:IMMediate]", lambda _: self._run(True))
        self.on("AWGControl:STOP[:IMMediate]", lambda _: self._run(False))
        self.on("AWGControl:RSTATe?", lambda _: self._running * (1 + bool(self._looping())))
        self.on("TRIGger[:IMMediate]", self._trigger)

    def next_error(self) -> str:
        return super().next_error().removeprefix("+")

    def reset(self) -> None:
        self._running = False
        super().reset()

    def leave_playing(self, rng: np.random.Generator) -> None:
        for channel, name in zip(self.indices, ('"LABAPP_I"', '"OTHER"'), strict=True):
            self._waveforms[name] = _Waveform(noise(rng, _SHORTEST), np.zeros(_SHORTEST, np.uint8))
            self.put("asset", name, channel)
        self._run(bool(rng.integers(2)))

    def _run_setting(self, name: str, channel: int) -> str:
        return str(self.get(name, 1 if self.get("run_coupled") else channel))

    def _is_retriggered(self, channel: int) -> bool:
        source = self._run_setting("trigger", channel)
        level_v = self.get("trigger_level") if source == "ATR" else _PULSE_V / 2
        return source == "ITR" or (self.has_trigger_pulses and 0 < level_v < _PULSE_V)

    def _looping(self) -> list[int]:
        return [
            c
            for c in self.indices
            if self._run_setting("mode", c) == "CONT"
            or c in self._endless
            or self._is_retriggered(c)
        ]

    def _known_name(self, request: Request) -> str:
        if (name := _name(request)) not in self._waveforms:
            raise ScpiError(-224)
        return name

    def _delete(self, request: Request) -> None:
        """Deleting a waveform in use stops the play and switches its channel off."""
        names = list(self._waveforms) if request.text() == "ALL" else [self._known_name(request)]
        for channel in self.indices:
            if self.get("asset", channel) in names:
                self._running = False
                self.put("asset", "", channel)
                self.put("on", False, channel)
        for name in names:
            del self._waveforms[name]

    def _new(self, request: Request) -> None:
        name, length = _name(request), int(request.number(_SHORTEST, _LONGEST, position=1))
        if name in self._waveforms:
            raise ScpiError(-221)
        self._waveforms[name] = _Waveform(np.zeros(length, "<f4"), np.zeros(length, np.uint8))

    def _store(self, request: Request, part: str) -> None:
        target = getattr(self._waveforms[self._known_name(request)], part)
        start = int(request.number(0, target.size - 1, position=1))
        count = int(request.number(1, target.size - start, position=2))
        if len(request.block) != count * target.itemsize:
            raise ScpiError(-224)
        data = np.frombuffer(request.block, target.dtype)
        if part == "values" and not np.abs(data).max() <= 1:
            raise ScpiError(-222)
        target[start : start + count] = data
        self.changed()

    def _output(self, channel: int, volts: np.ndarray) -> np.ndarray:
        """Return what the output stage makes of the DAC's volts."""
        return delayed(volts, self.get("skew", channel) * self.get("rate"))

    def _waveform(self, channel: int) -> _Waveform | None:
        return self._waveforms.get(self.get("asset", channel))

    def _drive(self, channels: list[int], looped: bool) -> Drive | None:
        live = {
            channel: waveform.values
            for channel in channels
            if self.get("on", channel) and (waveform := self._waveform(channel))
        }
        if not live or not self._running or self.get("muted"):
            return None
        volts = np.zeros((2, max(values.size for values in live.values())), np.float32)
        for channel, values in live.items():
            full_scale = np.float32(2 ** (self.get("bits", channel) - 1) - 1)
            codes = np.rint(np.resize(values, volts.shape[1]) * full_scale)
            if self.get("instrument") == "FGEN":
                codes = full_scale * np.sin(2 * np.pi / _SHORTEST * np.arange(codes.size))
            per_code = np.float32(self.get("amplitude", channel) / 2 / full_scale)
            volts[channel - 1] = self._output(channel, codes * per_code)
        return Drive(volts, self.get("rate"), looped)

    def _run(self, running: bool) -> None:
        if running and not any(map(self._waveform, self.indices)):
            raise ScpiError(-221)
        clock = self.get("clock")
        has_clock = clock == "INT" or (clock == "EFIX" and self.has_reference)
        self._running, self._endless = running and has_clock, []
        self.changed()
        if 1 in self._looping():
            self._mark(self._world.loop)
        elif self._running and self.get("waiting_marker") != "LOW":
            self._mark(silence())

    def _trigger(self, request: Request) -> None:
        source = request.choice("ATRigger", "BTRigger")
        waiting = [c for c in self.indices if c not in self._looping()]
        started = [c for c in waiting if self._run_setting("trigger", c) == source]
        self._endless += [c for c in started if self._run_setting("mode", c) == "TCON"]
        self.changed()
        if 1 in started and self.get("waiting_marker") == "LOW":
            self._mark(self._drive(started, looped=bool(self._endless)))

    def _mark(self, drive: Drive | None) -> None:
        """The marker exists only where the DAC has given up a bit for it."""
        waveform = self._waveform(1)
        has_marker = self.get("on", 1) and self.get("bits", 1) < self.resolutions[1]
        if drive and waveform and has_marker and waveform.markers[0] & self.first_marker:
            self.pulse(self.get("marker_low"), self.get("marker_high"), drive)

    def changed(self) -> None:
        self._world.loop = self._drive(self._looping(), looped=True)


class AWG70000(_TektronixAwg):
    identity = "TEKTRONIX,AWG70002A,SIMULATED,FV:2.0.0211"
    fastest_hz = 25e9
    amplitudes_v = (0.25, 0.5)
    resolutions = (8, 10)
    first_marker = 0x40


class AWG5200(_TektronixAwg):
    identity = "TEKTRONIX,AWG5202,SIMULATED,FV:6.0.0242.0"
    fastest_hz = 5e9
    amplitudes_v = (0.025, 0.75)
    resolutions = (12, 16)
    first_marker = 0x80

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world, name, port)
        self.option("INSTrument:COUPle:SOURce", "coupling", "NONE", "ALL", "PAIR")
        self.option("OUTPut#:PATH", "path", "DCHB", "ACDirect", "ACAMplified", "DCHV")
        self.option("SOURce#:DMODe", "dac_mode", "NRZ", "MIX", "RZ")
        self.switch("SOURce#:DDR", "doubled")
        self.quantity("SOURce#:VOLTage[:LEVel][:IMMediate]:OFFSet", "offset", 0.0, (-2.0, 2.0))

    def _output(self, channel: int, volts: np.ndarray) -> np.ndarray:
        """The gain of the other paths and modes stands for any response but the plain one."""
        plain = {"path": "DCHB", "dac_mode": "NRZ", "doubled": False}
        gain = 1.0 if all(self.get(key, channel) == plain[key] for key in plain) else 0.5
        offset_v = self.get("offset", channel if self.get("coupling") == "NONE" else 1)
        return np.asarray(super()._output(channel, volts) * gain + offset_v)

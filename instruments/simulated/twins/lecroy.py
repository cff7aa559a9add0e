"""A simulated Teledyne LeCroy oscilloscope. It speaks over a plain socket, without VICP's frames."""

import math
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scope_input import AUXILIARY, Input
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin, nearest_rate, one_of
from instruments.simulated.world import World

_RATES_HZ = (100e6, 250e6, 500e6, 1e9, 1.25e9, 2.5e9, 5e9, 10e9, 20e9)
_STEPS = [float(f"{digit}e{power}") for power in range(-9, 1) for digit in (1, 2, 5)]
_VBS = re.compile(r"'(RETURN=)?APP\.ACQUISITION\.(?:HORIZONTAL|C(\d))\.(\w+)(?:=\"?([^\"]+)\"?)?'")
# A record holds the points at both edges of the screen.
_EXTRA_POINTS = 2
_BANDWIDTHS_HZ = {"OFF": math.inf, "20MHZ": 2e7, "200MHZ": 2e8}


def _nearest_step(value: float) -> float:
    return min(_STEPS, key=lambda step: abs(math.log(step / value)))


class MAUI(ScopeTwin):
    """It starts with headers on, big-endian bytes, and a transfer limited to 1000 points."""

    identity = "LECROY,WP604HD,SIMULATED,9.3.0"
    preamble_query = r"C\d:WF\?"  # asked first for the descriptor, then for the samples

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._limit = 1000
        self._registers = {"CMR": 0, "EXR": 0, "DDR": 0}
        self.option("CHDR", "header", "SHORT", "LONG", "OFF")
        self.option("CORD", "order", "HI", "LO")
        self.setting("CFMT", "format", "BYTE", lambda r: r.choice("BYTE", "WORD", position=1))
        self.on("WFSU", self._set_up_transfer)
        self.on("*ESR?", self._status)
        for register in self._registers:
            self.on(f"{register}?", self._reader_of(register))
        self.switch("C#:TRA", "shown")
        self.option("C#:CPL", "coupling", "D1M", "D50", "A1M", "GND")
        self.quantity("C#:OFST", "offset", 0.0, (-1.0, 1.0))
        self.setting("C#:VDIV", "scale", 0.05, self._scale_v)
        self.quantity("C#:ATTN", "probe", 1.0, (1, 1e4))
        self.on("BWL", self._limit_bandwidth)
        self.on("TRSE", self._select_trigger)
        self._defaults |= {"bandwidth": "OFF", "type": "EDGE", "trigger": "C1"}
        for source, prefix in (("C#", ""), ("EX", "aux_")):
            self.option(f"{source}:TRSL", f"{prefix}slope", "POS", "NEG")
            self.option(f"{source}:TRCP", f"{prefix}trigger_coupling", "DC", "HFREJ")
            self.quantity(f"{source}:TRLV", f"{prefix}level", 0.0, (-5, 5))
        self.draws |= {
            "format": one_of("BYTE", "WORD"),
            "scale": one_of(0.001, 0.02, 1.0),
            "probe": one_of(10.0, 100.0),
            "bandwidth": one_of(*_BANDWIDTHS_HZ),
            "type": one_of("EDGE", "GLIT"),
            "trigger": one_of("EX", "C1", "C2", "C3", "C4"),
        }
        self.on("STOP", lambda _: self.stop())
        self.on("TRMD", self._single)
        self.on("FRTR", lambda _: self.trigger() if self.is_ready else None)
        self.on("INR?", lambda _: self.take_armed() << 13 | self.take_done())
        self.on("C#:WF?", self._waveform)
        self._serve_properties()

    def _serve_properties(self) -> None:
        """Each property that VBS reaches is kept as a setting under `VBS:`."""
        self.on("VBS", self._vbs)
        self.on("VBS?", self._vbs)
        self.option("VBS:SAMPLEMODE", "mode", "REALTIME", "SEQUENCE")
        self.option("VBS:MAXIMIZE", "maximize", "SETMAXIMUMMEMORY", "FIXEDSAMPLERATE")
        self.rate_setting("VBS:SAMPLERATE", 20e9, self._rate_hz, *_RATES_HZ)
        self.setting("VBS:HORSCALE", "time", 5e-8, lambda r: _nearest_step(r.number(1e-12, 1e3)))
        self.quantity("VBS:HOROFFSETORIGIN", "origin", 5.0, (0.0, 10.0))
        self.quantity("VBS:HOROFFSET", "delay", 0.0, (-1.0, 1.0))
        self.on("VBS:NUMPOINTS?", lambda _: self._points())
        self.quantity("VBS#:AVERAGESWEEPS", "sweeps", 1, (1, 1e6))
        self.option("VBS#:INTERPOLATETYPE", "interpolation", "LINEAR", "SINXX")
        self.option("VBS#:ENHANCERESTYPE", "filter", "NONE", "2BITS")
        self.option("VBS#:VERSCALEVARIABLE", "vernier", "FALSE", "TRUE")
        self.option("VBS#:INVERT", "inverted", "FALSE", "TRUE")
        self.draws |= {
            "time": one_of(1e-8, 1e-6, 1e-5),
            "delay": lambda rng: rng.uniform(-1e-4, 1e-4),
            "sweeps": one_of(4, 100),
        }

    def _limit_bandwidth(self, request: Request) -> None:
        channel = int(request.choice(*(f"C{c}" for c in self.indices))[1])
        self.put("bandwidth", request.choice(*_BANDWIDTHS_HZ, position=1), channel)

    def _select_trigger(self, request: Request) -> None:
        self.put("trigger", request.choice("EX", *(f"C{c}" for c in self.indices), position=2))
        self.put("type", request.choice("EDGE", "GLIT"))

    def _vbs(self, request: Request) -> Any:
        if not (match := _VBS.fullmatch(request.text())):
            raise ScpiError(-113)
        asks, channel, name, value = match.groups("")
        header = f"VBS{channel}:{name}{'?' if asks else ''}"
        return super()._dispatch(header, [value] if value else [], b"")

    def _dispatch(self, header: str, parameters: Sequence[str], data: bytes) -> Any:
        if re.match(r"SYST|VBS\d*:", header):
            raise ScpiError(-113)
        reply = super()._dispatch(header, parameters, data)
        if self.get("header") == "OFF" or not header.endswith("?"):
            return reply
        prefix = f"{header[:-1]} "
        return prefix.encode() + reply if isinstance(reply, bytes) else f"{prefix}{reply}"

    def _status(self, _: Request) -> int:
        status = 0
        while self.errors:
            # CMR 1 is an unknown command, and EXR 25 a bad parameter.
            unknown = self.errors.popleft().startswith("-113")
            self._registers |= {"CMR": 1} if unknown else {"EXR": 25}
            status |= 32 if unknown else 16
        return status

    def _reader_of(self, register: str) -> Callable[[Request], int]:
        def take(_: Request) -> int:
            code, self._registers[register] = self._registers[register], 0
            return code

        return take

    def _set_up_transfer(self, request: Request) -> None:
        words = [word.upper() for word in request.parameters]
        if "NP" in words:
            self._limit = int(request.number(0, 1e9, position=words.index("NP") + 1))

    def _scale_v(self, request: Request) -> float:
        volts = min(max(request.number(0, math.inf), 1e-3), 1.0)
        fine = self.get("vernier", request.index) == "TRUE"
        return float(f"{volts:.2e}") if fine else _nearest_step(volts)

    def _rate_hz(self, request: Request) -> float:
        fixed = self.get("maximize") == "FIXEDSAMPLERATE"
        return nearest_rate(request, _RATES_HZ) if fixed else float(self.get("rate"))

    def _points(self) -> int:
        return min(round(10 * float(self.get("time") * self.get("rate"))), MAX_SAMPLES)

    def timebase(self, channel: int) -> Timebase:
        # Interpolation puts points between the samples.
        factor = 2 if self.get("interpolation", channel) == "SINXX" else 1
        points = factor * self._points() + _EXTRA_POINTS
        return Timebase(factor * self.get("rate"), points, 8 * self.get("scale", channel))

    def input(self, channel: int) -> Input:
        coupling = self.get("coupling", channel)
        enhanced_hz = math.inf if self.get("filter", channel) == "NONE" else self.get("rate") / 35
        return Input(
            8 * self.get("scale", channel),
            -self.get("offset", channel),
            self.get("probe", channel),
            is_50_ohm=coupling == "D50",
            is_ac=coupling == "A1M",
            is_inverted=self.get("inverted", channel) == "TRUE",
            is_grounded=coupling == "GND",
            averages=int(self.get("sweeps", channel)),
            bandwidth_hz=min(_BANDWIDTHS_HZ[self.get("bandwidth", channel)], enhanced_hz),
        )

    def start_s(self) -> float:
        return float(-self.get("origin") * self.get("time") - self.get("delay"))

    def sees_marker(self) -> bool:
        found, prefix, channel = AUXILIARY, "aux_", 1
        if (source := self.get("trigger")) != "EX":
            found, prefix, channel = self.input(int(source[1])), "", int(source[1])
        level_v, slope, coupling = (
            self.get(prefix + name, channel) for name in ("level", "slope", "trigger_coupling")
        )
        # The marker is too brief to pass the filter that rejects high frequencies.
        is_plain = (self.get("type"), coupling) == ("EDGE", "DC")
        return is_plain and found.fires(level_v, slope == "POS")

    def rising_edge(self) -> tuple[int, float] | None:
        if (source := self.get("trigger")) == "EX" or self.get("type") != "EDGE":
            return None
        channel = int(source[1])
        is_plain = (self.get("slope", channel), self.get("trigger_coupling", channel)) == (
            "POS",
            "DC",
        )
        return (channel, self.get("level", channel)) if is_plain else None

    def triggers_needed(self) -> int:
        return 2 if self.get("mode") == "SEQUENCE" else 1

    def _single(self, request: Request) -> None:
        request.choice("SINGLE")
        self.arm(free_running=False)

    def _waveform(self, request: Request) -> bytes:
        part = request.choice("DESC", "DAT1")
        if not self.get("shown", request.index):
            raise ScpiError(-221)
        codes = self.codes(request.index)[: self._limit or None]
        order, width = "<" if self.get("order") == "LO" else ">", 1 + (self.get("format") == "WORD")
        if part == "DAT1":
            words = codes.astype(f"{order}i2") if width == 2 else (codes >> 8).astype(np.int8)
            return b"DAT1," + block(words.tobytes())
        self.settle()
        held = self.held(request.index)
        descriptor = bytearray(b"WAVEDESC".ljust(346, b"\0"))
        for at, form, values in (
            (32, "hhi", (width - 1, order == "<", len(descriptor))),
            (60, "i", (width * codes.size,)),
            (116, "iiii", (codes.size, self._points(), 0, codes.size - 1)),
            (156, "ff", (held.range_v / 256**width, -held.centre_v)),
            (176, "fd", (1 / self.record.rate_hz, self.origin_s)),
        ):
            struct.pack_into(order + form, descriptor, at, *values)
        return b"DESC," + block(bytes(descriptor))

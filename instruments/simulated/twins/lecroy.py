"""A simulated Teledyne LeCroy oscilloscope. It speaks over a plain socket, without VICP's frames."""

import math
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin, nearest_rate
from instruments.simulated.world import World

_RATES_HZ = (100e6, 250e6, 500e6, 1e9, 1.25e9, 2.5e9, 5e9, 10e9, 20e9)
_STEPS = [float(f"{digit}e{power}") for power in range(-9, 1) for digit in (1, 2, 5)]
_VBS = re.compile(r"'(RETURN=)?APP\.ACQUISITION\.(?:HORIZONTAL|C(\d))\.(\w+)(?:=\"?([^\"]+)\"?)?'")
# A record holds the points at both edges of the screen.
_EXTRA_POINTS = 2


def _nearest_step(value: float) -> float:
    return min(_STEPS, key=lambda step: abs(math.log(step / value)))


class MAUI(ScopeTwin):
    """It starts with headers on, big-endian bytes, and a transfer limited to 1000 points."""

    identity = "LECROY,WP604HD,SIMULATED,9.3.0"
    preamble_query = r"C\d:WF\?"  # asked first for the descriptor, then for the samples

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._was_armed = False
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
        self.quantity("C#:OFST", "offset", 0.0, (0.0, 0.0))
        self.setting("C#:VDIV", "scale", 0.05, self._scale_v)
        self.on("TRSE", lambda r: r.choice("EX", *(f"C{c}" for c in self.indices), position=2))
        for source in ("C#", "EX"):
            self.option(f"{source}:TRSL", "slope", "POS", "NEG")
            self.quantity(f"{source}:TRLV", "level", 0.0, (-5, 5))
        self.on("STOP", lambda _: self.stop())
        self.on("TRMD", self._single)
        self.on("FRTR", lambda _: self.acquire() if self.armed else None)
        self.on("INR?", self._take_events)
        self.on("C#:WF?", self._waveform)
        self._serve_properties()

    def _serve_properties(self) -> None:
        """Each property that VBS reaches is kept as a setting under `VBS:`."""
        self.on("VBS", self._vbs)
        self.on("VBS?", self._vbs)
        self.option("VBS:SAMPLEMODE", "mode", "REALTIME")
        self.option("VBS:MAXIMIZE", "maximize", "SETMAXIMUMMEMORY", "FIXEDSAMPLERATE")
        self.setting("VBS:SAMPLERATE", "rate", 20e9, self._rate_hz)
        self.setting("VBS:HORSCALE", "time", 5e-8, lambda r: _nearest_step(r.number(1e-12, 1e3)))
        self.quantity("VBS:HOROFFSETORIGIN", "origin", 5.0, (0.0, 0.0))
        self.quantity("VBS:HOROFFSET", "delay", 0.0, (0.0, 0.0))
        self.on("VBS:NUMPOINTS?", lambda _: self._points())
        self.quantity("VBS#:AVERAGESWEEPS", "sweeps", 1, (1, 1))
        self.option("VBS#:INTERPOLATETYPE", "interpolation", "LINEAR")
        self.option("VBS#:ENHANCERESTYPE", "filter", "NONE")
        self.option("VBS#:VERSCALEVARIABLE", "vernier", "FALSE", "TRUE")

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
        points = self._points() + _EXTRA_POINTS
        return Timebase(self.get("rate"), points, 8 * self.get("scale", channel))

    def _single(self, request: Request) -> None:
        request.choice("SINGLE")
        self._was_armed = True
        self.arm(free_running=False)

    def _take_events(self, _: Request) -> int:
        armed, self._was_armed = self._was_armed, False
        return armed << 13 | self.take_done()

    def _waveform(self, request: Request) -> bytes:
        part = request.choice("DESC", "DAT1")
        if not self.get("shown", request.index):
            raise ScpiError(-221)
        codes = self.codes(request.index)[: self._limit or None]
        order, width = "<" if self.get("order") == "LO" else ">", 1 + (self.get("format") == "WORD")
        if part == "DAT1":
            words = codes.astype(f"{order}i2") if width == 2 else (codes >> 8).astype(np.int8)
            return b"DAT1," + block(words.tobytes())
        descriptor = bytearray(b"WAVEDESC".ljust(346, b"\0"))
        for at, form, values in (
            (32, "hhi", (width - 1, order == "<", len(descriptor))),
            (60, "i", (width * codes.size,)),
            (116, "iiii", (codes.size, self._points(), 0, codes.size - 1)),
            (156, "ff", (self.record.range_v / 256**width, 0.0)),
            (176, "fd", (1 / self.record.rate_hz, 0.0)),
        ):
            struct.pack_into(order + form, descriptor, at, *values)
        return b"DESC," + block(bytes(descriptor))

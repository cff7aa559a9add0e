"""Simulated Tektronix 5 and 6 Series MSO oscilloscopes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin, nearest_rate
from instruments.simulated.world import World

_CODES_PER_DIVISION = 25 * 256


def _scale_v(request: Request) -> float:
    """It clamps without complaint, and cuts off after three digits."""
    volts = min(max(request.number(0, math.inf), 5e-4), 1.0)
    mantissa, exponent = f"{volts:.9e}".split("e")
    return float(f"{mantissa[:4]}e{exponent}")


class MSO5(ScopeTwin):
    """It starts with headers on, big-endian bytes, and a DAT:STOP left from a short record."""

    identity = "TEKTRONIX,MSO54B,SIMULATED,CF:91.1CT FV:2.16.15"
    preamble_query = r"WFMO(?:UTPRE)?:NR_PT?\?"
    rates_hz: ClassVar[tuple[float, ...]] = (
        *(125e6, 250e6, 312.5e6, 625e6),
        *(1.25e9, 1.5625e9, 3.125e9, 6.25e9),
    )

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._arming = False
        self._events: list[str] = []
        self.switch("HEADer", "header", True)
        self.switch("VERBose", "verbose", True)
        self.on("*ESR?", self._status)
        self.on("ALLEv?", self._all_events)
        self._serve_settings()
        self.on("ACQuire:STATE", self._run)
        self.on("ACQuire:STATE?", lambda _: self._arming or self.armed)
        self.on("TRIGger:STATE?", self._trigger_state)
        self.on("TRIGger", self._force)
        self.option("DATa:SOUrce", "source", *(f"CH{channel}" for channel in self.indices))
        self.option("DATa:ENCdg", "encoding", "RIBinary", "SRIbinary")
        self.quantity("DATa:WIDth", "width", 1, (1, 2))
        self.quantity("DATa:STARt", "first", 1, (1, 1e9))
        self.quantity("DATa:STOP", "last", 1250, (1, 1e9))
        self.on("WFMOutpre:NR_Pt?", lambda _: self._source().size)
        self.on("WFMOutpre:XINcr?", lambda _: f"{1 / self.record.rate_hz:.4E}")
        self.on("WFMOutpre:YMUlt?", lambda _: self.record.range_v / 256 ** self.get("width"))
        for field in ("YOFf", "YZEro"):
            self.on(f"WFMOutpre:{field}?", lambda _: 0.0)
        self.on("CURVe?", self._curve)

    def _serve_settings(self) -> None:
        self.option("ACQuire:MODe", "mode", "SAMple")
        self.option("ACQuire:STOPAfter", "stop_after", "RUNSTop", "SEQuence")
        self.option("HORizontal:MODE", "horizontal", "AUTO", "MANual")
        self.setting(
            "HORizontal:MODE:SAMPLERate", "rate", 6.25e9, lambda r: nearest_rate(r, self.rates_hz)
        )
        self.setting("HORizontal:MODE:RECOrdlength", "points", 1250, self._length)
        self.switch("HORizontal:DELay:MODe", "delay")
        self.quantity("HORizontal:POSition", "position", 50.0, (0.0, 0.0))
        self.switch("DISPlay:GLOBal:CH#:STATE", "shown")
        self.quantity("CH#:TERMination", "termination", 1e6, (50, 1e6))
        self.option("CH#:COUPling", "coupling", "DC", "AC")
        self.quantity("CH#:OFFSet", "offset", 0.0, (0.0, 0.0))
        self.quantity("CH#:POSition", "height", 0.0, (0.0, 0.0))
        self.setting("CH#:SCAle", "scale", 0.1, _scale_v)
        self.option("TRIGger:A:TYPe", "type", "EDGE")
        self.option("TRIGger:A:MODe", "sweep", "AUTO", "NORMal")
        sources = (f"CH{channel}" for channel in self.indices)
        self.option("TRIGger:A:EDGE:SOUrce", "trigger", *sources, "AUXiliary")
        self.option("TRIGger:A:EDGE:SLOpe", "slope", "RISe", "FALL")
        self.quantity("TRIGger:A:LEVel:CH#", "level", 0.0, (-5, 5))
        self.quantity("TRIGger:AUXLevel", "aux_level", 0.0, (-5, 5))

    def _dispatch(self, header: str, parameters: Sequence[str], data: bytes) -> Any:
        if header.startswith("SYST"):
            raise ScpiError(-113)
        reply = super()._dispatch(header, parameters, data)
        if not self.get("header") or header.startswith("*") or not header.endswith("?"):
            return reply
        prefix = f":{header[:-1]} "
        return prefix.encode() + reply if isinstance(reply, bytes) else f"{prefix}{reply}"

    def _status(self, _: Request) -> int:
        """Reading the register releases the events, and discards those released before."""
        self._events = [error.lstrip("-") for error in self.errors]
        self.errors.clear()
        return sum({32 if event.startswith("1") else 16 for event in self._events})

    def _all_events(self, _: Request) -> str:
        events, self._events = self._events, []
        return ",".join(events) or '0,"No events to report - queue empty"'

    def _length(self, request: Request) -> int:
        if self.get("horizontal") != "MAN":
            raise ScpiError(-221)
        return int(min(max(request.number(0, math.inf), 1000), MAX_SAMPLES))

    def timebase(self, channel: int) -> Timebase:
        range_v = self.get("scale", channel) * 65536 / _CODES_PER_DIVISION
        return Timebase(self.get("rate"), self.get("points"), range_v)

    def _run(self, request: Request) -> None:
        self.stop()
        self._arming = request.flag()

    def _trigger_state(self, _: Request) -> str:
        """Arming takes one poll, and a trigger before then is lost."""
        state = "READY" if self.armed else "SAVE"
        if self._arming:
            self._arming, state = False, "ARMED"
            self.arm(free_running=self.get("sweep") == "AUTO")
        return state if self.get("verbose") else state[:3]

    def _force(self, request: Request) -> None:
        request.choice("FORCe")
        if self.armed:
            self.acquire()

    def _source(self) -> np.ndarray:
        channel = int(self.get("source")[-1])
        if not self.get("shown", channel):
            raise ScpiError(-221)
        return self.codes(channel)[int(self.get("first")) - 1 : int(self.get("last"))]

    def _curve(self, _: Request) -> bytes:
        if self.get("width") == 1:
            return block((self._source() >> 8).astype(np.int8).tobytes())
        return block(
            self._source().astype("<i2" if self.get("encoding") == "SRI" else ">i2").tobytes()
        )


class MSO6(MSO5):
    identity = "TEKTRONIX,MSO64B,SIMULATED,CF:91.1CT FV:2.16.15"
    rates_hz = (*MSO5.rates_hz, 12.5e9, 25e9)

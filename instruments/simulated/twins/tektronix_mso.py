"""Simulated Tektronix 5 and 6 Series MSO oscilloscopes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scope_input import AUXILIARY, Input
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin, nearest_rate, one_of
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
        self._serve_timebase()
        self._serve_inputs()
        self._serve_trigger()
        self.on("ACQuire:STATE", self._run)
        self.on("ACQuire:STATE?", lambda _: self._arming or self.armed)
        self.on("TRIGger:STATE?", self._trigger_state)
        self.on("TRIGger", self._force)
        self.option("DATa:SOUrce", "source", *(f"CH{channel}" for channel in self.indices))
        self.option("DATa:ENCdg", "encoding", "RIBinary", "SRIbinary")
        self.quantity("DATa:WIDth", "width", 1, (1, 2))
        self.quantity("DATa:STARt", "first", 1, (1, 1e9))
        self.quantity("DATa:STOP", "last", 1250, (1, 1e9))
        self.quantity("DATa:RESample", "stride", 1, (1, 1e6))
        self.draws |= {
            "width": one_of(1, 2),
            "first": one_of(1, 500),
            "last": one_of(1000, 10**6),
            "stride": one_of(2, 10),
        }
        self.on("WFMOutpre:NR_Pt?", self._count)
        self.on("WFMOutpre:XINcr?", lambda _: f"{self.get('stride') / self.record.rate_hz:.4E}")
        self.on("WFMOutpre:PT_Off?", lambda _: self._trigger_point())
        self.on(
            "WFMOutpre:XZEro?",
            lambda _: self._first_s() + self._trigger_point() / self.record.rate_hz,
        )
        self.on("WFMOutpre:YMUlt?", lambda _: self._held().range_v / 256 ** self.get("width"))
        self.on("WFMOutpre:YOFf?", lambda _: 0.0)
        self.on("WFMOutpre:YZEro?", lambda _: float(self._held().centre_v))
        self.on("CURVe?", self._curve)

    def _serve_timebase(self) -> None:
        self.option("ACQuire:MODe", "mode", "SAMple", "AVErage", "HIRes")
        self.option("ACQuire:STOPAfter", "stop_after", "RUNSTop", "SEQuence")
        self.quantity("ACQuire:SEQuence:NUMSEQuence", "sequence", 1, (1, 1e4))
        self.switch("ACQuire:FASTAcq:STATE", "fast_acquisition")
        self.switch("HORizontal:FASTframe:STATE", "fast_frame")
        self.option("HORizontal:MODE", "horizontal", "AUTO", "MANual")
        self.rate_setting(
            "HORizontal:MODE:SAMPLERate",
            6.25e9,
            lambda r: nearest_rate(r, self.rates_hz),
            *self.rates_hz,
        )
        self.setting("HORizontal:MODE:RECOrdlength", "points", 1250, self._length)
        self.switch("HORizontal:DELay:MODe", "delay")
        self.quantity("HORizontal:POSition", "position", 50.0, (0.0, 100.0))
        self.draws |= {"sequence": one_of(2, 100), "points": one_of(1000, 1_250_000)}

    def _serve_inputs(self) -> None:
        self.switch("DISPlay:GLOBal:CH#:STATE", "shown")
        self.quantity("CH#:TERMination", "termination", 1e6, (50, 1e6))
        self.option("CH#:COUPling", "coupling", "DC", "AC")
        self.quantity("CH#:OFFSet", "offset", 0.0, (-1.0, 1.0))
        self.quantity("CH#:POSition", "height", 0.0, (-5.0, 5.0))
        self.setting("CH#:SCAle", "scale", 0.1, _scale_v)
        self.quantity("CH#:PROBEFunc:EXTAtten", "probe", 1.0, (1e-10, 1e10))
        self.switch("CH#:INVert", "inverted")
        self.setting(
            "CH#:BANdwidth",
            "bandwidth",
            math.inf,
            lambda r: math.inf if r.text() in ("FUL", "FULL") else r.number(2e7, 1e10),
        )
        self.on("CH#:CLIPping?", lambda r: self.has_clipped(r.index))
        self.draws |= {
            "termination": one_of(50, 1e6),
            "scale": one_of(0.001, 0.02, 1.0),
            "probe": one_of(0.1, 10.0),
            "bandwidth": one_of(2e7, 2.5e8),
        }

    def _serve_trigger(self) -> None:
        self.option("TRIGger:A:TYPe", "type", "EDGE", "WIDth", "RUNt")
        self.option("TRIGger:A:MODe", "sweep", "AUTO", "NORMal")
        sources = (f"CH{channel}" for channel in self.indices)
        self.option("TRIGger:A:EDGE:SOUrce", "trigger", *sources, "AUXiliary")
        self.option("TRIGger:A:EDGE:SLOpe", "slope", "RISe", "FALL")
        self.option("TRIGger:A:EDGE:COUPling", "trigger_coupling", "DC", "HFRej")
        self.quantity("TRIGger:A:LEVel:CH#", "level", 0.0, (-5, 5))
        self.quantity("TRIGger:AUXLevel", "aux_level", 0.0, (-5, 5))
        self.switch("TRIGger:B:STATE", "second_event")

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

    def input(self, channel: int) -> Input:
        mode = self.get("mode")
        return Input(
            self.timebase(channel).range_v,
            self.get("offset", channel) - self.get("height", channel) * self.get("scale", channel),
            self.get("probe", channel),
            is_50_ohm=self.get("termination", channel) == 50,
            is_ac=self.get("coupling", channel) == "AC",
            is_inverted=self.get("inverted", channel),
            averages=16 if mode == "AVE" else 1,
            bandwidth_hz=min(
                self.get("bandwidth", channel), self.get("rate") / 3 if mode == "HIR" else math.inf
            ),
        )

    def start_s(self) -> float:
        # In delay mode the record's middle lies at the delay, which is 0 here.
        percent = 50 if self.get("delay") else self.get("position")
        return float(-percent / 100 * self.get("points") / self.get("rate"))

    def sees_marker(self) -> bool:
        found, level_v = AUXILIARY, self.get("aux_level")
        if (source := self.get("trigger")) != "AUX":
            found, level_v = self.input(int(source[-1])), self.get("level", int(source[-1]))
        # The marker is too brief to pass the filter that rejects high frequencies.
        is_plain = (self.get("type"), self.get("trigger_coupling")) == ("EDGE", "DC")
        fires = found.fires(level_v, self.get("slope") == "RIS")
        return fires and is_plain and not self.get("second_event")

    def rising_edge(self) -> tuple[int, float] | None:
        settings = tuple(map(self.get, ("type", "slope", "trigger_coupling")))
        if (source := self.get("trigger")) == "AUX" or settings != ("EDGE", "RIS", "DC"):
            return None
        return int(source[-1]), self.get("level", int(source[-1]))

    def triggers_needed(self) -> int:
        return int(self.get("sequence")) * (2 if self.get("fast_frame") else 1)

    def _run(self, request: Request) -> None:
        self.stop()
        self._arming = request.flag()

    def _trigger_state(self, _: Request) -> str:
        """Arming takes one poll or more, and a trigger before then is lost."""
        state = "READY" if self.is_ready else "ARMED" if self.armed else "SAVE"
        if self._arming:
            self._arming, state = False, "ARMED"
            self.arm(free_running=self.get("sweep") == "AUTO")
            if self.get("stop_after") == "RUNST":
                self.leave_running()
        return state if self.get("verbose") else state[:3]

    def _force(self, request: Request) -> None:
        request.choice("FORCe")
        if self.is_ready:
            self.trigger()

    def _source(self) -> np.ndarray:
        channel = int(self.get("source")[-1])
        if not self.get("shown", channel) or self.get("fast_acquisition"):
            raise ScpiError(-221)
        first, last, stride = (int(self.get(name)) for name in ("first", "last", "stride"))
        return self.codes(channel)[first - 1 : last : stride]

    def _held(self) -> Input:
        return self.held(int(self.get("source")[-1]))

    def _count(self, _: Request) -> int:
        self.settle()
        return self._source().size

    def _first_s(self) -> float:
        return float(self.origin_s + (self.get("first") - 1) / self.record.rate_hz)

    def _trigger_point(self) -> int:
        return max(round(-self._first_s() * self.record.rate_hz), 0)

    def _curve(self, _: Request) -> bytes:
        if self.get("width") == 1:
            return block((self._source() >> 8).astype(np.int8).tobytes())
        return block(
            self._source().astype("<i2" if self.get("encoding") == "SRI" else ">i2").tobytes()
        )


class MSO6(MSO5):
    identity = "TEKTRONIX,MSO64B,SIMULATED,CF:91.1CT FV:2.16.15"
    rates_hz = (*MSO5.rates_hz, 12.5e9, 25e9)

"""Simulated Rohde & Schwarz RTO and RTP oscilloscopes."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scope_input import AUXILIARY, Input
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin, one_of
from instruments.simulated.world import World

_BANDWIDTHS_HZ = {"FULL": math.inf, "B800": 8e8, "B200": 2e8, "B20": 2e7}


class RTO(ScopeTwin):
    """It starts with text data, times between the values, and a fixed record length."""

    identity = "Rohde&Schwarz,RTO,1329.7002k44/SIMULATED,3.60.1.0"
    has_header_mode = False
    preamble_query = r"CHAN(?:NEL)?\d:DATA:HEAD(?:ER)?\?"
    adc_rate_hz: ClassVar[float] = 10e9

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._awaited = False
        self._serve_timebase()
        self._serve_inputs()
        self._serve_trigger()
        self.on("STOP", lambda _: self.stop())
        self.on("SINGle", lambda _: self.arm(free_running=self.get("sweep") != "NORM"))
        self.on("ACQuire:CURRent?", lambda _: self.done)
        self.on("STATus:OPERation:CONDition?", lambda _: self.is_ready << 3 | self.armed << 4)
        self.on("*OPC", self._await)
        self.on("*ESR?", self._status)
        self.setting("FORMat[:DATA]", "format", "ASC,0", self._format)
        self.option("FORMat:BORDer", "order", "MSBFirst", "LSBFirst")
        self.switch("EXPort:WAVeform:INCXvalues", "times", True)
        self.switch("EXPort:WAVeform:MULTichannel", "multichannel")
        self.option("EXPort:WAVeform:SCOPe", "part", "WFM", "ZOOM")
        self.draws["format"] = one_of("ASC,0", "REAL,32", "INT,16")
        self.on("CHANnel#:DATA:HEADer?", self._header)
        self.on("CHANnel#:DATA?", self._data)

    def _serve_timebase(self) -> None:
        self.option("ACQuire:MODE", "mode", "ITIMe", "RTIMe")
        self.quantity("ACQuire:COUNt", "count", 1, (1, 2**24))
        self.switch("ACQuire:SEGMented:STATe", "segmented")
        self.option("ACQuire:POINts:AUTO", "kept", "RECLength", "RESolution")
        self.rate_setting("ACQuire:SRATe", self.adc_rate_hz, self._rate_hz, 1e8, 1e9, 5e9)
        self.on("ACQuire:POINts?", lambda _: self._points())
        self.quantity("TIMebase:RANGe", "time", 1e-7, (2.5e-10, 500))
        self.quantity("TIMebase:REFerence", "reference", 50.0, (0.0, 100.0))
        self.quantity("TIMebase:HORizontal:POSition", "delay", 0.0, (-1.0, 1.0))
        self.draws |= {
            "count": one_of(2, 100),
            "time": one_of(1e-7, 2e-6, 1e-4),
            "delay": lambda rng: rng.uniform(-1e-4, 1e-4),
        }

    def _serve_inputs(self) -> None:
        self.switch("CHANnel#:STATe", "shown")
        self.option("CHANnel#:COUPling", "coupling", "DCLimit", "DC", "AC")
        self.setting("CHANnel#:RANGe", "range", 0.5, lambda r: round(r.number(0.01, 10), 2))
        self.quantity("CHANnel#:OFFSet", "offset", 0.0, (-1.0, 1.0))
        self.quantity("CHANnel#:POSition", "position", 0.0, (-5.0, 5.0))
        self.switch("CHANnel#:GND", "grounded")
        self.switch("CHANnel#:INVert", "inverted")
        self.option("CHANnel#:EATScale", "divider_unit", "LIN", "LOG")
        self.quantity("CHANnel#:EATTenuation", "divider", 1.0, (1e-3, 120))
        self.option("PROBe#:SETup:ATTenuation:MODE", "probe", "AUTO", "MANual")
        self.option("CHANnel#:BANDwidth", "bandwidth", *_BANDWIDTHS_HZ)
        self.switch("CHANnel#:DIGFilter:STATe", "filter")
        self.option("CHANnel#:WAVeform1:TYPE", "decimation", "SAMPle", "HRESolution")
        self.option("CHANnel#:WAVeform1:ARIThmetics", "arithmetics", "OFF", "AVERage")
        self.switch("CHANnel#:OVERload", "overload")
        self.on("CHANnel#:OVERload?", self._overload)
        self.draws |= {"range": one_of(0.01, 0.2, 10.0), "divider": one_of(10.0, 20.0)}

    def _serve_trigger(self) -> None:
        self.option("TRIGger1:MODE", "sweep", "AUTO", "NORMal", "FREerun")
        sources = (f"CHANnel{channel}" for channel in self.indices)
        self.option("TRIGger1:SOURce", "trigger", *sources, "EXTernanalog")
        self.option("TRIGger1:TYPE", "type", "EDGE", "ANEDge", "GLITch")
        self.option("TRIGger1:EDGE:SLOPe", "slope", "POSitive", "NEGative")
        self.option("TRIGger1:ANEDge:SLOPe", "aux_slope", "POSitive", "NEGative")
        self.option("TRIGger1:ANEDge:COUPling", "aux_coupling", "DCLimit", "DC")
        self.switch("TRIGger1:ANEDge:GND", "aux_grounded")
        for source in range(1, 6):
            self.quantity(f"TRIGger1:LEVel{source}", f"level{source}", 0.0, (-5, 5))

    def _rate_hz(self, request: Request) -> float:
        """In real time it keeps every n-th sample of its ADC."""
        return self.adc_rate_hz / max(round(self.adc_rate_hz / request.number(2, 2e13)), 1)

    def _points(self) -> int:
        if self.get("kept") == "RECL":
            return 1000
        return min(
            max(2 * round(float(self.get("time") * self.get("rate")) / 2), 1000), MAX_SAMPLES
        )

    def timebase(self, channel: int) -> Timebase:
        # The screen spans 253 of the ADC's 256 levels.
        return Timebase(self.get("rate"), self._points(), self.get("range", channel) * 256 / 253)

    def input(self, channel: int) -> Input:
        def own(name: str) -> Any:
            return self.get(name, channel)

        divider = own("divider") if own("divider_unit") == "LIN" else 10 ** (own("divider") / 20)
        is_smoothed = own("filter") or own("decimation") == "HRES"
        return Input(
            self.timebase(channel).range_v,
            own("offset") - own("position") * own("range") / 10,
            divider * (10 if own("probe") == "MAN" else 1),
            is_50_ohm=own("coupling") == "DC",
            is_ac=own("coupling") == "AC",
            is_inverted=own("inverted"),
            is_grounded=own("grounded"),
            averages=16 if own("arithmetics") == "AVER" else 1,
            bandwidth_hz=min(_BANDWIDTHS_HZ[own("bandwidth")], 5e8 if is_smoothed else math.inf),
        )

    def start_s(self) -> float:
        duration_s = self._points() / self.get("rate")
        return float(self.get("delay") - self.get("reference") / 100 * duration_s)

    def sees_marker(self) -> bool:
        if (source := self.get("trigger")) != "EXT":
            found, level_v = self.input(int(source[-1])), self.get(f"level{source[-1]}")
            return self.get("type") == "EDGE" and found.fires(level_v, self.get("slope") == "POS")
        found = replace(
            AUXILIARY,
            is_50_ohm=self.get("aux_coupling") == "DC",
            is_grounded=self.get("aux_grounded"),
        )
        fires = found.fires(self.get("level5"), self.get("aux_slope") == "POS")
        return fires and self.get("type") == "ANED"

    def rising_edge(self) -> tuple[int, float] | None:
        source = self.get("trigger")
        is_plain = (self.get("type"), self.get("slope")) == ("EDGE", "POS") and source != "EXT"
        return (int(source[-1]), self.get(f"level{source[-1]}")) if is_plain else None

    def triggers_needed(self) -> int:
        return int(self.get("count")) * (2 if self.get("segmented") else 1)

    def _overload(self, request: Request) -> bool:
        """The flag holds until it is switched off."""
        flag = bool(self.get("overload", request.index)) or self.has_clipped(request.index)
        self.put("overload", flag, request.index)
        return flag

    def _await(self, _: Request) -> None:
        self._awaited = True

    def _status(self, _: Request) -> bool:
        complete = self._awaited and not self.armed
        self._awaited &= not complete
        return complete

    def _format(self, request: Request) -> str:
        form = ",".join(request.parameters).upper()
        if form not in ("ASC,0", "REAL,32", "INT,8", "INT,16"):
            raise ScpiError(-224)
        return form

    def _source(self, request: Request) -> np.ndarray:
        if not self.get("shown", request.index):
            raise ScpiError(-221)
        codes = self.codes(request.index)
        return codes if self.get("part") == "WFM" else codes[: codes.size // 10 + 1]

    def _header(self, request: Request) -> str:
        self.settle()
        points = self._source(request).size
        stop_s = self.origin_s + points / self.record.rate_hz
        return f"{self.origin_s:.9E},{stop_s:.9E},{points},1"

    def _data(self, request: Request) -> str | bytes:
        codes, order = self._source(request), "<" if self.get("order") == "LSBF" else ">"
        if self.get("format").startswith("INT"):
            if self.get("times"):
                raise ScpiError(-221)
            if self.get("format") == "INT,8":
                return block((codes >> 8).astype(np.int8).tobytes())
            return block(codes.astype(f"{order}i2").tobytes())
        held = self.held(request.index)
        values = codes * (held.range_v / 65536) + held.centre_v
        if self.get("times"):
            values = np.column_stack([np.arange(codes.size) / self.record.rate_hz, values]).ravel()
        if self.get("format") == "REAL,32":
            return block(values.astype(f"{order}f4").tobytes())
        return ",".join(f"{value:.6E}" for value in values)


class RTP(RTO):
    identity = "Rohde&Schwarz,RTP,1320.5007k08/SIMULATED,4.70.1.0"
    adc_rate_hz = 20e9

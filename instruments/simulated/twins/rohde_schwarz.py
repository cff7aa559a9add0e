"""Simulated Rohde & Schwarz RTO and RTP oscilloscopes."""

from typing import ClassVar

import numpy as np

from instruments.simulated.receiver import Timebase
from instruments.simulated.scpi import Request, ScpiError, block
from instruments.simulated.twins.scopes import MAX_SAMPLES, ScopeTwin
from instruments.simulated.world import World


class RTO(ScopeTwin):
    """It starts with text data, times between the values, and a fixed record length."""

    identity = "Rohde&Schwarz,RTO,1329.7002k44/SIMULATED,3.60.1.0"
    has_header_mode = False
    preamble_query = r"CHAN(?:NEL)?\d:DATA:HEAD(?:ER)?\?"
    adc_rate_hz: ClassVar[float] = 10e9

    def __init__(self, world: World, name: str, port: int) -> None:
        super().__init__(world)
        self._awaited = False
        self._serve_settings()
        self.on("STOP", lambda _: self.stop())
        self.on("SINGle", lambda _: self.arm(free_running=self.get("sweep") != "NORM"))
        self.on("ACQuire:CURRent?", lambda _: self.done)
        self.on("*OPC", self._await)
        self.on("*ESR?", self._status)
        self.setting("FORMat[:DATA]", "format", "ASC,0", self._format)
        self.option("FORMat:BORDer", "order", "MSBFirst", "LSBFirst")
        self.switch("EXPort:WAVeform:INCXvalues", "times", True)
        self.switch("EXPort:WAVeform:MULTichannel", "multichannel")
        self.on("CHANnel#:DATA:HEADer?", self._header)
        self.on("CHANnel#:DATA?", self._data)

    def _serve_settings(self) -> None:
        self.option("ACQuire:MODE", "mode", "ITIMe", "RTIMe")
        self.quantity("ACQuire:COUNt", "count", 1, (1, 1))
        self.option("ACQuire:POINts:AUTO", "kept", "RECLength", "RESolution")
        self.setting("ACQuire:SRATe", "rate", self.adc_rate_hz, self._rate_hz)
        self.on("ACQuire:POINts?", lambda _: self._points())
        self.quantity("TIMebase:RANGe", "time", 1e-7, (2.5e-10, 500))
        self.quantity("TIMebase:REFerence", "reference", 50.0, (0.0, 0.0))
        self.quantity("TIMebase:HORizontal:POSition", "delay", 0.0, (0.0, 0.0))
        self.switch("CHANnel#:STATe", "shown")
        self.option("CHANnel#:COUPling", "coupling", "DCLimit", "DC", "AC")
        self.setting("CHANnel#:RANGe", "range", 0.5, lambda r: round(r.number(0.01, 10), 2))
        self.quantity("CHANnel#:OFFSet", "offset", 0.0, (0.0, 0.0))
        self.quantity("CHANnel#:POSition", "position", 0.0, (0.0, 0.0))
        self.option("CHANnel#:WAVeform1:TYPE", "decimation", "SAMPle")
        self.option("CHANnel#:WAVeform1:ARIThmetics", "arithmetics", "OFF")
        self.option("TRIGger1:MODE", "sweep", "AUTO", "NORMal", "FREerun")
        sources = (f"CHANnel{channel}" for channel in self.indices)
        self.option("TRIGger1:SOURce", "trigger", *sources, "EXTernanalog")
        self.option("TRIGger1:TYPE", "type", "EDGE", "ANEDge")
        for kind in ("EDGE", "ANEDge"):
            self.option(f"TRIGger1:{kind}:SLOPe", "slope", "POSitive", "NEGative")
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

    def _await(self, _: Request) -> None:
        self._awaited = True

    def _status(self, _: Request) -> bool:
        complete = self._awaited and not self.armed
        self._awaited &= not complete
        return complete

    def _format(self, request: Request) -> str:
        form = ",".join(request.parameters).upper()
        if form not in ("ASC,0", "REAL,32", "INT,16"):
            raise ScpiError(-224)
        return form

    def _source(self, request: Request) -> np.ndarray:
        if not self.get("shown", request.index):
            raise ScpiError(-221)
        return self.codes(request.index)

    def _header(self, request: Request) -> str:
        points = self._source(request).size
        return f"0,{points / self.record.rate_hz:.6E},{points},1"

    def _data(self, request: Request) -> str | bytes:
        codes, order = self._source(request), "<" if self.get("order") == "LSBF" else ">"
        if self.get("format") == "INT,16":
            if self.get("times"):
                raise ScpiError(-221)
            return block(codes.astype(f"{order}i2").tobytes())
        values = codes * (self.record.range_v / 65536)
        if self.get("times"):
            values = np.column_stack([np.arange(codes.size) / self.record.rate_hz, values]).ravel()
        if self.get("format") == "REAL,32":
            return block(values.astype(f"{order}f4").tobytes())
        return ",".join(f"{value:.6E}" for value in values)


class RTP(RTO):
    identity = "Rohde&Schwarz,RTP,1320.5007k08/SIMULATED,4.70.1.0"
    adc_rate_hz = 20e9

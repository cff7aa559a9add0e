"""Rohde & Schwarz RTO and RTP oscilloscopes."""

import math

from pymeasure.instruments import Instrument

from instruments.errors import InstrumentError, LinkError
from instruments.roles import Acquisition
from instruments.rounding_scope import RoundingScope
from instruments.scope import marker_range_v, with_margin

_DIVISIONS = 10
_CODES_IN_RANGE = 253 * 256
_LENGTH_MULTIPLE = 4
_EXTERNAL_LEVEL = 5
_WAITS_FOR_TRIGGER = 2**3  # a bit of STAT:OPER:COND?
_ARMING_S = 0.1  # for a firmware that never sets that bit


class RTO(RoundingScope):
    identity_pattern = r"ROHDE\s*&\s*SCHWARZ,\s*RT[OP]"
    width_commands = ("FORM:DATA INT,8", "FORM:DATA INT,16")
    greeting = ("FORM:DATA INT,16", "FORM:BORD LSBF", "EXP:WAV:INCX OFF", "EXP:WAV:MULT OFF")
    snapshot_of = ("sample_rate_hz", "samples", "range_v")
    _complete = False
    _tells_when_armed = True

    sample_rate_hz = Instrument.control(
        "ACQ:SRAT?", "ACQ:SRAT %.12g", "Control the sample rate in Sa/s."
    )
    samples = Instrument.measurement("ACQ:POIN?", "Get the length.", cast=int)

    @property
    def range_v(self) -> float:
        return self.number(f"CHAN{self._channels[0]}:RANG?")

    def set_up_inputs(self) -> None:
        self.write("STOP")
        self.write_if_able(
            "ACQ:SEGM:STAT OFF", "HDEF:STAT OFF", "EXP:WAV:DLOG OFF", "EXP:WAV:SCOP WFM"
        )
        for command in ("ACQ:MODE RTIM", "ACQ:COUN 1"):
            self.write(command)
        for channel in self._channels:
            for setting in ("STAT 1", "WAV1:TYPE SAMP", "WAV1:ARIT OFF"):
                self.write(f"CHAN{channel}:{setting}")
            self._make_plain(channel)

    def _make_plain(self, channel: int) -> None:
        # Here DC means 50 ohm.
        for setting in ("COUP DC", "OFFS 0", "POS 0"):
            self.write(f"CHAN{channel}:{setting}")
        extras = "GND OFF", "EATS LIN", "EATT 1", "INV OFF", "BAND FULL", "DIGF:STAT OFF"
        self.write_if_able(
            f"PROB{channel}:SET:ATT:MODE AUTO", *(f"CHAN{channel}:{setting}" for setting in extras)
        )

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source, kind = ("EXT", "ANED") if channel is None else (f"CHAN{channel}", "EDGE")
        if channel is not None and channel not in self._channels:
            self._make_plain(channel)
            self.set_scale(f"{source}:RANG", marker_range_v(level_v), 1)
        for setting in (f"SOUR {source}", f"TYPE {kind}", f"{kind}:SLOP POS"):
            self.write(f"TRIG1:{setting}")
        if channel is None:
            self.write_if_able("TRIG1:ANED:COUP DC", "TRIG1:ANED:GND OFF")
        self.write(f"TRIG1:LEV{channel or _EXTERNAL_LEVEL} {level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        length = _LENGTH_MULTIPLE * math.ceil(with_margin(samples) / _LENGTH_MULTIPLE)
        self.write("ACQ:POIN:AUTO RES")  # keeps the rate when the time range changes
        # The range first, since the last one may be too long for the memory at this rate.
        self.write(f"TIM:RANG {length / sample_rate_hz:.12g}")
        self.sample_rate_hz = sample_rate_hz
        self.write("TIM:REF 0")
        self.write("TIM:HOR:POS 0")
        return self.sample_rate_hz, min(self.samples, samples)

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.set_scale(f"CHAN{channel}:RANG", range_v, 1)

    def arm(self, triggered: bool) -> None:
        self.write("STOP")
        self.write(f"TRIG1:MODE {'NORM' if triggered else 'FRE'}")
        self.write_if_able(*(f"CHAN{channel}:OVER OFF" for channel in self._channels))
        self.ask("*OPC?")
        self.number("*ESR?")  # reading clears the last record's flag
        self._complete = False
        self.await_cue()
        self.write("SING")
        self.write("*OPC")
        if triggered and self._tells_when_armed:
            try:
                self.wait_until_armed(self._is_armed, InstrumentError)
            except LinkError:
                raise
            except InstrumentError:
                self._tells_when_armed = False
        elif triggered:
            self.sleep(_ARMING_S)

    def _is_armed(self) -> bool:
        return bool(int(self.number("STAT:OPER:COND?")) & _WAITS_FOR_TRIGGER) or self.is_done()

    def is_done(self) -> bool:
        # The count alone could still be the last record's, and the flag also rises on a stop.
        self._complete = self._complete or bool(int(self.number("*ESR?")) & 1)
        return self._complete and self.number("ACQ:CURR?") > 0

    def download(self, channel: int) -> Acquisition:
        with self.patiently():
            header = self.values(f"CHAN{channel}:DATA:HEAD?")
        if len(header) != 4 or header[2] < 1 or header[3] != 1:
            raise self.garbled(
                f"{self.name}: its header is not that of a plain record: {header[:4]}"
            )
        start_s, stop_s, samples, _ = header
        range_v, offset_v, position = (
            self.number(f"CHAN{channel}:{field}?") for field in ("RANG", "OFFS", "POS")
        )
        interval_s, scale = (stop_s - start_s) / samples, range_v / _CODES_IN_RANGE
        wanted = self.locate(samples, interval_s, start_s, scale)
        is_overloaded = bool(self.number(f"CHAN{channel}:OVER?"))
        scale *= 256 ** (2 - self._sample_bytes)
        codes, scale = self.ask_codes(f"CHAN{channel}:DATA?", int(samples), scale)
        offset_v -= position * range_v / _DIVISIONS
        return Acquisition(codes[wanted], scale, offset_v, self._rate_hz, range_v, is_overloaded)

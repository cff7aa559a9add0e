"""Keysight Infiniium oscilloscopes (S, 9000, 90000, MXR). InfiniiVision speaks another dialect."""

from pymeasure.instruments import Instrument

from instruments.roles import Acquisition
from instruments.scope import Oscilloscope, marker_range_v, with_margin

_PREAMBLE_FIELDS = 24


class Infiniium(Oscilloscope):
    identity_pattern = r"(KEYSIGHT|AGILENT)[^,]*,\s*((DSO|MSO|DSA)([SVZ]\d|X?9\d{3})|[MUE]XR)"
    error_query = ":SYST:ERR? STR"
    width_commands = (":WAV:FORM BYTE", ":WAV:FORM WORD")
    greeting = (
        ":SYST:HEAD OFF",
        ":WAV:FORM WORD",
        ":WAV:BYT LSBF",
        ":WAV:STR OFF",
        ":WAV:VIEW ALL",
    )
    snapshot_of = ("sample_rate_hz", "samples", "range_v")

    sample_rate_hz = Instrument.control(
        ":ACQ:SRAT?", ":ACQ:SRAT %.12g", "Control the sample rate in Sa/s."
    )
    samples = Instrument.control(":ACQ:POIN?", ":ACQ:POIN %d", "Control the length.", cast=int)

    @property
    def range_v(self) -> float:
        return self.number(f":CHAN{self._channels[0]}:RANG?")

    def set_up_inputs(self) -> None:
        for command in (":STOP", ":ACQ:MODE RTIM", ":ACQ:AVER 0", ":ACQ:INT OFF"):
            self.write(command)
        self.write_if_able(":TIM:ROLL:ENABLE 0", ":ACQ:BAND AUTO")
        for channel in self._channels:
            self.write(f":CHAN{channel}:DISP 1")
            self._make_plain(channel)

    def _make_plain(self, channel: int) -> None:
        extras = "PROB:EXT OFF", "PROB 1", "INV 0", "BWL 0"
        self.write_if_able(*(f":CHAN{channel}:{setting}" for setting in extras))
        for setting in ("INP DC50", "OFFS 0"):
            self.write(f":CHAN{channel}:{setting}")

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source = "AUX" if channel is None else f"CHAN{channel}"
        if channel is not None and channel not in self._channels:
            self._make_plain(channel)
            self.write(f":{source}:RANG {marker_range_v(level_v):.4g}")
        for setting in ("MODE EDGE", f"EDGE:SOUR {source}", "EDGE:SLOP POS"):
            self.write(f":TRIG:{setting}")
        self.write(f":TRIG:LEV {source},{level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        self.sample_rate_hz = sample_rate_hz
        self.samples = length = with_margin(samples)
        # It may deliver only what the screen spans, whatever length it reads back.
        self.write(f":TIM:RANG {length / sample_rate_hz:.12g}")
        self.write(":TIM:REF LEFT")
        self.write(":TIM:POS 0")
        return self.sample_rate_hz, min(self.samples, samples)

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.write(f":CHAN{channel}:RANG {range_v:.4g}")

    def arm(self, triggered: bool) -> None:
        self.write(":STOP")
        self.write(f":TRIG:SWE {'TRIG' if triggered else 'AUTO'}")
        self.ask("*OPC?")
        # Both flags hold until they are read, and may be an earlier record's.
        self.is_done()
        self.number(":AER?")
        self.await_cue()
        self.write(":SING")
        self.wait_until_armed(lambda: self.number(":AER?"))

    def is_done(self) -> bool:
        return bool(self.number(":ADER?"))

    def download(self, channel: int) -> Acquisition:
        self.write(f":WAV:SOUR CHAN{channel}")
        with self.patiently():
            preamble = self.values(":WAV:PRE?", cast=str)
        try:
            if len(preamble) < _PREAMBLE_FIELDS:
                raise ValueError
            fields = (float(preamble[i]) for i in (2, 4, 5, 7, 8))
            samples, interval_s, origin_s, scale, offset = fields
        except ValueError:
            raise self.garbled(f"{self.name}: its preamble is incomplete: {preamble[:3]}") from None
        wanted = self.locate(samples, interval_s, origin_s, scale)
        range_v = self.number(f":CHAN{channel}:RANG?")
        codes, scale = self.ask_codes(":WAV:DATA?", int(samples), scale)
        return Acquisition(codes[wanted], scale, offset, self._rate_hz, range_v)

"""Keysight Infiniium oscilloscopes (S, 9000, 90000, MXR). InfiniiVision speaks another dialect."""

import numpy as np
from pymeasure.instruments import Instrument

from instruments.errors import LinkError
from instruments.roles import Acquisition
from instruments.scope import Oscilloscope

_PREAMBLE_FIELDS = 24


class Infiniium(Oscilloscope):
    identity_pattern = r"(KEYSIGHT|AGILENT)[^,]*,\s*((DSO|MSO|DSA)([SVZ]\d|X?9\d{3})|[MUE]XR)"
    error_query = ":SYST:ERR? STR"
    greeting = (":SYST:HEAD OFF", ":WAV:FORM WORD", ":WAV:BYT LSBF", ":WAV:STR OFF")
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
        for channel in self._channels:
            for setting in ("DISP 1", "INP DC50", "OFFS 0"):
                self.write(f":CHAN{channel}:{setting}")

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source = "AUX" if channel is None else f"CHAN{channel}"
        self.write(f":TRIG:EDGE:SOUR {source}")
        self.write(":TRIG:EDGE:SLOP POS")
        self.write(f":TRIG:LEV {source},{level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        self.sample_rate_hz = sample_rate_hz
        self.samples = samples
        self.write(":TIM:REF LEFT")
        self.write(":TIM:POS 0")
        return self.sample_rate_hz, self.samples

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.write(f":CHAN{channel}:RANG {range_v:.4g}")

    def arm(self, triggered: bool) -> None:
        self.write(":STOP")
        self.write(f":TRIG:SWE {'TRIG' if triggered else 'AUTO'}")
        self.ask("*OPC?")
        self.is_done()  # reading clears the last record's flag
        self.write(":SING")
        self.wait_until(
            lambda: self.number(":AER?"), self.trigger_timeout_s, "it has not armed", LinkError
        )

    def is_done(self) -> bool:
        return bool(self.number(":ADER?"))

    def download(self, channel: int) -> Acquisition:
        self.write(f":WAV:SOUR CHAN{channel}")
        preamble = self.values(":WAV:PRE?", cast=str)
        try:
            if len(preamble) < _PREAMBLE_FIELDS:
                raise ValueError
            samples, interval_s, scale, offset = (float(preamble[i]) for i in (2, 4, 7, 8))
        except ValueError:
            raise self.garbled(f"{self.name}: its preamble is incomplete: {preamble[:3]}") from None
        self.check_scaling(samples, interval_s, scale)
        data = self.ask_block(":WAV:DATA?", 2 * self._samples)
        return Acquisition(np.frombuffer(data, "<i2"), scale, offset, 1 / interval_s)

"""Tektronix 5 and 6 Series MSO oscilloscopes."""

import math
from collections.abc import Sequence

import numpy as np
from pymeasure.instruments import Instrument

from instruments.errors import LinkError
from instruments.roles import Acquisition
from instruments.rounding_scope import ERROR_BITS, RoundingScope

_DIVISIONS = 10
_STATES = ("ARM", "AUT", "REA", "SAV", "TRI")


class MSO(RoundingScope):
    identity_pattern = r"TEKTRONIX,\s*MSO[56]\d(B|LP)?\s*,"
    greeting = ("HEAD 0", "VERB OFF", "DAT:ENC SRI", "DAT:WID 2")
    snapshot_of = ("sample_rate_hz", "samples", "range_v")

    sample_rate_hz = Instrument.measurement("HOR:MODE:SAMPLER?", "Get the sample rate in Sa/s.")
    samples = Instrument.control(
        "HOR:MODE:RECO?", "HOR:MODE:RECO %d", "Control the length.", cast=int
    )

    @property
    def range_v(self) -> float:
        return _DIVISIONS * self.number(f"CH{self._channels[0]}:SCALE?")

    def queued_errors(self) -> list[str]:
        # Only reading the status register releases the events.
        return [self.ask("ALLEV?")] if int(self.number("*ESR?")) & ERROR_BITS else []

    def configure(
        self,
        channels: Sequence[int],
        sample_rate_hz: float,
        samples: int,
        trigger_channel: int | None,
        trigger_level_v: float,
    ) -> tuple[float, int]:
        """Its rates (1.25, 1.5625, 3.125, 6.25 GSa/s) miss the usual ones: take the next faster."""
        self.write("HOR:MODE MAN")
        rate_hz = self.set_at_least("HOR:MODE:SAMPLER %.12g", "HOR:MODE:SAMPLER?", sample_rate_hz)
        self._rate_hz = rate_hz
        if rate_hz > sample_rate_hz:
            sample_rate_hz, samples = rate_hz, math.ceil(samples * rate_hz / sample_rate_hz)
        return super().configure(
            channels, sample_rate_hz, samples, trigger_channel, trigger_level_v
        )

    def set_up_inputs(self) -> None:
        for command in ("ACQ:STATE OFF", "ACQ:MOD SAM", "ACQ:STOPA SEQ"):
            self.write(command)
        for channel in self._channels:
            self.write(f"DISP:GLOB:CH{channel}:STATE 1")
            for setting in ("TERM 50", "COUP DC", "OFFS 0", "POS 0"):
                self.write(f"CH{channel}:{setting}")

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source = "AUX" if channel is None else f"CH{channel}"
        for setting in ("TYP EDGE", "MOD NORM", f"EDGE:SOU {source}", "EDGE:SLO RIS"):
            self.write(f"TRIG:A:{setting}")
        level = "AUXLEVEL" if channel is None else f"A:LEVEL:{source}"
        self.write(f"TRIG:{level} {level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        self.samples = samples
        self.write("HOR:DEL:MOD OFF")
        self.write("HOR:POS 0")
        return self.sample_rate_hz, self.samples

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.set_scale(f"CH{channel}:SCALE", range_v, _DIVISIONS)

    def arm(self, triggered: bool) -> None:
        self.write("ACQ:STATE OFF")
        self.write("ACQ:STATE ON")
        self.wait_until(
            lambda: self._state() == "REA" or self.is_done(),
            self.trigger_timeout_s,
            "it has not armed",
            LinkError,
        )
        if not triggered:
            self.write("TRIG FORC")

    def _state(self) -> str:
        reply = self.ask("TRIG:STATE?")
        if not reply.startswith(_STATES):
            raise self.garbled(f"{self.name}: expected a trigger state, got {reply[:40]!r}")
        return reply[:3]

    def is_done(self) -> bool:
        # The trigger's state alone could still be that of the last record.
        return not self.number("ACQ:STATE?") and self._state() == "SAV"

    def download(self, channel: int) -> Acquisition:
        # DAT:STOP does not follow the record's length.
        for setting in (f"SOU CH{channel}", "START 1", f"STOP {self._samples}"):
            self.write(f"DAT:{setting}")
        samples, interval_s, scale, zero_code, zero_v = (
            self.number(f"WFMO:{field}?") for field in ("NR_P", "XINCR", "YMULT", "YOFF", "YZERO")
        )
        self.check_scaling(samples, interval_s, scale)
        self.check_interval(interval_s)
        codes = np.frombuffer(self.ask_block("CURV?", 2 * self._samples), "<i2")
        return Acquisition(codes, scale, zero_v - zero_code * scale, self._rate_hz)

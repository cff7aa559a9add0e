"""Tektronix 5 and 6 Series MSO oscilloscopes."""

from pymeasure.instruments import Instrument

from instruments.roles import Acquisition
from instruments.rounding_scope import ERROR_BITS, RoundingScope
from instruments.scope import marker_range_v, with_margin

_DIVISIONS = 10
_STATES = ("ARM", "AUT", "REA", "SAV", "TRI")


class MSO(RoundingScope):
    identity_pattern = r"TEKTRONIX,\s*MSO[56]\d(B|LP)?\s*,"
    width_commands = ("DAT:WID 1", "DAT:WID 2")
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

    def choose_rate(self, sample_rate_hz: float) -> float:
        """Its rates (1.25, 1.5625, 3.125, 6.25 GSa/s) miss the usual ones: take the next faster."""
        self.write("HOR:MODE MAN")
        return self.set_at_least("HOR:MODE:SAMPLER %.12g", "HOR:MODE:SAMPLER?", sample_rate_hz)

    def set_up_inputs(self) -> None:
        self.write("ACQ:STATE OFF")
        self.write_if_able("ACQ:FASTA:STATE OFF", "HOR:FAST:STATE OFF", "HOR:HIST:STAT OFF")
        for command in ("ACQ:MOD SAM", "ACQ:STOPA SEQ"):
            self.write(command)
        self.write_if_able("ACQ:SEQ:NUMSEQ 1", "DAT:RES 1")
        for channel in self._channels:
            self.write(f"DISP:GLOB:CH{channel}:STATE 1")
            self._make_plain(channel)

    def _make_plain(self, channel: int) -> None:
        for setting in ("TERM 50", "COUP DC", "OFFS 0", "POS 0"):
            self.write(f"CH{channel}:{setting}")
        # After the termination, on which the full bandwidth depends.
        extras = "PROBEF:EXTA 1", "INV OFF", "BAN FUL"
        self.write_if_able(*(f"CH{channel}:{setting}" for setting in extras))

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source = "AUX" if channel is None else f"CH{channel}"
        if channel is not None and channel not in self._channels:
            self._make_plain(channel)
            self.set_scale(f"{source}:SCALE", marker_range_v(level_v), _DIVISIONS)
        for setting in ("TYP EDGE", "MOD NORM", f"EDGE:SOU {source}", "EDGE:SLO RIS"):
            self.write(f"TRIG:A:{setting}")
        self.write_if_able("TRIG:A:EDGE:COUP DC", "TRIG:B:STATE OFF")
        level = "AUXLEVEL" if channel is None else f"A:LEVEL:{source}"
        self.write(f"TRIG:{level} {level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        self.samples = with_margin(samples)
        self.write("HOR:DEL:MOD OFF")
        self.write("HOR:POS 0")
        return self.sample_rate_hz, min(self.samples, samples)

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.set_scale(f"CH{channel}:SCALE", range_v, _DIVISIONS)

    def arm(self, triggered: bool) -> None:
        self.write("ACQ:STATE OFF")
        self.write("ACQ:STATE ON")
        self.wait_until_armed(lambda: self._state() == "REA" or self.is_done())
        if not triggered:
            self.await_cue()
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
        # DAT:STOP does not follow the record's length, and may lie beyond it.
        for setting in (f"SOU CH{channel}", "START 1", f"STOP {self.longest_record}"):
            self.write(f"DAT:{setting}")
        with self.patiently():
            samples, interval_s, zero_s, zero_point, scale, zero_code, zero_v = (
                self.number(f"WFMO:{field}?")
                for field in ("NR_P", "XINCR", "XZERO", "PT_OFF", "YMULT", "YOFF", "YZERO")
            )
        wanted = self.locate(samples, interval_s, zero_s - zero_point / self._rate_hz, scale)
        range_v = _DIVISIONS * self.number(f"CH{channel}:SCALE?")
        is_overloaded = bool(self.number(f"CH{channel}:CLIP?"))
        offset_v = zero_v - zero_code * scale
        codes, scale = self.ask_codes("CURV?", int(samples), scale)
        return Acquisition(codes[wanted], scale, offset_v, self._rate_hz, range_v, is_overloaded)

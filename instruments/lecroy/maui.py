"""Teledyne LeCroy oscilloscopes that run MAUI (WaveRunner, WavePro)."""

import struct

import numpy as np

from instruments.roles import Acquisition
from instruments.rounding_scope import ERROR_BITS, RoundingScope
from instruments.scope import marker_range_v, with_margin

_VERTICAL_DIVISIONS = 8
_HORIZONTAL_DIVISIONS = 10
_DESCRIPTOR_BYTES = 346
_NEW_RECORD, _ARMED = 1, 2**13  # bits of INR?
# The armed bit can rise before the scope would see a trigger.
_ARMING_S = 0.05


def _assign(name: str, value: object) -> str:
    return f"VBS 'app.Acquisition.{name}={value}'"


def _horizontal(name: str) -> str:
    return f"VBS? 'return=app.Acquisition.Horizontal.{name}'"


class MAUI(RoundingScope):
    identity_pattern = r"LECROY,"
    width_commands = ("CFMT DEF9,BYTE,BIN", "CFMT DEF9,WORD,BIN")
    greeting = ("CHDR OFF", "CFMT DEF9,WORD,BIN", "CORD LO", "WFSU SP,0,NP,0,FP,0,SN,0")
    snapshot_of = ("sample_rate_hz", "samples", "range_v")
    _events = 0

    @property
    def sample_rate_hz(self) -> float:
        return self.number(_horizontal("SampleRate"))

    @property
    def samples(self) -> int:
        return int(self.number(_horizontal("NumPoints")))

    @property
    def range_v(self) -> float:
        return _VERTICAL_DIVISIONS * self.number(f"C{self._channels[0]}:VDIV?")

    def read_identity(self) -> str:
        return super().read_identity().removeprefix("*IDN ")

    def queued_errors(self) -> list[str]:
        if not int(self.number("*ESR?")) & ERROR_BITS:
            return []
        codes = {register: int(self.number(f"{register}?")) for register in ("CMR", "EXR", "DDR")}
        return [f"{name} code {code}" for name, code in codes.items() if code] or ["a query error"]

    def set_up_inputs(self) -> None:
        self.write("STOP")
        self.write(_assign("Horizontal.SampleMode", '"RealTime"'))
        for channel in self._channels:
            self.write(f"C{channel}:TRA ON")
            self._make_plain(channel)
            for name, value in (
                ("AverageSweeps", 1),
                ("InterpolateType", '"Linear"'),
                ("EnhanceResType", '"None"'),
                ("VerScaleVariable", True),
            ):
                self.write(_assign(f"C{channel}.{name}", value))

    def _make_plain(self, channel: int) -> None:
        for setting in ("CPL D50", "OFST 0"):
            self.write(f"C{channel}:{setting}")
        self.write_if_able(
            f"C{channel}:ATTN 1", _assign(f"C{channel}.Invert", False), f"BWL C{channel},OFF"
        )

    def set_up_trigger(self, channel: int | None, level_v: float) -> None:
        source = "EX" if channel is None else f"C{channel}"
        if channel is not None and channel not in self._channels:
            self._make_plain(channel)
            self.set_scale(f"{source}:VDIV", marker_range_v(level_v), _VERTICAL_DIVISIONS)
        self.write(f"TRSE EDGE,SR,{source},HT,OFF")
        self.write_if_able(f"{source}:TRCP DC")
        self.write(f"{source}:TRSL POS")
        self.write(f"{source}:TRLV {level_v:.4g}")

    def set_up_timebase(self, sample_rate_hz: float, samples: int) -> tuple[float, int]:
        """The time base goes in steps of 1-2-5; what it records beyond `samples` is dropped."""
        self.write(_assign("Horizontal.Maximize", '"FixedSampleRate"'))
        scale_s = with_margin(samples) / sample_rate_hz / _HORIZONTAL_DIVISIONS
        self.set_at_least(_assign("Horizontal.HorScale", "%.10g"), _horizontal("HorScale"), scale_s)
        # After the time base, since the last one may have left too little memory for this rate.
        self.write(_assign("Horizontal.SampleRate", f"{sample_rate_hz:.12g}"))
        self.write(_assign("Horizontal.HorOffsetOrigin", 0))
        self.write(_assign("Horizontal.HorOffset", 0))
        return self.sample_rate_hz, min(self.samples, samples)

    def set_range(self, range_v: float) -> None:
        for channel in self._channels:
            self.set_scale(f"C{channel}:VDIV", range_v, _VERTICAL_DIVISIONS)

    def _has_seen(self, bits: int) -> bool:
        """Reading the register clears it, so its bits are kept until the next record."""
        if not self._events & bits:
            self._events |= int(self.number("INR?"))
        return bool(self._events & bits)

    def arm(self, triggered: bool) -> None:
        self.write("STOP")
        self.number("INR?")
        self._events = 0
        self.write("TRMD SINGLE")
        self.wait_until_armed(lambda: self._has_seen(_ARMED | _NEW_RECORD))
        self.sleep(_ARMING_S)
        if not triggered:
            has_record = self.is_done()
            self.await_cue()
            if not has_record:
                self.write("FRTR")

    def is_done(self) -> bool:
        return self._has_seen(_NEW_RECORD)

    def download(self, channel: int) -> Acquisition:
        with self.patiently():
            descriptor = self.ask_block(f"C{channel}:WF? DESC", _DESCRIPTOR_BYTES)
        size, points = (struct.unpack_from("<i", descriptor, at)[0] for at in (60, 116))
        first, last = struct.unpack_from("<ii", descriptor, 124)
        gain, offset = struct.unpack_from("<ff", descriptor, 156)
        interval_s, origin_s = struct.unpack_from("<fd", descriptor, 176)
        if not (
            descriptor.startswith(b"WAVEDESC")
            and struct.unpack_from("<hh", descriptor, 32)
            == (self._sample_bytes - 1, 1)  # low byte first
            and size == self._sample_bytes * points
            and 0 <= first <= last < points <= self.longest_record
            and np.isfinite([gain, offset]).all()
        ):
            raise self.garbled(
                f"{self.name}: it describes another record than was set; "
                "it has restarted, or someone else is using it"
            )
        wanted = self.locate(last + 1 - first, interval_s, origin_s + first / self._rate_hz, gain)
        range_v = _VERTICAL_DIVISIONS * self.number(f"C{channel}:VDIV?")
        codes, gain = self.ask_codes(f"C{channel}:WF? DAT1", points, gain)
        return Acquisition(codes[first:][wanted], gain, -offset, self._rate_hz, range_v)

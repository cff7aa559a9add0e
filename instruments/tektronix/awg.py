"""The Tektronix AWG70000 and AWG5200 series."""

from typing import ClassVar

import numpy as np
from pymeasure.instruments import Instrument

from instruments.errors import InstrumentError
from instruments.generator import Generator
from instruments.roles import GeneratorLimits

_NAMES = {1: '"labapp_i"', 2: '"labapp_q"'}
_MARKER_SAMPLES = 1200
_UPLOAD_SAMPLES = 2**22
_WAITING, _RUNNING = 1, 2
_START_S = 30.0
# The trigger input cannot be switched off, but no logic signal crosses this level.
_DEAF_LEVEL_V = -5


class _TektronixAwg(Generator):
    """I is channel 1 and Q channel 2. Channel 1's first marker triggers the scope."""

    snapshot_of = ("sample_rate_hz", "amplitude_v", "output_on")
    # Every marker's bit is set, so that their order within the byte does not matter.
    _marker_byte: ClassVar[int]
    _restart: ClassVar[tuple[str, ...]]  # undoes what is particular to the model
    amplitude_queries = ("SOUR1:VOLT?", "SOUR2:VOLT?")

    sample_rate_hz = Instrument.control(
        "CLOC:SRAT?", "CLOC:SRAT %.12g", "Control the sample rate in Sa/s."
    )
    amplitude_v = Instrument.measurement("SOUR1:VOLT?", "Get I's amplitude, peak to peak.")
    output_on = Instrument.measurement("OUTP1:STAT?", "Get whether I is on.", get_process=bool)

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        self.check_settings(sample_rate_hz, amplitude_v)
        self.make_safe()
        # Lifting the mute would also switch on channels that feed something else.
        if self.number("OUTP:OFF?"):
            raise InstrumentError(f"{self.name}: its outputs are muted; release All Outputs Off")
        with self.patiently():
            for command in self._restart:
                self.write(command)
            self.write(f"CLOC:SOUR {'EFIX' if external_clock else 'INT'}")
            self.sample_rate_hz = sample_rate_hz
            self.ask("*OPC?")
        for channel in _NAMES:
            # The marker costs channel 1 a bit; channel 2 is made to match.
            self.write(f"SOUR{channel}:DAC:RES {self.limits.bits}")
            self.write(f"SOUR{channel}:VOLT {amplitude_v:.4f}")
            self.write(f"SOUR{channel}:SKEW 0")
            self.write(f"SOUR{channel}:TINP ATR")
            self.write(f"OUTP{channel}:WVAL:ANAL:STAT ZERO")
        self.write(f"TRIG:LEV {_DEAF_LEVEL_V},ATR")
        self.write("SOUR1:MARK1:VOLT:LEV:IMM:HIGH 1;LOW 0")
        # A marker that is high while the generator waits would trigger the scope too early.
        self.write("OUTP1:WVAL:MARK1 LOW")
        self.confirm(sample_rate_hz, amplitude_v)

    def _check_length(self, length: int) -> None:
        """The rule depends on the unit's options, so the instrument has the last word."""
        multiple, least, most = (self.number(f"WLIS:WAV:{q}?") for q in ("GRAN", "LMIN", "LMAX"))
        if not least <= length <= most or length % max(multiple, 1):
            raise InstrumentError(
                f"{self.name}: it plays {least:.0f} to {most:.0f} samples in multiples of "
                f"{multiple:.0f}, not {length}; change frame.duration_s"
            )

    def _upload(self, command: str, values: np.ndarray) -> None:
        for start in range(0, values.size, _UPLOAD_SAMPLES):
            piece = np.ascontiguousarray(values[start : start + _UPLOAD_SAMPLES])
            self.write_block(f"{command},{start},{piece.size},", piece)

    def load(self, samples: np.ndarray) -> None:
        channels = self.channels_of(samples)
        self._check_length(samples.size)
        self.stop()
        markers = np.zeros(samples.size, np.uint8)
        markers[:_MARKER_SAMPLES] = self._marker_byte
        with self.patiently():
            self.write("WLIS:WAV:DEL ALL")
            for name, values in zip(_NAMES.values(), channels, strict=True):
                self.write(f"WLIS:WAV:NEW {name},{values.size}")
                self._upload(f"WLIS:WAV:DATA {name}", values.astype("<f4", copy=False))
            self._upload(f"WLIS:WAV:MARK:DATA {_NAMES[1]}", markers)
            for channel, name in _NAMES.items():
                self.write(f"SOUR{channel}:CASS:WAV {name}")
            self.ask("*OPC?")

    def play(self, loop: bool) -> None:
        def start() -> None:
            for channel in _NAMES:
                self.write(f"SOUR{channel}:RMOD {'CONT' if loop else 'TRIG'}")
                self.write(f"OUTP{channel}:STAT 1")
            self.write("AWGC:RUN")
            # A trigger that comes before the generator waits for it is lost.
            self.wait_until(
                lambda: self.number("AWGC:RSTAT?") == (_RUNNING if loop else _WAITING),
                _START_S,
                "it has not started; check its clock, and awg.external_clock",
            )

        self.launch(start, None if loop else "TRIG:IMM ATR")

    def stop(self) -> None:
        self.write("AWGC:STOP")

    def make_safe(self) -> None:
        for channel in _NAMES:
            self.write(f"OUTP{channel}:STAT 0")
        self.stop()


class AWG70000(_TektronixAwg):
    """The AWG70002A and B. The AWG70001 has no second channel for Q."""

    identity_pattern = r"AWG70002"
    _marker_byte = 0xC0
    # Both channels are the bench's. Their path and offset cannot be set on every unit.
    _restart = ("*RST",)
    limits = GeneratorLimits(
        sample_rates_hz=(1.5e3, 25e9),
        length_multiple=1,
        lengths=(2400, 2 * 10**9),
        amplitudes_v=(0.25, 0.5),
        bandwidth_hz=13.5e9,
        bits=9,
    )


class AWG5200(_TektronixAwg):
    """The AWG5202, 5204 and 5208. Rates over 2.5 GSa/s need an option."""

    identity_pattern = r"AWG520[248]"
    _marker_byte = 0xF0
    # No reset, and no coupling: further channels keep their settings.
    _restart = (
        "INST:MODE AWG",
        "INST:COUP:SOUR NONE",
        "SOUR:RCC 0",
        *(
            command.format(channel)
            for channel in _NAMES
            for command in (
                "OUTP{}:PATH DCHB",
                "SOUR{}:DDR 0",
                "SOUR{}:DMOD NRZ",
                "SOUR{}:VOLT:LEV:IMM:OFFS 0",
            )
        ),
    )
    limits = GeneratorLimits(
        sample_rates_hz=(1.5e3, 5e9),
        length_multiple=1,
        lengths=(2400, 2 * 10**9),
        amplitudes_v=(0.025, 0.75),
        bandwidth_hz=2e9,
        bits=15,
    )

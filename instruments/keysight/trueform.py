"""The two-channel Keysight 33600A (Trueform) generators."""

import numpy as np
from pymeasure.instruments import Instrument

from instruments.errors import InstrumentError
from instruments.generator import Generator
from instruments.roles import GeneratorLimits

_FULL_SCALE = 32767
_NAMES = {1: "LABAPP_I", 2: "LABAPP_Q"}
_FASTEST_33612A_HZ = 660e6


class Keysight33600A(Generator):
    """I is channel 1 and Q channel 2. The Sync output triggers the scope.

    It has no command to stop, and Sync pulses even while the outputs are off. So `stop` switches
    all three off, and a single play is a burst of one cycle.
    """

    identity_pattern = r"336[12]2A"
    snapshot_of = ("sample_rate_hz", "amplitude_v", "output_on")
    limits = GeneratorLimits(
        sample_rates_hz=(1.0, 1e9),
        length_multiple=1,
        lengths=(32, 4_000_000),
        amplitudes_v=(0.001, 10.0),
        bandwidth_hz=120e6,
        bits=14,
    )
    amplitude_queries = ("SOUR1:VOLT?", "SOUR2:VOLT?")

    sample_rate_hz = Instrument.measurement("SOUR1:FUNC:ARB:SRAT?", "Get the rate in Sa/s.")
    amplitude_v = Instrument.measurement("SOUR1:VOLT?", "Get I's amplitude, peak to peak.")
    output_on = Instrument.measurement("OUTP1?", "Get whether I is on.", get_process=bool)

    def _both(self, *commands: str) -> None:
        for channel in _NAMES:
            for command in commands:
                self.write(command.format(channel))

    def _shape(self, rate_hz: float, amplitude_v: float) -> None:
        self._both(
            "SOUR{}:FUNC ARB",
            "SOUR{}:FUNC:ARB:FILT NORM",
            f"SOUR{{}}:FUNC:ARB:SRAT {rate_hz:.12g}",
            f"SOUR{{}}:VOLT {amplitude_v:.4f}",
            "SOUR{}:VOLT:OFFS 0",
        )

    def has_settings(self, sample_rate_hz: float, amplitude_v: float) -> bool:
        """Each load sets these two again, so a restart may show only in the trigger's source."""
        source = self.word("TRIG1:SOUR?", "BUS", "IMM", "EXT", "TIM")
        return source == "BUS" and super().has_settings(sample_rate_hz, amplitude_v)

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        self.check_settings(sample_rate_hz, amplitude_v)
        self.make_safe()
        if "33612A" in self.identity and sample_rate_hz > _FASTEST_33612A_HZ:
            raise InstrumentError(
                f"{self.name}: the 33612A plays at most {_FASTEST_33612A_HZ:g} Sa/s; lower "
                "awg.sample_rate_hz"
            )
        with self.patiently():
            # Both channels are the bench's, so a reset may end whatever modulates, sweeps, sums,
            # limits or couples them. It leaves the outputs off, but not Sync.
            self.write("*RST;:OUTP:SYNC OFF")
            self.write("ROSC:SOUR:AUTO OFF")
            self.write(f"ROSC:SOUR {'EXT' if external_clock else 'INT'}")
            self.ask("*OPC?")
            if external_clock and self.word("ROSC:SOUR:CURR?", "INT", "EXT") != "EXT":
                raise self.missing_reference()
            self._both("OUTP{}:LOAD 50", "OUTP{}:POL NORM", "SOUR{}:VOLT:UNIT VPP")
            self._shape(sample_rate_hz, amplitude_v)
        self._both(
            "SOUR{}:BURS:MODE TRIG", "SOUR{}:BURS:NCYC 1", "SOUR{}:BURS:PHAS 0", "TRIG{}:SOUR BUS"
        )
        for command in ("OUTP:SYNC:SOUR CH1", "OUTP1:SYNC:MODE NORM", "OUTP1:SYNC:POL NORM"):
            self.write(command)
        self.check_rate(self.number("SOUR2:FUNC:ARB:SRAT?"), sample_rate_hz)
        self.confirm(sample_rate_hz, amplitude_v)

    def load(self, samples: np.ndarray) -> None:
        channels = self.channels_of(samples)
        rate_hz, amplitude_v = self.confirmed()
        self.stop()
        self.write("FORM:BORD SWAP")
        with self.patiently():
            for (channel, name), values in zip(_NAMES.items(), channels, strict=True):
                # A name cannot be overwritten.
                self.write(f"SOUR{channel}:DATA:VOL:CLE")
                words = np.rint(values * np.float32(_FULL_SCALE)).astype("<i2")
                self.write_block(f"SOUR{channel}:DATA:ARB:DAC {name},", words)
                self.write(f"SOUR{channel}:FUNC:ARB {name}")
            # A waveform may bring a rate and an amplitude of its own.
            self._shape(rate_hz, amplitude_v)
            self.check_rate(self.sample_rate_hz, rate_hz)

    def play(self, loop: bool) -> None:
        def start() -> None:
            self._both(f"SOUR{{}}:BURS:STAT {int(not loop)}", "OUTP{} ON")
            self.write("FUNC:ARB:SYNC")
            self.write("OUTP:SYNC ON")
            self.ask("*OPC?")

        self.launch(start, None if loop else "*TRG")

    def stop(self) -> None:
        self._both("OUTP{} OFF")
        self.write("OUTP:SYNC OFF")

    def make_safe(self) -> None:
        self.stop()

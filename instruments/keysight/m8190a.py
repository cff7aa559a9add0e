"""The Keysight M8190A in its 14-bit mode, and what the M8195A shares with it."""

import numpy as np
from pymeasure.instruments import Instrument

from instruments.generator import Generator
from instruments.roles import GeneratorLimits

_FULL_SCALE = 8191
_MARKER_SAMPLES = 240
_UPLOAD_SAMPLES = 48 * 2**18
_CHUNK = 2**16  # samples that stay in the cache from one pass to the next


class M819x(Generator):
    """Every output belongs to the bench, so a reset disturbs nothing else. It leaves them off."""

    def restart(self, external_clock: bool) -> None:
        """Drop an earlier user's sequences, delays, offsets and filters, and pick the reference."""
        self.make_safe()
        with self.patiently():
            self.write("*RST")
            self.ask("*OPC?")
            self.write(":ROSC:SOUR EXT;:ROSC:FREQ 10000000" if external_clock else ":ROSC:SOUR INT")
            if external_clock and not self.number(":ROSC:SOUR:CHEC? EXT"):
                raise self.missing_reference()

    def select(self, channel: int) -> None:
        """Have each trigger play segment 1 once. Count, advance and markers go with the segment."""
        trace = f":TRAC{channel}"
        self.write(f"{trace}:SEL 1;{trace}:COUN 1;{trace}:ADV AUTO;{trace}:MARK ON")

    def stop(self) -> None:
        self.write(":ABOR")


class M8190A(M819x):
    """I is channel 1 and Q channel 2. Channel 1's sample marker triggers the scope."""

    identity_pattern = r"M8190"
    snapshot_of = ("sample_rate_hz", "amplitude_v", "output_on")
    amplitude_queries = (":DAC1:VOLT:AMPL?", ":DAC2:VOLT:AMPL?")
    limits = GeneratorLimits(
        sample_rates_hz=(125e6, 8e9),
        length_multiple=48,
        lengths=(240, 2**27),
        amplitudes_v=(0.0, 0.7),
        bandwidth_hz=3e9,
        bits=14,
    )

    sample_rate_hz = Instrument.control(
        ":FREQ:RAST?", ":FREQ:RAST %.12g", "Control the sample rate in Sa/s."
    )
    amplitude_v = Instrument.measurement(":DAC1:VOLT:AMPL?", "Get I's amplitude, peak to peak.")
    output_on = Instrument.measurement(":OUTP1:NORM?", "Get whether I is on.", get_process=bool)

    def _both(self, command: str) -> None:
        self.write(";".join(command.format(channel) for channel in (1, 2)))

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        self.check_settings(sample_rate_hz, amplitude_v)
        self.restart(external_clock)
        with self.patiently():
            self.write(":INST:COUP:STAT 1")
            # The width limits the rate, so they go in one message.
            self.write(
                ":FREQ:RAST:SOUR1 INT;:FREQ:RAST:SOUR2 INT;"
                f":FREQ:RAST {sample_rate_hz:.12g};:TRAC1:DWID WPR;:TRAC2:DWID WPR"
            )
            self.ask("*OPC?")
        self._both(":FUNC{}:MODE ARB")
        self._both(":OUTP{}:ROUT DAC")
        self._both(f":DAC{{}}:VOLT:AMPL {amplitude_v:.4f}")
        self._both(":DAC{}:VOLT:OFFS 0")
        self._both(":INIT:GATE{} OFF")
        # A pulse at the trigger input would play the frame again.
        self._both(":TRIG:BEG{}:HWD ON")
        self.write(":MARK1:SAMP:VOLT:AMPL 0.5;:MARK1:SAMP:VOLT:OFFS 0.25")
        self.confirm(sample_rate_hz, amplitude_v)

    def load(self, samples: np.ndarray) -> None:
        channels = self.channels_of(samples)
        self.stop()
        for channel, values in enumerate(channels, start=1):
            words = np.empty(values.size, "<i2")
            for first in range(0, words.size, _CHUNK):
                part = slice(first, first + _CHUNK)
                words[part] = np.rint(values[part] * np.float32(_FULL_SCALE))
            words <<= 2  # the two lowest bits are the markers
            words[: min(_MARKER_SAMPLES, words.size // 2)] |= channel == 1
            with self.patiently():
                self.write(f":TRAC{channel}:DEL:ALL")
                self.write(f":TRAC{channel}:DEF 1,{words.size}")
                for offset in range(0, words.size, _UPLOAD_SAMPLES):
                    piece = words[offset : offset + _UPLOAD_SAMPLES]
                    self.write_block(f":TRAC{channel}:DATA 1,{offset},", piece)
                self.select(channel)

    def play(self, loop: bool) -> None:
        def start() -> None:
            self._both(":OUTP{}:NORM ON")
            self._both(f":INIT:CONT{{}} {'ON' if loop else 'OFF'}")
            self.write(":INIT:IMM")
            self.ask("*OPC?")

        self.launch(start, None if loop else ":TRIG:BEG1")

    def make_safe(self) -> None:
        self._both(":OUTP{0}:NORM OFF;:OUTP{0}:COMP OFF")
        self._both(":ABOR{}")  # an earlier user may have uncoupled the channels

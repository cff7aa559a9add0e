"""The Keysight M8190A in its 14-bit mode."""

import numpy as np
from pymeasure.instruments import Instrument

from instruments.generator import Generator
from instruments.roles import GeneratorLimits

_FULL_SCALE = 8191
_MARKER_SAMPLES = 240
_UPLOAD_SAMPLES = 48 * 2**18
_CHUNK = 2**16  # samples that stay in the cache from one pass to the next


class M8190A(Generator):
    """I is channel 1 and Q channel 2. Channel 1's sample marker triggers the scope."""

    identity_pattern = r"M8190"
    snapshot_of = ("sample_rate_hz", "amplitude_v", "output_on")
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
        for channel in (1, 2):
            self.write(command.format(channel))

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        self.check_settings(sample_rate_hz, amplitude_v)
        self.make_safe()
        self.write(":INST:COUP:STAT 1")
        self._both(":TRAC{}:DWID WPR")
        self.sample_rate_hz = sample_rate_hz
        self.write(f":ROSC:SOUR {'EXT' if external_clock else 'INT'}")
        if external_clock:
            self.write(":ROSC:FREQ 10000000")
        self._both(":FUNC{}:MODE ARB")
        self._both(":OUTP{}:ROUT DAC")
        self._both(f":DAC{{}}:VOLT:AMPL {amplitude_v:.4f}")
        self.write(":INIT:GATE OFF")
        self.check_rate(self.sample_rate_hz, sample_rate_hz)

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
            self.write(f":TRAC{channel}:DEL:ALL")
            self.write(f":TRAC{channel}:DEF 1,{words.size}")
            for offset in range(0, words.size, _UPLOAD_SAMPLES):
                piece = words[offset : offset + _UPLOAD_SAMPLES]
                self.write_block(f":TRAC{channel}:DATA 1,{offset},", piece)
            self.write(f":TRAC{channel}:SEL 1")

    def play(self, loop: bool) -> None:
        self.stop()
        self._both(":OUTP{}:NORM ON")
        self.write(f":INIT:CONT {'ON' if loop else 'OFF'}")
        self.write(":INIT:IMM")
        self.ask("*OPC?")
        if not loop:
            self.write(":TRIG:BEG1")

    def stop(self) -> None:
        self.write(":ABOR")

    def make_safe(self) -> None:
        self._both(":OUTP{}:NORM OFF")
        self.stop()

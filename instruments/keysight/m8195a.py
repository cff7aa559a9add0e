"""The Keysight M8195A, which plays far faster than a frame is made."""

import math

import numpy as np
from pymeasure.instruments import Instrument

from instruments.errors import InstrumentError
from instruments.keysight.m8190a import M819x
from instruments.resampling import interpolated, rounded
from instruments.roles import GeneratorLimits

_FULL_SCALE = 127
_RASTERS_HZ = 53.76e9, 65e9
_DIVIDERS = 4, 2  # those that give two channels the large memory, with the least data first
_MARKER_S = 1e-7
_UPLOAD_SAMPLES = 2**22
_MOST_SAMPLES = 2**27  # of each channel, which this computer holds at one byte each
# The outputs in use in each mode. A unit with two channels may refuse commands for the others.
_OUTPUTS = {"SING": "1", "DUAL": "14", "MARK": "134", "FOUR": "1234", "DCD": "1234", "DCM": "1234"}


def clocking(sample_rate_hz: float) -> tuple[int, int]:
    """Return the factor k and the divider d that put the raster k d rate in range; rates in Sa/s.

    >>> clocking(2e9)
    (7, 4)
    """
    for divider in _DIVIDERS:
        factor = math.ceil(_RASTERS_HZ[0] / (divider * sample_rate_hz))
        if factor * divider * sample_rate_hz <= _RASTERS_HZ[1]:
            return factor, divider
    raise ValueError(f"No whole multiple of {sample_rate_hz:g} Sa/s is a rate of the M8195A.")


class M8195A(M819x):
    """I is output 1 and Q output 2. Output 3 is the marker that triggers the scope.

    Rates and lengths, in `limits` too, are those of the frame before it is interpolated.
    """

    identity_pattern = r"M8195A"
    snapshot_of = ("sample_rate_hz", "raster_hz", "amplitude_v", "output_on")
    amplitude_queries = (":VOLT1?", ":VOLT2?")
    limits = GeneratorLimits(
        sample_rates_hz=(2.5e8, 6.5e9),  # each of them has a factor, of at least 4
        length_multiple=256,
        lengths=(512, 2**24),
        amplitudes_v=(0.075, 1.0),
        bandwidth_hz=25e9,
        # The DAC has 8, but spreads its rounding noise over some 30 times a frame's band.
        bits=10,
    )
    _factor = 1

    raster_hz = Instrument.measurement(":FREQ:RAST?", "Get the DAC's own rate in Sa/s.")
    amplitude_v = Instrument.measurement(":VOLT1?", "Get I's amplitude, peak to peak.")
    output_on = Instrument.measurement(":OUTP1?", "Get whether I is on.", get_process=bool)

    @property
    def sample_rate_hz(self) -> float:
        """Get the rate at which a frame's samples are played, in Sa/s."""
        divider = int(self.word(":INST:MEM:EXT:RDIV?", "DIV1", "DIV2", "DIV4")[-1])
        return float(self.raster_hz / divider / self._factor)

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        self.check_settings(sample_rate_hz, amplitude_v)
        self.restart(external_clock)
        self._factor, divider = clocking(sample_rate_hz)
        with self.patiently():
            # The divider must make room in the large memory before Q moves there.
            self.write(
                f":INST:DACM DCM;:INST:MEM:EXT:RDIV DIV{divider};:TRAC1:MMOD EXT;:TRAC2:MMOD EXT"
            )
            self.write(f":FREQ:RAST {sample_rate_hz * self._factor * divider:.12g}")
            self.ask("*OPC?")
        # A pulse at the trigger input would play the frame again.
        self.write(":FUNC:MODE ARB;:INIT:GATE OFF;:TRIG:BEG:HWD ON")
        for channel in (1, 2):
            self.write(f":VOLT{channel} {amplitude_v:.4f};:VOLT{channel}:OFFS 0")
        self.write(":VOLT3 0.5;:VOLT3:OFFS 0.25")
        # In another mode the marker bytes would be played as samples.
        modes = [self.word(":INST:DACM?", *_OUTPUTS)]
        modes += [self.word(f":TRAC{channel}:MMOD?", "EXT", "INT", "NONE") for channel in (1, 2)]
        if modes != ["DCM", "EXT", "EXT"]:
            raise InstrumentError(
                f"{self.name}: it needs two channels with markers in the large memory, but its "
                f"modes are {', '.join(modes)}; check its options"
            )
        self.confirm(sample_rate_hz, amplitude_v)

    def _codes(self, values: np.ndarray) -> np.ndarray:
        """Return one channel's bytes, at the same gain whatever the waveform.

        Scaling an overshoot down would change V_A, and clipping it would add noise. Tones whose
        amplitudes add up to no more than full scale never overshoot, even when predistorted.
        """
        codes, first = np.empty(values.size * self._factor, np.int8), 0
        # Half a step past full scale rounds to full scale.
        most = (_FULL_SCALE + 0.5) / _FULL_SCALE

        def in_steps(piece: np.ndarray) -> np.ndarray:
            if (peak := max(piece.max(), -piece.min())) > most:
                raise InstrumentError(
                    f"{self.name}: between its samples the waveform reaches {peak:.3f} of full "
                    "scale; make the waveform smaller by that factor"
                )
            return np.asarray(np.clip(piece, -1, 1) * np.float32(_FULL_SCALE))

        for piece in rounded(map(in_steps, interpolated(values, self._factor))):
            # A tie in the running sum can round a sample at full scale one step further.
            codes[first : first + piece.size] = np.clip(piece, -_FULL_SCALE, _FULL_SCALE)
            first += piece.size
        return codes

    def load(self, samples: np.ndarray) -> None:
        channels = self.channels_of(samples)
        data_rate_hz = self.confirmed()[0] * self._factor
        length = samples.size * self._factor
        if length > _MOST_SAMPLES:
            raise InstrumentError(
                f"{self.name}: at its own rate the frame has {length} samples, over the limit of "
                f"{_MOST_SAMPLES}; make frame.duration_s less than "
                f"{0.99 * _MOST_SAMPLES / data_rate_hz:.3g}"
            )
        i, q = map(self._codes, channels)
        marked = min(round(_MARKER_S * data_rate_hz), length // 2)
        self.stop()
        with self.patiently():
            # Both act on every channel in the large memory.
            self.write(":TRAC1:DEL:ALL")
            self.write(f":TRAC1:DEF 1,{length}")
            for offset in range(0, length, _UPLOAD_SAMPLES):
                part = slice(offset, offset + _UPLOAD_SAMPLES)
                pairs = np.zeros((i[part].size, 2), np.int8)  # a sample, then its markers
                pairs[:, 0] = i[part]
                pairs[: max(marked - offset, 0), 1] = 1
                self.write_block(f":TRAC1:DATA 1,{offset},", pairs.ravel())
                self.write_block(f":TRAC2:DATA 1,{offset},", q[part])
            self.select(1)

    def play(self, loop: bool) -> None:
        def start() -> None:
            self.write(f":OUTP1 ON;:OUTP2 ON;:OUTP3 ON;:INIT:CONT {'ON' if loop else 'OFF'}")
            self.write(":INIT:IMM")
            self.ask("*OPC?")

        self.launch(start, None if loop else ":TRIG:BEG")

    def make_safe(self) -> None:
        self.stop()
        outputs = _OUTPUTS[self.word(":INST:DACM?", *_OUTPUTS)]
        self.write(";".join(f":OUTP{output} OFF" for output in outputs))

"""Bob's optics and electronics: the beat with the LO, the balanced detector and the ADC."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from instruments.detector import ELECTRON, watts
from instruments.simulated import channel, filters, kernels
from instruments.simulated.controller import Dither
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.threads import side_by_side

_CHUNK = 2**16
_HISTORY = kernels.DETECTOR_TAPS - 1  # samples before a chunk that the detector still remembers
_REFERENCE_LO_DBM = 9.0
_OFFSET_V = 0.002
_JITTER_SAMPLES = 4096
_TONE_REACH = 1.5  # the tones lie within this many times the highest subcarrier's frequency


@dataclass(frozen=True)
class Light:
    """What enters the channel, at the AWG's rate in sqrt(photons/s), and the LO that meets it."""

    field: np.ndarray | None  # rows of real and imaginary parts; None in the dark
    idle: np.ndarray  # the field before and after a single play
    looped: bool
    rate_hz: float
    beat_hz: float
    lo_angle: float | None  # of the quadrature that a locked LO measures
    lo_power_w: float
    photon_j: float
    blocked: bool = False  # by Alice's shutter or switch
    dither: Dither | None = None

    def window(self, first: int, size: int) -> np.ndarray:
        field = self._played(first, size)
        return self.dither.applied(field, first, self.rate_hz) if self.dither else field

    def _played(self, first: int, size: int) -> np.ndarray:
        assert self.field is not None
        length = self.field.shape[1]
        if 0 <= first <= length - size:
            return self.field[:, first : first + size]
        if self.looped:
            return self.field.take(np.arange(first, first + size) % length, axis=1)
        window = np.repeat(self.idle, size, axis=1)
        played = self.field[:, min(max(first, 0), length) : max(first + size, 0)]
        window[:, max(-first, 0) :][:, : played.shape[1]] = played
        return window


@dataclass(frozen=True)
class Timebase:
    rate_hz: float
    samples: int
    range_v: float
    late_s: float = 0.0  # from the AWG's start to the record's, where no marker ties them


def _detector_response(bandwidth_hz: float, rate_hz: float) -> np.ndarray:
    """Return a two-pole Butterworth as taps, tapered to their span."""
    ratio = 1j * fft.rfftfreq(256, 1 / rate_hz) / bandwidth_hz
    impulse = np.roll(fft.irfft(1 / (ratio**2 + np.sqrt(2) * ratio + 1)), 6)[
        : kernels.DETECTOR_TAPS
    ]
    taper = np.minimum(1, np.minimum(np.arange(1, 25), np.arange(24, 0, -1)) / 5)
    return impulse * taper / np.sum(impulse * taper)


def _folding_gain(frequencies_hz: np.ndarray, bandwidth_hz: float, rate_hz: float) -> np.ndarray:
    """Return |H(f)| / |H(alias of f)|, with |H|^2 = 1 / (1 + (f / bandwidth)^4).

    The detector's taps act after sampling, so by themselves they would take f for its alias.
    """
    alias_hz = frequencies_hz - rate_hz * np.rint(frequencies_hz / rate_hz)
    alias, true = (np.square(np.square(f / bandwidth_hz)) for f in (alias_hz, frequencies_hz))
    return np.asarray(np.sqrt((1 + alias) / (1 + true)))


class _Sine:
    """amplitude sin(2 pi cycles n + a random phase), of which any thread can have any stretch."""

    def __init__(self, amplitude: float, cycles: float, rng: np.random.Generator) -> None:
        self._step, self._phase = 2 * np.pi * cycles, rng.uniform(0, 2 * np.pi)
        angles = self._step * np.arange(max(_CHUNK, _HISTORY))
        self._cos, self._sin = amplitude * np.cos(angles), amplitude * np.sin(angles)

    def take(self, first: int, count: int) -> np.ndarray:
        angle = self._phase + self._step * first
        return np.asarray(np.sin(angle) * self._cos[:count] + np.cos(angle) * self._sin[:count])


class Detection:
    """Renders one record. Photocurrents are in units where vacuum has variance 1 per sample."""

    def __init__(
        self,
        light: Light,
        timebase: Timebase,
        truth: Simulation,
        hardware: Hardware,
        rng: np.random.Generator,
    ) -> None:
        self._light, self._timebase, self._truth, self._rng = light, timebase, truth, rng
        self._hardware = hardware
        self._rate_hz = timebase.rate_hz * (1 + truth.clock_ppm * 1e-6)
        self._turns, self._turned = rng.random(), 0
        self._dither = None
        if truth.dither_hz:
            # The integral of the frequency's swing, in turns.
            depth = truth.dither_hz / (2 * np.pi * truth.dither_rate_hz)
            self._dither = _Sine(depth, truth.dither_rate_hz / self._rate_hz, self._fault_rng())
        # Each port's angle from the LO, its delay and its electrical gain.
        self._ports = [(0.0, 0.0, 1.0)]
        if hardware.receiver == "heterodyne":
            angle = -np.pi / 2 - truth.hybrid_phase_error_rad
            self._ports.append((angle, truth.hybrid_delay_s, truth.hybrid_gain_ratio))

    def _fault_rng(self) -> np.random.Generator:
        """Return a new generator, so that a fault leaves the record's other noise as it is."""
        return self._rng.spawn(1)[0]

    def _shot_noise_v(self, lo_power_w: float) -> float:
        electrons = self._hardware.efficiency * lo_power_w / self._light.photon_j * self._rate_hz
        return float(self._hardware.detector_gain_v_per_a * ELECTRON * np.sqrt(electrons))

    def _response_v(self, lo_power_w: float) -> np.ndarray:
        """Return the taps from a photocurrent to volts, with this power on one detector."""
        compression = (1 + (lo_power_w / self._truth.lo_saturation_w) ** 8) ** -0.25
        response = _detector_response(self._hardware.detector_bandwidth_hz, self._rate_hz)
        return np.asarray(response * compression * self._shot_noise_v(lo_power_w), np.float32)

    def _intensity_noise(self, lo_power_w: float) -> kernels.WhiteNoise | None:
        """Over shot noise, its variance is RIN eta P / (2 h nu CMRR). All ports share it."""
        truth = self._truth
        if truth.rin_db_per_hz is None or not lo_power_w:
            return None
        electrons_per_s = self._hardware.efficiency * lo_power_w / self._light.photon_j
        variance = 10 ** ((truth.rin_db_per_hz - truth.cmrr_db) / 10) * electrons_per_s / 2
        return kernels.WhiteNoise(self._fault_rng(), np.sqrt(variance))

    def _spur(self) -> _Sine | None:
        light, truth = self._light, self._truth
        ratio = truth.spur_shot_ratio if light.blocked else 1.0
        amplitude_v = truth.spur_v * (ratio if light.lo_power_w else truth.spur_dark_ratio)
        if not amplitude_v:
            return None
        return _Sine(amplitude_v, truth.spur_hz / self._rate_hz, self._fault_rng())

    def _before_folding(self) -> Light:
        """Return the light, with what beats above half the sample rate as weak as it really is."""
        light, hardware = self._light, self._hardware
        top_bin = max(abs(hardware.bins.start), abs(hardware.bins.stop))
        top_hz = _TONE_REACH * top_bin * light.rate_hz / hardware.fft_size
        if light.field is None or abs(light.beat_hz) + top_hz < self._rate_hz / 2:
            return light

        def gain(frequencies_hz: np.ndarray) -> np.ndarray:
            beats_hz = frequencies_hz + light.beat_hz
            return _folding_gain(beats_hz, hardware.detector_bandwidth_hz, self._rate_hz)

        field = filters.by_spectrum(light.field, gain, light.rate_hz, light.looped)
        return replace(light, field=field, idle=light.idle * gain(np.zeros(1)).item())

    def _beat_turns(self, count: int) -> np.ndarray:
        light, truth = self._light, self._truth
        if light.lo_angle is not None:
            wander = self._rng.normal(0, truth.lo_jitter_rad, count // _JITTER_SAMPLES + 1)
            turns = (wander - float(light.lo_angle)) / (2 * np.pi)
            return np.repeat(turns.astype(np.float32), _JITTER_SAMPLES)[:count]
        # White kicks give the Lorentzian line, and their sums are Gaussian within a few samples.
        kick = np.sqrt(12 * truth.linewidth_hz / (2 * np.pi * self._rate_hz)) / 2**16
        kicks = self._rng.bit_generator.random_raw(count // 4 + 1).view(np.int16)
        turns, steady = np.empty(count, np.float32), light.beat_hz / self._rate_hz
        self._turns = kernels.beat_phase(self._turns, steady, kicks, kick, turns)
        if self._dither:
            swing = self._dither.take(self._turned, count)
            turns += swing - np.rint(swing)  # whole turns would use up float32's digits
        self._turned += count
        return turns

    def _beats(self) -> Iterator[np.ndarray | None]:
        """Yield the phase of each chunk and its history. A walk can only be drawn in order."""
        turns = self._beat_turns(_HISTORY)
        for first in range(0, self._timebase.samples, _CHUNK):
            if self._light.field is None:
                yield None
            else:
                count = min(_CHUNK, self._timebase.samples - first)
                yield (turns := np.concatenate([turns[-_HISTORY:], self._beat_turns(count)]))

    def _add_signal(
        self, current: np.ndarray, light: Light, port: int, first: int, turns: np.ndarray
    ) -> None:
        """Add 2 Re(sqrt(eta) E exp(j phase)) / sqrt(rate) to a current from sample `first` on."""
        truth, (angle, delay_s, _) = self._truth, self._ports[port]
        table, reach = channel.response_table(truth, light.rate_hz)
        step = light.rate_hz / self._rate_hz
        start = (
            first * step
            - (truth.trigger_delay_s + delay_s - self._timebase.late_s) * light.rate_hz
            - reach
        )
        window = light.window(int(np.floor(start)), int(current.size * step) + table.shape[1] + 2)
        field = np.empty((2, current.size), np.float32)
        kernels.resample(window[0], window[1], table, start % 1, step, field)
        scale = 2 * np.sqrt(self._hardware.efficiency / len(self._ports) / self._rate_hz)
        offset = angle / (2 * np.pi) - light.beat_hz * delay_s
        kernels.add_beat(field, turns, offset, scale, current)

    def codes(self) -> list[np.ndarray]:
        """Return each detector's record as ADC codes, left-justified in int16."""
        light, truth, timebase = self._before_folding(), self._truth, self._timebase
        lo_power_w = light.lo_power_w / len(self._ports)
        response = self._response_v(lo_power_w)
        nominal = self._response_v(watts(self._hardware.lo_power_dbm) / len(self._ports))
        limit_v = truth.saturation_shot_rms * float(np.linalg.norm(nominal))
        intensity, spur = self._intensity_noise(lo_power_w), self._spur()
        reference_v = self._shot_noise_v(watts(_REFERENCE_LO_DBM))
        electronic_v = float(np.sqrt(truth.electronic_noise) * reference_v)
        levels = 2**truth.adc_bits
        adc = truth.output_swing_v, timebase.range_v / levels, levels
        gains = [gain for *_, gain in self._ports]
        vacuum = [kernels.WhiteNoise(self._rng) for _ in gains]
        electronic = [kernels.WhiteNoise(self._rng, electronic_v * g, _OFFSET_V) for g in gains]
        codes = np.empty((len(gains), timebase.samples), np.int16)

        def render(first: int, turns: np.ndarray | None) -> None:
            for port, out in enumerate(codes[:, first : first + _CHUNK]):
                current = vacuum[port].take(first, _HISTORY + out.size)
                if intensity:
                    current += intensity.take(first, current.size)
                if turns is not None:
                    self._add_signal(current, light, port, first - _HISTORY, turns)
                volts = electronic[port].take(first, out.size)
                kernels.add_filtered(current, response * gains[port], volts)
                if own_limit_v := limit_v * gains[port]:
                    volts = own_limit_v * np.tanh(volts / own_limit_v)
                if spur:
                    volts += spur.take(first, out.size)
                kernels.quantise(volts, *adc, out)

        side_by_side(render, range(0, timebase.samples, _CHUNK), self._beats())
        return list(codes)

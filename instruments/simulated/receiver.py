"""Bob's optics and electronics: the beat with the LO, the balanced detector and the ADC."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from instruments.detector import ELECTRON, watts
from instruments.simulated import channel, kernels
from instruments.simulated.settings import Hardware, Simulation

_CHUNK = 2**15
_DETECTOR_TAPS = 24
_REFERENCE_LO_DBM = 9.0
_OFFSET_V = 0.002
_JITTER_SAMPLES = 4096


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

    def window(self, first: int, size: int) -> np.ndarray:
        assert self.field is not None
        length = self.field.shape[1]
        if self.looped:
            return self.field.take(np.arange(first, first + size), axis=1, mode="wrap")
        window = np.repeat(self.idle, size, axis=1)
        played = self.field[:, min(max(first, 0), length) : max(first + size, 0)]
        window[:, max(-first, 0) :][:, : played.shape[1]] = played
        return window


@dataclass(frozen=True)
class Timebase:
    rate_hz: float
    samples: int
    range_v: float


def _detector_response(bandwidth_hz: float, rate_hz: float) -> np.ndarray:
    """Return a two-pole Butterworth as taps, tapered to their span."""
    ratio = 1j * fft.rfftfreq(256, 1 / rate_hz) / bandwidth_hz
    impulse = np.roll(fft.irfft(1 / (ratio**2 + np.sqrt(2) * ratio + 1)), 6)[:_DETECTOR_TAPS]
    taper = np.minimum(1, np.minimum(np.arange(1, 25), np.arange(24, 0, -1)) / 5)
    return impulse * taper / np.sum(impulse * taper)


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
        self._phase = 2 * np.pi * rng.random()
        # Each port's angle from the LO, its delay and its electrical gain.
        self._ports = [(0.0, 0.0, 1.0)]
        if hardware.receiver == "heterodyne":
            angle = -np.pi / 2 - truth.hybrid_phase_error_rad
            self._ports.append((angle, truth.hybrid_delay_s, truth.hybrid_gain_ratio))

    def _shot_noise_v(self, lo_power_w: float) -> float:
        electrons = self._hardware.efficiency * lo_power_w / self._light.photon_j * self._rate_hz
        return float(self._hardware.detector_gain_v_per_a * ELECTRON * np.sqrt(electrons))

    def _normal(self, size: int) -> np.ndarray:
        return self._rng.standard_normal(size, np.float32)

    def _beat_phase(self, count: int) -> np.ndarray:
        light, truth = self._light, self._truth
        if light.lo_angle is not None:
            wander = truth.lo_jitter_rad * self._normal(count // _JITTER_SAMPLES + 1)
            return np.repeat(wander - float(light.lo_angle), _JITTER_SAMPLES)[:count]
        # White kicks give the Lorentzian line, and their sums are Gaussian within a few samples.
        kick = np.sqrt(12 * 2 * np.pi * truth.linewidth_hz / self._rate_hz)
        kicks = (self._rng.random(count, np.float32) - 0.5) * float(kick)
        phase = np.empty(count, np.float32)
        steady = 2 * np.pi * light.beat_hz / self._rate_hz
        self._phase = kernels.beat_phase(self._phase, steady, kicks, phase)
        return phase

    def _photocurrents(self, first: int, count: int) -> np.ndarray:
        """Return 2 Re(sqrt(eta) E exp(j phase)) / sqrt(rate) + vacuum, shape (ports, count)."""
        light, truth = self._light, self._truth
        currents = self._normal(len(self._ports) * count).reshape(-1, count)
        if light.field is None:
            return currents
        table, reach = channel.response_table(truth, light.rate_hz)
        step, phase = light.rate_hz / self._rate_hz, self._beat_phase(count)
        scale = float(2 * np.sqrt(self._hardware.efficiency / len(self._ports) / self._rate_hz))
        field = np.empty((2, count), np.float32)
        for current, (angle, delay_s, _) in zip(currents, self._ports, strict=True):
            start = first * step - (truth.trigger_delay_s + delay_s) * light.rate_hz - reach
            window = light.window(int(np.floor(start)), int(count * step) + table.shape[1] + 2)
            kernels.resample(window[0], window[1], table, start % 1, step, field)
            own = phase + float(angle - 2 * np.pi * light.beat_hz * delay_s)
            current += (field[0] * np.cos(own) - field[1] * np.sin(own)) * scale
        return currents

    def codes(self) -> list[np.ndarray]:
        """Return each detector's record as ADC codes, left-justified in int16."""
        truth, timebase = self._truth, self._timebase
        lo_power_w = self._light.lo_power_w / len(self._ports)
        compression = (1 + (lo_power_w / truth.lo_saturation_w) ** 8) ** -0.25
        response = _detector_response(self._hardware.detector_bandwidth_hz, self._rate_hz)
        response = (response * compression * self._shot_noise_v(lo_power_w)).astype(np.float32)
        reference_v = self._shot_noise_v(watts(_REFERENCE_LO_DBM))
        electronic_v = float(np.sqrt(truth.electronic_noise) * reference_v)
        levels = 2**truth.adc_bits
        step_v = timebase.range_v / levels
        codes = np.empty((len(self._ports), timebase.samples), np.int16)
        currents = self._photocurrents(1 - response.size, response.size - 1)
        for first in range(0, timebase.samples, _CHUNK):
            outs = codes[:, first : first + _CHUNK]
            fresh = self._photocurrents(first, outs.shape[1])
            currents = np.hstack([currents[:, 1 - response.size :], fresh])
            for current, out, (*_, gain) in zip(currents, outs, self._ports, strict=True):
                added_v = self._normal(out.size) * (electronic_v * gain) + _OFFSET_V
                if truth.spur_v:
                    turns = truth.spur_hz / self._rate_hz * (first + np.arange(out.size))
                    added_v += truth.spur_v * np.sin(2 * np.pi * turns)
                swing_v = truth.output_swing_v
                kernels.digitise(current, response * gain, added_v, swing_v, step_v, levels, out)
        return list(codes)

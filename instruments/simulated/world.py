"""The state that the twins share, and the light that follows from it."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instruments.detector import LIGHT_SPEED, PLANCK
from instruments.simulated import channel, local_oscillator
from instruments.simulated.faults import Faults
from instruments.simulated.receiver import Detection, Light, Timebase
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.transmitter import amplify, modulate

_RECORD_S = 0.1
_READING_S = 0.01
_CONTROLLER_ERROR_V = 0.01
_DEFAULT_HZ = LIGHT_SPEED / 1550e-9


@dataclass(frozen=True)
class Emission:
    power_w: float = 0.0
    frequency_hz: float = _DEFAULT_HZ


@dataclass(frozen=True)
class Drive:
    """The AWG's two outputs in volts, shape (2, samples)."""

    volts: np.ndarray
    rate_hz: float
    looped: bool


_SILENCE = Drive(np.zeros((2, 64), np.float32), 1e9, looped=True)


class World:
    def __init__(self, truth: Simulation, hardware: Hardware) -> None:
        self.truth = truth
        self.hardware = hardware
        self.faults = Faults(truth.faults, truth.seed)
        self.lasers = {"signal_laser": Emission(), "lo_laser": Emission()}
        self.loop: Drive | None = None
        self.supply_v: dict[int, float] = {}
        self.paddles_rad: tuple[float, ...] = ()  # each paddle's angle; none on a bench without
        self.attenuation_db = 0.0
        self.shutter_open = False
        self.switch_open = True  # as on a bench without one
        self.on_trigger: Callable[[Drive], None] = lambda _: None
        self._seeds = np.random.SeedSequence(truth.seed)
        self._lock = threading.Lock()
        self._last_loop: tuple[Drive, Simulation, np.ndarray] | None = None
        self._ticks_s = 0.0
        self._started = time.monotonic()

    def begin_watch(self) -> None:
        """From now on, note each output that rises past its limit."""

    def clock(self) -> float:
        """Return seconds. With a seed they pass only as things are measured, so that runs repeat."""
        return time.monotonic() - self._started if self.truth.seed is None else self._ticks_s

    def _measure(self, duration_s: float) -> np.random.Generator:
        with self._lock:
            self._ticks_s += duration_s
            return np.random.Generator(np.random.SFC64(self._seeds.spawn(1)[0]))

    def _amplified(self, drive: Drive) -> np.ndarray:
        """Return the volts at the modulator. A loop is kept, since the meter reads it often."""
        if drive is _SILENCE:
            return drive.volts
        last, truth = self._last_loop, self.truth
        if last and last[0] is drive and last[1] is truth:
            return last[2]
        volts = amplify(drive.volts, drive.rate_hz, drive.looped, truth)
        self._last_loop = (drive, truth, volts) if drive.looped else None
        return volts

    def _transmission(self, volts: np.ndarray) -> np.ndarray:
        bias_v = np.array([self.supply_v.get(c, 0.0) for c in self.hardware.bias_channels])
        if bias_v.size:
            bias_v -= self.truth.bias_drift_v_per_s * self.clock()
        else:
            bias_v = np.array(self.truth.bias_points_v) + _CONTROLLER_ERROR_V
        return modulate(volts, bias_v, self.truth, self.hardware)

    def _full_power_w(self) -> float:
        """Return the power at the meter if the modulator passed everything."""
        loss_db = self.truth.modulator_loss_db + self.attenuation_db
        return float(
            self.lasers["signal_laser"].power_w
            * 10 ** (-loss_db / 10)
            * self.shutter_open
            * self.switch_open
        )

    def meter_power_w(self) -> float:
        noise = self._measure(_READING_S).normal(0, self.truth.meter_noise_w)
        field = self._transmission(self._amplified(self.loop or _SILENCE))
        return float(self._full_power_w() * 2 * np.square(field).mean(dtype=float) + noise)

    def expose(
        self, timebase: Timebase, drive: Drive | None = None
    ) -> Callable[[], list[np.ndarray]]:
        """Fix the state of this moment, and return a function that renders its record."""
        rng = self._measure(_RECORD_S)
        truth, hardware = self.truth, self.hardware
        drive = drive or self.loop or _SILENCE
        signal, lo = self.lasers["signal_laser"], self.lasers["lo_laser"]
        photon_j = PLANCK * signal.frequency_hz
        scale = float(np.sqrt(self._full_power_w() * 10 ** (-hardware.tap_db / 10) / photon_j))
        time_s = self.clock()
        beat_hz, lo_angle = signal.frequency_hz - lo.frequency_hz + truth.beat_error_hz, None
        beat_hz += truth.beat_drift_hz_per_s * time_s
        if hardware.receiver == "homodyne":
            shift = self.supply_v.get(hardware.lo_phase_channel, 0.0) / hardware.lo_phase_v_pi
            beat_hz, lo_angle = 0.0, truth.lo_phase_rad + np.pi * shift
        blocked = not (self.shutter_open and self.switch_open)
        lo_power_w = local_oscillator.power_w(lo.power_w, blocked, time_s, truth, hardware, rng)
        field = None
        # Far outside the detector's band, the scope's own input lets nothing through.
        if scale and lo.power_w and abs(beat_hz) < 3 * hardware.detector_bandwidth_hz:
            field = self._transmission(self._amplified(drive))
            field *= scale
            channel.disturb(field, drive.rate_hz, time_s, truth, hardware, rng)
            if truth.fade_db:
                field *= channel.fade(truth, time_s)
        idle = scale * self._transmission(_SILENCE.volts[:, :1])
        light = Light(
            field, idle, drive.looped, drive.rate_hz, beat_hz, lo_angle, lo_power_w, photon_j,
            blocked,
        )  # fmt: skip
        return Detection(light, timebase, truth, hardware, rng).codes

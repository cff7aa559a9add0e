"""The state that the twins share, and the light that follows from it."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instruments.detector import LIGHT_SPEED, PLANCK
from instruments.simulated import channel, controller, local_oscillator, polarisation
from instruments.simulated.faults import Faults
from instruments.simulated.receiver import Detection, Light, Timebase
from instruments.simulated.settings import Hardware, Simulation
from instruments.simulated.transmitter import amplify, modulate
from instruments.simulated.watch import Watch

_RECORD_S = 0.1
_READING_S = 0.01
# An attenuator that is driven by a voltage, unlike the unit that its driver starts from.
_DRIVEN_LOSS_DB, _DRIVEN_DB_AT_5_V, _DRIVEN_EXPONENT = 0.8, 29.0, 4.2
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


class _Lasers(dict[str, Emission]):
    def __init__(self, watch: Watch) -> None:
        super().__init__(signal_laser=Emission(), lo_laser=Emission())
        self._watch = watch

    def __setitem__(self, name: str, emission: Emission) -> None:
        self._watch.see(name, emission.power_w)
        super().__setitem__(name, emission)


class World:
    def __init__(self, truth: Simulation, hardware: Hardware) -> None:
        self.truth = truth
        self.hardware = hardware
        self.faults = Faults(truth.faults, truth.seed)
        self.watch = Watch()
        self.lasers: dict[str, Emission] = _Lasers(self.watch)
        self._loop: Drive | None = None
        self.supply_v: dict[int, float] = {}
        self.squeezers_v: dict[int, float] = {}
        self.paddles_rad: tuple[float, ...] = ()  # each paddle's angle; none on a bench without
        self.attenuation_db = 0.0
        self.shutter_open = False
        self.switch_open = True  # as on a bench without one
        self.on_trigger: Callable[[Drive], None] = lambda _: None
        self._seeds = np.random.SeedSequence(truth.seed)
        self._lock = threading.Lock()
        self._last_loop: tuple[Drive, Simulation, np.ndarray] | None = None
        self._last_power: tuple[Drive, Simulation, tuple[float, ...], float] | None = None
        self._ticks_s = 0.0
        self._started = time.monotonic()

    def begin_watch(self) -> None:
        """From now on, note each output that rises past its limit."""
        self.watch.begin(self.hardware.limits)

    @property
    def loop(self) -> Drive | None:
        return self._loop

    @loop.setter
    def loop(self, drive: Drive | None) -> None:
        self._loop = drive
        self._watch_drive(drive)

    def _watch_drive(self, drive: Drive | None) -> None:
        self.watch.see("awg", float(max(drive.volts.max(), -drive.volts.min())) if drive else 0.0)

    def supply(self, name: str, volts: dict[int, float]) -> None:
        """Take the outputs of the supply in this section of the bench file."""
        for number, level in volts.items():
            self.watch.see(f"{name} {number}", level)
        if name == "polarisation":
            self.squeezers_v = volts
        else:
            self.supply_v = volts

    @property
    def is_blocked(self) -> bool:
        has_shutter = self.hardware.attenuator_channel is None
        is_open = self.switch_open and (self.shutter_open or not has_shutter)
        return self.truth.stuck_shutter or not is_open

    def alice_loss_db(self) -> float:
        """Return the loss of her attenuator."""
        if (number := self.hardware.attenuator_channel) is None:
            return self.attenuation_db
        closing = (self.supply_v.get(number, 0.0) / 5) ** _DRIVEN_EXPONENT
        return float(_DRIVEN_LOSS_DB + _DRIVEN_DB_AT_5_V * closing)

    def overlap(self) -> float:
        """Return the share of the signal that has the LO's polarisation."""
        hardware, volts = self.hardware, self.squeezers_v
        squeezes = [volts.get(n, 0.0) / hardware.squeezer_max_v for n in hardware.squeezer_channels]
        return polarisation.overlap(self.truth, self.clock(), self.paddles_rad, squeezes)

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

    def _bias_v(self) -> np.ndarray:
        bias_v = np.array([self.supply_v.get(c, 0.0) for c in self.hardware.bias_channels])
        if bias_v.size:
            bias_v -= self.truth.bias_drift_v_per_s * self.clock()
        else:
            bias_v = np.array(self.truth.bias_points_v) + controller.ERROR_V
        return bias_v

    def _transmission(self, volts: np.ndarray) -> np.ndarray:
        return modulate(volts, self._bias_v(), self.truth, self.hardware)

    def _looped_power(self) -> float:
        """Return the mean share of the light that the modulator passes. The meter asks often."""
        drive, truth, bias_v = self.loop or _SILENCE, self.truth, tuple(self._bias_v())
        last = self._last_power
        if not (last and last[0] is drive and last[1] is truth and last[2] == bias_v):
            field = self._transmission(self._amplified(drive))
            last = drive, truth, bias_v, float(2 * np.square(field).mean(dtype=float))
            self._last_power = last
        return last[3]

    def _full_power_w(self) -> float:
        """Return the power at the meter if the modulator passed everything."""
        loss_db = self.truth.modulator_loss_db + self.alice_loss_db()
        power_w = self.lasers["signal_laser"].power_w * 10 ** (-loss_db / 10)
        return 0.0 if self.is_blocked else float(power_w)

    @property
    def _is_dithered(self) -> bool:
        return bool(self.truth.controller_dither_rad) and not self.hardware.bias_channels

    def meter_power_w(self) -> float:
        noise = self._measure(_READING_S).normal(0, self.truth.meter_noise_w)
        passed = self._looped_power() + controller.dither_power(self.truth) * self._is_dithered
        return float(self._full_power_w() * passed + noise)

    def expose(
        self, timebase: Timebase, drive: Drive | None = None
    ) -> Callable[[], list[np.ndarray]]:
        """Fix the state of this moment, and return a function that renders its record."""
        rng = self._measure(_RECORD_S)
        truth, hardware = self.truth, self.hardware
        if drive:
            self._watch_drive(drive)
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
        blocked = self.is_blocked
        lo_power_w = local_oscillator.power_w(lo.power_w, blocked, time_s, truth, hardware, rng)
        field, passed = None, channel.fade(truth, time_s) * self.overlap() ** 0.5
        # Far outside the detector's band, the scope's own input lets nothing through.
        if scale and lo.power_w and abs(beat_hz) < 3 * hardware.detector_bandwidth_hz:
            field = self._transmission(self._amplified(drive))
            field *= scale
            channel.disturb(field, drive.rate_hz, time_s, truth, hardware, rng)
            if passed != 1:
                field *= passed
        idle = scale * passed * self._transmission(_SILENCE.volts[:, :1])
        dither = None
        if self._is_dithered:
            dither = controller.Dither(truth, scale * passed, rng.spawn(1)[0])
        light = Light(
            field, idle, drive.looped, drive.rate_hz, beat_hz, lo_angle, lo_power_w, photon_j,
            blocked, dither,
        )  # fmt: skip
        return Detection(light, timebase, truth, hardware, rng).codes

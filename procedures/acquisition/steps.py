"""The steps from which procedures are built."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from calibration.estimation.response import multitone
from calibration.modem.frame import FramePlan
from calibration.modem.randomness import SymbolSource
from calibration.modem.trace import Trace
from instruments.detector import watts
from instruments.errors import InstrumentError, LinkError
from instruments.roles import Snapshot
from instruments.scope import Oscilloscope
from procedures.acquisition.alice import Alice
from procedures.acquisition.level_guard import LevelGuard
from procedures.acquisition.modulation import Modulation, set_modulation
from procedures.acquisition.rig import Rig
from procedures.acquisition.stopwatch import Stopwatch
from procedures.bench.layout import loop_periods, record_samples
from procedures.bench.model import Bench
from procedures.errors import RunError
from procedures.records import Kind, Record, Sent, Setup

if TYPE_CHECKING:
    from procedures.acquisition.sender import Sender

_PROBE_SYMBOLS = 192
_RANGE_TRIES = 6
_GUARD_TONE = 0.4  # of full scale
SHORT_SAMPLES = 2**17
# Noise passes this many standard deviations once in 1e10 samples.
_CREST = 6.5


class Steps:
    """Drives a rig and returns records. It neither stores nor analyses them."""

    def __init__(self, rig: Rig, bench: Bench, plan: FramePlan, seed: int | None) -> None:
        self.rig, self.bench, self.plan = rig, bench, plan
        self._alice = Alice(bench, plan, seed)
        self._ahead: dict[Callable[[], Sent], Future[tuple[Sent, np.ndarray]]] = {}
        self.checkpoint: Callable[[], None] = lambda: None
        self._field_scale = math.nan
        self._guard: LevelGuard | None = None
        self._upload_fault: LinkError | None = None
        self.stopwatch = Stopwatch()
        self.intensity_noise = math.nan, math.nan  # the LO's and its error, which records carry
        self.lock_advice = ""  # what else to check if the last frame did not lock
        self._started_s, self._began_s = rig.clock(), time.monotonic()
        self._bob = SymbolSource(None if seed is None else seed + 2**64)

    @property
    def alice(self) -> Alice:
        """Waits for a frame that she is composing ahead, so that a seed's draws keep their order."""
        wait(self._ahead.values())
        return self._alice

    @functools.cached_property
    def sender(self) -> "Sender":
        from procedures.acquisition.sender import Sender  # whose calibrations are made of steps

        return Sender(self)

    def remote_instruments(self) -> dict[str, Snapshot]:
        """Return the state of the instruments that another station drives."""
        return {}

    @property
    def sample_rate_hz(self) -> float:
        """The scope's, once it is configured."""
        return self._rate_hz

    def settings(self) -> dict[str, Callable[[], object]]:
        """Return what sends each instrument the settings of a run, with its output off."""
        rig, bench, parts = self.rig, self.bench, self.rig.instruments
        frequency_hz, awg = bench.signal_laser.frequency_hz, bench.awg
        offset_hz = bench.lo_laser.trim_hz - bench.lo_offset_hz
        every: dict[str, Callable[[], object]] = {
            "switch": lambda: parts["switch"].configure(bench.switch.blocked_port),
            "attenuator": lambda: parts["attenuator"].configure(bench.wavelength_m),
            "signal_laser": lambda: rig.signal_laser.configure(
                frequency_hz, 0.0, bench.signal_laser.power_dbm
            ),
            "lo_laser": lambda: rig.lo_laser.configure(
                frequency_hz, offset_hz, bench.lo_laser.power_dbm
            ),
            "awg": lambda: rig.awg.configure(
                self.plan.sample_rate_hz, awg.amplitude_v, awg.external_clock
            ),
            "bias_supply": self._lower_voltages,
            "polarisation": lambda: parts["polarisation"].configure(),
            "power_meter": lambda: rig.power_meter.configure(bench.wavelength_m),
            "scope": self._configure_scope,
        }
        return {name: send for name, send in every.items() if name in parts}

    def _lower_voltages(self) -> None:
        """An earlier user may have left them on, and above their limits."""
        for electrodes in () if self.bench.bias_supply.is_manual else self.rig.electrodes.values():
            electrodes.make_safe()

    def _configure_scope(self, samples: int | None = None) -> None:
        scope = self.bench.scope
        self._rate_hz, self._samples = self.rig.scope.configure(
            self.bench.scope_channels,
            scope.sample_rate_hz,
            samples or record_samples(self.bench, self.plan),
            *self._trigger(),
        )

    def _trigger(self) -> tuple[int | None, float]:
        return self.bench.scope.trigger_channel, self.bench.scope.trigger_level_v

    def send_settings(self) -> None:
        for send in self.settings().values():
            self.rig.retrying(send)

    @property
    def is_simulated(self) -> bool:
        # The twins that `labapp simulate` serves have addresses, but say so in their serial number.
        identities = (str(each.identity) for each in self.rig.instruments.values())
        return self.bench.is_simulated or any("SIMULATED" in text for text in identities)

    def configure(self) -> Setup:
        self.send_settings()
        origin = "simulated" if self.is_simulated else "instruments"
        return Setup(self.bench, self.plan, self._rate_hz, self._samples, origin)

    @property
    def _noise_rate_hz(self) -> float:
        return min(self._rate_hz, 2.2 * self.bench.detector.bandwidth_hz)

    @property
    def per_field(self) -> float:
        """The beat's amplitude for a unit of field behind a lossless link, over the shot noise."""
        detector = self.bench.balanced_detector
        return 2 * math.sqrt(detector.efficiency / detector.count / self._noise_rate_hz)

    def _crest(self) -> float:
        """Return the peak of a frame behind a lossless link, over the rms of the shot noise."""
        per_field, (tones, deviation) = self.per_field, self.alice.powers.envelope(self.plan)
        return per_field * tones + _CREST * math.hypot(1, per_field * deviation)

    def usual_range_v(self) -> float:
        """Return the range that a lossless link needs by the data sheets."""
        bench, lo_power_w = self.bench, watts(self.bench.lo_laser.power_dbm)
        shot_v = bench.balanced_detector.shot_noise_v(
            lo_power_w, bench.signal_laser.frequency_hz, self._noise_rate_hz
        )
        return 2 * self._crest() * shot_v

    def set_range(self) -> float:
        """Set one range for all records: that of a lossless link, scaled by the shot noise seen."""
        rig, bench = self.rig, self.bench
        if bench.scope.range_v is not None:
            rig.scope.set_range(bench.scope.range_v)
            return bench.scope.range_v
        range_v, crest = self.usual_range_v(), self._crest()
        rig.lo_laser.set_output(True)
        for _ in range(_RANGE_TRIES):
            self.try_range(range_v)
            traces = self.noise(Kind.SHOT).traces
            needed_v = 2.1 * max(
                abs(t.mean_code * t.volts_per_code + t.offset_v)
                + crest * t.volts_per_code * float(t.codes[: 2**16].std())
                for t in traces
            )
            if not needed_v > 0 or needed_v < range_v / 1000:
                raise RunError("The scope sees no noise at all; check scope.channel and the cable.")
            range_v, settled = needed_v, 0.5 < needed_v / range_v < 2
            if settled:
                self.try_range(range_v)
                return range_v
        raise RunError("The detector's noise does not hold still; set scope.range_v by hand.")

    def try_range(self, range_v: float) -> None:
        try:
            self.rig.scope.set_range(range_v)
        except LinkError:
            raise
        except InstrumentError as error:
            raise RunError(
                f"A range of {range_v:.3g} V is out of reach ({error}). Check "
                "detector.gain_v_per_a, transmitter.modulation_variance and lo_laser.power_dbm, "
                "or set scope.range_v."
            ) from error

    def light_on(self) -> None:
        """Bias the modulator and switch both lasers on, with the shutter closed."""
        self.sender.light_on()
        self.rig.lo_laser.set_output(True)

    def block(self) -> None:
        """Close Alice's shutter."""
        self.rig.attenuator.set_shutter(False)

    def _bare_band(self) -> np.ndarray:
        unit = self.rig.awg.limits.length_multiple
        return self.alice.bare_band(unit * (_PROBE_SYMBOLS * self.plan.symbol_samples // unit))

    def loop_band(self) -> None:
        """Loop the subcarriers at V_A, without the tones. V_A must have been set."""
        scale = self._field_scale * math.sqrt(self.alice.powers.pilot)
        self.loop(self._bare_band() / np.float32(scale))

    def set_modulation(self, load_gain: float = 1.0, start_db: float | None = None) -> Modulation:
        probe = self._bare_band()
        modulation = set_modulation(
            self.rig,
            self.bench,
            probe,
            self.alice.peak_field,
            self.alice.image_ratio,
            load_gain,
            start_db,
        )
        self._ahead.clear()
        self._guard = None
        self._field_scale = modulation.field_scale
        self.alice.variance_error = modulation.variance_error
        return modulation

    def guard_level(self) -> None:
        """Take Alice's present power as right, if her attenuator is one that can fail open."""
        if self.rig.driven_attenuator and not self.bench.power_meter.is_manual:
            tone = _GUARD_TONE * multitone(np.array([self.plan.centre_bin]), self.plan.fft_size)
            self._guard = LevelGuard(self.rig, lambda: self.loop(tone))

    def check_level(self) -> None:
        """After a frame: make the next one up for a small drift, or raise `RunError` for a jump."""
        if self._guard:
            self._field_scale *= math.sqrt(self._guard.check())

    def loop(self, period: np.ndarray) -> None:
        """Play a periodic field, in units of the modulator's full scale, until the AWG is stopped."""
        self.checkpoint()
        self.rig.modulator.load(np.tile(period, loop_periods(period.size, self.rig.awg.limits)))
        self.rig.awg.play(loop=True)

    def glimpse(self, period: np.ndarray) -> tuple[Trace, ...]:
        """Return a record of a looped field, without a trigger. It holds no secret."""

        def take() -> tuple[Trace, ...]:
            with self.shining(period):
                return self.look()

        return self.rig.retrying(take)

    @contextlib.contextmanager
    def shining(self, period: np.ndarray) -> Iterator[None]:
        """Send a looped field to Bob. After an error, making the bench safe ends it."""
        self.rig.retrying(lambda: self.loop(period))
        self.rig.attenuator.set_shutter(True)
        yield
        self.rig.attenuator.set_shutter(False)
        self.rig.awg.stop()

    def look(self) -> tuple[Trace, ...]:
        """Return a record of whatever reaches the detectors now."""

        def take() -> tuple[Trace, ...]:
            self.rig.scope.arm(triggered=False)
            return self._recorded(Kind.PILOT, None)().traces

        return self.rig.retrying(take)

    def set_record_length(self, samples: int | None) -> None:
        """Take records of about this length, but no longer than a frame's; None is a frame's."""
        samples = samples and min(samples, record_samples(self.bench, self.plan))
        self.rig.retrying(lambda: self._configure_scope(samples))

    def dark(self) -> Record:
        self.rig.lo_laser.set_output(False)
        return self.noise(Kind.DARK)

    def noise(self, kind: Kind = Kind.SHOT) -> Record:
        def take() -> Record:
            self.checkpoint()
            self.rig.check_unchanged()
            self.block()
            download = self.begin_noise(kind)
            with self.stopwatch.timing("download"):
                return download()

        return self.rig.retrying(take)

    def begin_noise(self, kind: Kind = Kind.SHOT) -> Callable[[], Record]:
        """Record while the shutter is closed, and return what downloads the record."""
        self.rig.scope.arm(triggered=False)
        return self._recorded(kind, None)

    def narrow_transfers(self, record: Record | None) -> None:
        """Transfer single bytes if a noise record on the present range has nothing in the others.

        None goes back to two bytes, as another range may need.
        """
        if not isinstance(scope := self.rig.scope, Oscilloscope):
            return

        def set_bytes(count: int) -> None:
            self.rig.retrying(lambda: scope.set_sample_bytes(count))

        if record is None or any((trace.codes & 0xFF).any() for trace in record.traces):
            set_bytes(2)
            return
        try:
            with self.rig.retrying.once():
                set_bytes(1)
                pairs = list(zip(self.noise().traces, record.traces, strict=True))
        except InstrumentError:  # two bytes are only slower
            pairs = []
        # On another scale, the scope would be rounding anew.
        is_same = bool(pairs) and all(
            math.isclose(a.volts_per_code, b.volts_per_code, rel_tol=1e-4)
            and abs(a.offset_v - b.offset_v) < 128 * b.volts_per_code
            for a, b in pairs
        )
        if not is_same:
            set_bytes(2)

    def frame(
        self, kind: Kind, compose: Callable[[], Sent], played: Callable[[], None] = lambda: None
    ) -> Record:
        """After a fault a new frame is composed: a repeat would give an eavesdropper two copies.

        `played` is called once the AWG is free again, before the download.
        """

        def take() -> Record:
            with self.stopwatch.timing("upload"):
                self.finish_upload()
                ahead, self._ahead = self._ahead.get(compose), {}
                sent, field = ahead.result() if ahead else self.composed(compose)
            # The bias may have been measured again since the frame was composed.
            download = self._send(kind, replace(sent, image_ratio=self._alice.image_ratio), field)
            played()
            with self.stopwatch.timing("download"):
                return download()

        return self.rig.retrying(take)

    def compose_ahead(self, compose: Callable[[], Sent], loads: bool = False) -> None:
        """Compose on another thread. The next `frame` sends the result once, or else drops it.

        `compose` must be bound to Alice already: through `self.alice` it would wait for itself.
        With `loads` the frame is uploaded too, and the AWG must be left alone until `finish_upload`.
        """

        def work() -> tuple[Sent, np.ndarray]:
            sent, field = self.composed(compose)
            if loads:
                self._upload_ahead(field)
            return sent, field

        wait(self._ahead.values())
        pool = ThreadPoolExecutor(1, "alice")
        self._ahead = {compose: pool.submit(work)}
        pool.shutdown(wait=False)

    def _upload_ahead(self, field: np.ndarray) -> None:
        try:
            with self.rig.retrying.once():
                self.rig.modulator.load(field)
        except InstrumentError as error:  # `frame` will load it again
            self._upload_fault = error if isinstance(error, LinkError) else None

    def finish_upload(self) -> None:
        with self.stopwatch.timing("upload"):
            wait(self._ahead.values())
        if fault := self._upload_fault:
            self._upload_fault = None
            self.rig.retrying.note(fault)

    def drop_ahead(self) -> None:
        wait(self._ahead.values())
        self._ahead, self._upload_fault = {}, None

    def composed(self, compose: Callable[[], Sent]) -> tuple[Sent, np.ndarray]:
        """Return a fresh frame and its field, in units of the modulator's full scale."""
        sent = compose()
        field = self._alice.field(sent)
        field *= np.float32(1 / self._field_scale)
        return sent, field

    def _send(self, kind: Kind, sent: Sent, field: np.ndarray) -> Callable[[], Record]:
        rig = self.rig
        self.checkpoint()
        rig.check_unchanged()
        if rig.modulator.loaded is not field:
            with self.stopwatch.timing("upload"):
                rig.modulator.load(field)
        rig.modulator.loaded = None
        lane = int(self._bob.choice(self.plan.lanes, ()))
        if rig.lo_phase:
            rig.lo_phase.choose(lane)
        rig.attenuator.set_shutter(True)
        rig.scope.arm(triggered=True)
        rig.awg.play(loop=False)
        download = self._recorded(kind, sent, lane)
        self.check_level()
        return download

    def _recorded(
        self, kind: Kind, sent: Sent | None, lane: int = 0, is_done: bool = False
    ) -> Callable[[], Record]:
        """Wait until the scope holds its record, and return what downloads that."""
        scope, time_s = self.rig.scope, self.rig.clock() - self._started_s
        if isinstance(scope, Oscilloscope) and (is_done or type(scope).fetch is Oscilloscope.fetch):
            if not is_done:
                scope.wait_for_record()
            download = scope.download_record
        else:  # a lab's own driver may only fetch
            download = list(scope.fetch()).copy

        def record() -> Record:
            found = (replace(each, sample_rate_hz=self._rate_hz) for each in download())
            traces = tuple(Trace(**vars(each)) for each in found)
            elapsed_s = time.monotonic() - self._began_s
            samples = traces[0].codes.size
            ratio, stderr = self.intensity_noise
            return Record(kind, time_s, samples, traces, sent, lane, elapsed_s, ratio, stderr)

        return record

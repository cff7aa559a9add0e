"""The steps at Bob's station: his own instruments here, and Alice's through her station."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from calibration.modem.frame import FramePlan
from instruments.errors import LinkError
from instruments.roles import Snapshot
from instruments.scope import Oscilloscope
from procedures.acquisition.alice import Alice
from procedures.acquisition.cue import Appointment, Burst, start_at
from procedures.acquisition.disclosure import received
from procedures.acquisition.remote_sender import RemoteSender
from procedures.acquisition.rig import Rig
from procedures.acquisition.steps import Steps
from procedures.analysis.front_end import FrontEnd
from procedures.bench.model import Bench
from procedures.bench.stations import IF_MISSED
from procedures.records import Kind, Record, Sent, Setup

_TRIES = {"tones": 5, "cable": 3, "timed": 40}
_WORRYING = 3  # misses in a row
_TRIGGER_SHARE = 0.2  # of visa.timeout_s, for a scope to say that it has a record


class Requests(Protocol):
    tell: Callable[[str], None]  # shows the operator what is holding things up, or "" for nothing

    def send(
        self, name: str, data: bytes = b"", /, **arguments: object
    ) -> Callable[[], tuple[Any, bytes]]: ...


class _Wishes(Alice):
    """Bob knows Alice's powers and draws no symbols. A frame of his only says which V_A he wants."""

    def pilot_frame(self) -> Sent:
        return self.data_frame(np.zeros(self.plan.subcarriers))

    def data_frame(self, variance: np.ndarray) -> Sent:
        return Sent(np.empty(0, np.complex64), variance)


class RemoteSteps(Steps):
    def __init__(self, rig: Rig, bench: Bench, plan: FramePlan, station: Requests) -> None:
        super().__init__(rig, bench, plan, None)
        self._station, self._alice = station, _Wishes(bench, plan, None)
        self._loading: dict[Callable[[], Sent], Callable[[], object]] = {}
        self._way, self._range_v = bench.station.trigger, 0.0
        self._appointment = Appointment(bench.scope.max_delay_s)
        self._is_on_burst = self._is_trigger_set = False

    def _ask(self, name: str, data: bytes = b"", /, **arguments: object) -> Any:
        """Whatever else she does may need her AWG, and so drops the frame in it."""
        self._loading = {}
        answer, self._alice.peak_field = self._station.send(name, data, **arguments)()[0]
        return answer

    @functools.cached_property
    def sender(self) -> RemoteSender:
        return RemoteSender(self._ask)

    def remote_instruments(self) -> dict[str, Snapshot]:
        return dict(self._ask("snapshot"))

    def configure(self) -> Setup:
        is_simulated, setup = self._ask("configure"), super().configure()
        self._front_end, level = FrontEnd(setup), self.bench.station.trigger_level
        self._burst = Burst(level, self.per_field * self._alice.peak_field)
        return replace(setup, origin="simulated") if is_simulated else setup

    def _trigger(self) -> tuple[int | None, float]:
        if self._is_on_burst:
            return self.bench.scope_channels[0], self._burst.level_v
        return super()._trigger()

    def try_range(self, range_v: float) -> None:
        super().try_range(range_v)
        self._range_v, self._is_trigger_set = range_v, False

    def block(self) -> None:
        """Her shutter is open only within `shining`, a frame or an alignment."""

    @contextlib.contextmanager
    def shining(self, period: np.ndarray) -> Iterator[None]:
        self.checkpoint()
        self._ask("shine", period.astype("<c8").tobytes())
        try:
            yield
        except LinkError:  # which may be followed by another try
            self._ask("go_dark")
            raise
        self._ask("go_dark")

    def begin_noise(self, kind: Kind = Kind.SHOT) -> Callable[[], Record]:
        download = super().begin_noise(kind)

        def seen() -> Record:
            record = download()
            if kind is Kind.SHOT and self._burst.see_noise(record.traces[0]):
                self._is_trigger_set = False
            return record

        return seen

    def compose_ahead(self, compose: Callable[[], Sent], loads: bool = False) -> None:
        range_v = self.bench.scope.range_v or self._range_v
        burst = self._burst.amplitude(range_v) if self._way == "tones" else 0.0
        wish = {"variance": compose().variance, "burst": burst}
        self._loading = {compose: self._station.send("load", burst_s=self._slack_s, **wish)}

    @property
    def _slack_s(self) -> float:
        return self.bench.scope.max_delay_s

    def frame(
        self, kind: Kind, compose: Callable[[], Sent], played: Callable[[], None] = lambda: None
    ) -> Record:
        """A frame that the record misses is replaced by a fresh one.

        The last try's record is returned whatever it holds, and the receiver says what is wrong.
        """
        missed, self.lock_advice = 0, ""
        while True:
            is_last = missed + 1 == _TRIES[self._way]
            record = self.rig.retrying(
                functools.partial(self._take, kind, compose, played, is_last)
            )
            has_frame = bool(record and self._holds_frame(record))
            is_worrying = missed + 1 >= _WORRYING and not (has_frame or is_last)
            self._station.tell("Bob's records are missing Alice's frames" * is_worrying)
            if record and has_frame:
                return replace(record, missed=missed)
            self._loading = {}
            if record and is_last:
                self.lock_advice = (
                    f" {missed + 1} frames in a row were missed. {IF_MISSED[self._way]}."
                )
                self._burst.forget()
                self._appointment.missed(0)
                return replace(record, missed=missed)
            missed += 1
            self._burst.missed(missed)
            self._appointment.missed(missed)

    def _take(
        self, kind: Kind, compose: Callable[[], Sent], played: Callable[[], None], is_last: bool
    ) -> Record | None:
        self.checkpoint()
        self.rig.check_unchanged()
        if compose not in self._loading:
            self.compose_ahead(compose)
        if self._way == "tones" and not self._is_trigger_set:
            self._is_on_burst = True
            self._configure_scope()
            self._is_trigger_set = True
        with self.stopwatch.timing("upload"):
            self._loading.pop(compose)()
        download = self._record_play(kind)
        if download is None and not is_last:
            return None
        if download is None:
            self.rig.scope.arm(triggered=False)
            download = self._recorded(kind, None)
        # Only now that the scope holds its record does she choose what to disclose.
        disclosure = self._station.send("disclose")
        played()
        with self.stopwatch.timing("download"):
            record = download()
            (told, _), data = disclosure()
        return replace(record, sent=received(self.plan, told, data))

    def _record_play(self, kind: Kind) -> Callable[[], Record] | None:
        """Return what downloads the record, or None if the scope has not triggered."""
        scope = self.rig.scope
        if self._way == "timed":
            self._play_on_time()
            return self._recorded(kind, None)
        scope.arm(triggered=True)
        self._ask("play")
        if not isinstance(scope, Oscilloscope):
            return self._recorded(kind, None)
        has_record = scope.has_record_within(_TRIGGER_SHARE * self.bench.visa.timeout_s)
        return self._recorded(kind, None, is_done=True) if has_record else None

    def _play_on_time(self) -> None:
        appointment = self._appointment
        appointment.compare_clocks(lambda: self._ask("clock"))
        scope, began_s = self.rig.scope, time.monotonic()
        arming_s = began_s + appointment.notice_s
        playing = self._station.send("play", at_s=appointment.her_time(arming_s))
        ready_s = start_at(scope, lambda: scope.arm(triggered=False), arming_s)
        (hers_s, _), _ = playing()
        appointment.preparing_took(max(ready_s - began_s, hers_s))

    def _holds_frame(self, record: Record) -> bool:
        assert record.sent is not None
        trace, plan, alice = record.traces[0], self.plan, self._alice
        if (start := self._front_end.locate(record.traces, record.sent)) is None:
            return False
        self._appointment.found(start / trace.sample_rate_hz)
        length = plan.duration_s * trace.sample_rate_hz
        if not 0 <= start + plan.symbol_s * trace.sample_rate_hz <= trace.codes.size - length + 1e3:
            return False
        flux = alice.powers.signal_flux(plan) * (
            1 + alice.powers.phase_tone + alice.powers.clock_tone
        )
        self._burst.see_frame(trace, int(start + length / 4), flux / alice.peak_field**2)
        return True

"""Alice's bench in Bob's service: the short list of what he may ask for, and her limits on each."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from instruments import catalog
from instruments.errors import LinkError
from procedures.acquisition import disclosure
from procedures.acquisition.cue import LONGEST_NOTICE_S, start_at
from procedures.acquisition.lo_tuner import marker_tones
from procedures.acquisition.modulation import Modulation
from procedures.acquisition.sender import Level
from procedures.acquisition.steps import Steps
from procedures.base import BenchProcedure
from procedures.bench.layout import disclosed_symbols
from procedures.bench.model import Bench
from procedures.bench.users import users_of
from procedures.errors import Aborted, RunError
from procedures.keys import requests
from procedures.keys.alices_frames import FrameWriter
from procedures.keys.link import Link, LinkDown
from procedures.keys.requests import Refused
from procedures.records import Sent

_Share = Annotated[float, Field(ge=0, le=1)]
_MOST_VARIANCE = 4.0  # of one sub-channel, over V_A
_SETTLING_S = 1e-3


class _Offers:
    """Bob sets no instrument himself. No light is brighter than the full scale that V_A needs."""

    def __init__(self, steps: Steps, frames: FrameWriter) -> None:
        self._steps, self._frames = steps, frames
        self._level: Level | None = None
        self._loaded: tuple[Sent, np.ndarray] | None = None
        self._played: Sent | None = None
        # How far she has come: 1 configured, 2 lit, 3 attenuated to a frame's power, 4 V_A set.
        self._stage = 0
        self._by_stage = [
            requests.checked(self.configure, self.snapshot, self.clock),
            requests.checked(self.light_on),
            requests.checked(self.set_bias, self.reset_bias, self.calibrate_attenuator)
            | requests.checked(self.calibrate_transmitter, self.align, self.go_dark),
            requests.checked(self.shine, steps.sender.swap_sideband, self.hold_bias)
            | requests.checked(self.measure_leaks, self.add_image),
            requests.checked(self.load, self.play, self.disclose),
        ]

    def now(self) -> dict[str, Callable[..., Any]]:
        return {k: v for offers in self._by_stage[: self._stage + 1] for k, v in offers.items()}

    def fall_back(self) -> None:
        """After a calibration has failed, the attenuator is no longer known to be right."""
        self._stage = min(self._stage, 2)
        self._steps.block()

    def configure(self) -> bool:
        """Return whether her instruments are simulated."""
        self._steps.send_settings()
        self._steps.block()
        self._stage = 1
        return self._steps.is_simulated

    def snapshot(self) -> object:
        return self._steps.rig.snapshot()

    def clock(self) -> float:
        return time.monotonic()

    def light_on(self) -> None:
        self._steps.rig.hold_to({})
        self._steps.sender.light_on()
        self._stage = 2

    def set_bias(self, search: bool) -> object:
        v_pi = self._steps.sender.set_bias(search and self._steps.rig.bias is not None)
        self._stage = 3
        return v_pi

    def reset_bias(self) -> None:
        self._stage = 2
        self._steps.sender.reset_bias()

    def hold_bias(self) -> object:
        return self._steps.sender.hold_bias()

    def measure_leaks(self) -> object:
        return self._steps.sender.measure_leaks()

    def add_image(self, ratio: Annotated[float, Field(ge=0, le=1e3)]) -> None:
        self._steps.sender.add_image(ratio)

    def calibrate_attenuator(self) -> object:
        self._stage = 2
        return self._steps.sender.calibrate_attenuator()

    def calibrate_transmitter(self) -> Modulation:
        modulation, rig = self._steps.sender.calibrate_transmitter(), self._steps.rig
        rig.hold_to(rig.snapshot())
        self._stage, self._loaded = 4, None
        return modulation

    def align(
        self,
        step: Literal["start", "resume", "watch", "measure_image"],
        is_suspect: bool = False,
        is_urgent: bool = False,
    ) -> list[object]:
        if step == "start":
            self._level = self._steps.sender.level(marker_tones(self._steps)[1])
        if (level := self._level) is None:
            raise Refused("No alignment has been started.")
        watch = functools.partial(level.watch, is_suspect, is_urgent)
        each = {"start": level.start, "resume": level.resume, "measure_image": level.measure_image}
        has_moved, self._stage = each.get(step, watch)(), 3
        return [bool(has_moved), level.flux, level.carrier, level.image, level.fault]

    def shine(self, data: bytes) -> None:
        """Loop one period of Bob's tones, for him to find the beat or the polarisation."""
        steps = self._steps
        is_period = len(data) == 8 * steps.plan.fft_size
        if not (is_period and np.all(np.abs(np.frombuffer(data, "<f4")) <= 1)):
            raise Refused("Alice loops only one symbol's length, within her full scale.")
        steps.rig.retrying(lambda: steps.loop(np.frombuffer(data, "<c8")))
        steps.rig.attenuator.set_shutter(True)

    def go_dark(self) -> None:
        self._steps.block()
        self._steps.rig.awg.stop()

    def load(
        self,
        variance: list[Annotated[float, Field(ge=0)]],
        burst: _Share,
        burst_s: Annotated[float, Field(ge=0, le=0.01)],
    ) -> None:
        """Load a fresh frame, of pilots if no sub-channel has a variance, after a burst of a tone."""
        steps, wanted = self._steps, np.array(variance)
        most = steps.bench.transmitter.modulation_variance * (1 + 1e-6)
        if wanted.size != steps.plan.subcarriers or not (
            wanted.mean() <= most and wanted.max() <= _MOST_VARIANCE * most
        ):
            raise Refused("Bob asks for more light than transmitter.modulation_variance allows.")
        alice = steps.alice
        compose = functools.partial(alice.data_frame, wanted) if wanted.any() else alice.pilot_frame
        sent, field = steps.composed(compose)
        if burst:
            field = np.concatenate([self._burst(burst, burst_s), field])
        steps.rig.modulator.load(field)
        self._loaded = sent, field

    def _burst(self, amplitude: float, duration_s: float) -> np.ndarray:
        plan = self._steps.plan
        multiple = catalog.driver_class("awg", self._steps.bench.awg.model).limits.length_multiple
        unit = math.lcm(plan.symbol_samples, multiple)
        turns = np.arange(plan.fft_size) * plan.centre_bin / plan.fft_size
        period = (0.999 * amplitude * np.exp(2j * np.pi * turns)).astype(np.complex64)
        return np.resize(period, int(duration_s * plan.sample_rate_hz / unit) * unit)

    def play(self, at_s: Annotated[float, Field(allow_inf_nan=False)] | None = None) -> float:
        """Play the loaded frame, once: now, or at a time of her clock. Return how long she prepared."""
        steps, rig = self._steps, self._steps.rig
        ready_s = began_s = time.monotonic()
        loaded, self._loaded, self._played = self._loaded, None, None
        if loaded is None or rig.modulator.loaded is not loaded[1]:
            raise Refused("No frame is loaded, and Alice plays none twice.")
        if at_s and at_s > time.monotonic() + LONGEST_NOTICE_S:
            raise Refused("Alice does not wait so long with her shutter open.")
        rig.check_unchanged()
        rig.modulator.loaded = None
        rig.attenuator.set_shutter(True)
        try:
            with rig.retrying.once():
                ready_s = start_at(rig.awg, lambda: rig.awg.play(loop=False), at_s or 0)
        except LinkError as error:  # it may have played; if not, Bob misses it and asks for another
            rig.retrying.note(error)
        time.sleep(loaded[1].size / steps.plan.sample_rate_hz + _SETTLING_S)
        steps.block()
        steps.check_level()
        self._played = replace(loaded[0], image_ratio=steps.alice.image_ratio)
        return ready_s - began_s

    def disclose(self) -> tuple[object, bytes]:
        """Tell of the last frame, once. It is on her disk before Bob can count it as finished."""
        steps, sent, self._played = self._steps, self._played, None
        if sent is None:
            raise Refused("Alice discloses a share of each frame only once, after playing it.")
        if sent.variance.any():
            count = disclosed_symbols(steps.bench, steps.plan)
            self._frames.add(sent := disclosure.with_choice(steps.plan, sent, count))
        return disclosure.told(steps.plan, sent)


class AliceBench(BenchProcedure):
    """One connection's use of the bench. It ends safe when Bob stops, errs or falls silent."""

    roles = ("alice",)

    def __init__(self, bench: Bench, link: Link, folder: Path, tell: Callable[[str], None]) -> None:
        """`tell` reaches her own operator."""
        super().__init__(bench)
        self._link, self._folder, self._tell = link, folder, tell

    def _ask(self, instruction: str) -> str:
        with contextlib.suppress(LinkDown):
            requests.send(self._link, {"waiting": instruction})
        return super()._ask(instruction)

    def sleep(self, seconds: float) -> None:
        super().sleep(seconds)
        if self._link.is_stopped:
            raise Aborted
        self._link.check()

    def measure(self, steps: Steps) -> None:
        users = np.argmax([user.band for user in users_of(self.bench)], axis=0)
        with contextlib.closing(FrameWriter(self._folder, self.plan, users)) as frames:
            offers, told = _Offers(steps, frames), ""
            requests.send(self._link, {"answer": None})
            while True:
                request = requests.receive(self._link, self.checkpoint)
                self.checkpoint()
                try:
                    answer, data = requests.carry_out(offers.now(), *request)
                    requests.send(self._link, {"answer": [answer, steps.alice.peak_field]}, data)
                except (LinkDown, Refused):
                    raise
                except RunError as error:  # an alignment goes on, and shows it
                    if told != (told := str(error)):
                        self._tell(told)
                    offers.fall_back()
                    requests.send(self._link, requests.failure(error))

"""Alice's calibrations, as Bob asks her station for them."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import TypeAdapter

from procedures.acquisition.modulation import Modulation
from procedures.acquisition.sender import Leaks, Level, Sender

if TYPE_CHECKING:
    from procedures.acquisition.bias_points import ShowScan

_WATCH_S = 1.0  # she reads her meter no more often


class RemoteSender(Sender):
    def __init__(self, ask: Callable[..., Any]) -> None:
        self._ask = ask

    def light_on(self) -> None:
        self._ask("light_on")

    def set_bias(self, search: bool, show: "ShowScan" = lambda _: None) -> tuple[float, ...] | None:
        """Her scans stay at her station."""
        v_pi = self._ask("set_bias", search=search)
        return v_pi and tuple(v_pi)

    def reset_bias(self) -> None:
        self._ask("reset_bias")

    def swap_sideband(self) -> None:
        self._ask("swap_sideband")

    def hold_bias(self) -> np.ndarray:
        return np.array(self._ask("hold_bias"))

    def measure_leaks(self) -> Leaks:
        return TypeAdapter(Leaks).validate_python(self._ask("measure_leaks"))

    def add_image(self, ratio: float) -> None:
        self._ask("add_image", ratio=ratio)

    def calibrate_attenuator(self) -> dict[str, list[float]] | None:
        return self._ask("calibrate_attenuator")

    def calibrate_transmitter(self) -> Modulation:
        return Modulation(**self._ask("calibrate_transmitter"))

    def level(self, probe: np.ndarray) -> Level:
        """She makes the same tones herself."""
        return _RemoteLevel(self._ask)


class _RemoteLevel:
    def __init__(self, ask: Callable[..., Any]) -> None:
        self._ask, self._asked_s = ask, -math.inf
        self.flux = self.carrier = self.image = math.nan
        self.fault = ""

    def _do(self, step: str, **arguments: bool) -> bool:
        has_moved, self.flux, self.carrier, self.image, self.fault = self._ask(
            "align", step=step, **arguments
        )
        self._asked_s = time.monotonic()
        return bool(has_moved)

    def start(self) -> None:
        self._do("start")

    def resume(self) -> None:
        self._do("resume")

    def watch(self, is_suspect: bool, is_urgent: bool) -> bool:
        is_due = is_urgent or is_suspect or time.monotonic() - self._asked_s > _WATCH_S
        return is_due and self._do("watch", is_suspect=bool(is_suspect), is_urgent=bool(is_urgent))

    def measure_image(self) -> None:
        self._do("measure_image")

"""Roles that an operator fills. On the simulated bench, `twin` then does what was asked."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instruments.detector import LIGHT_SPEED, watts
from instruments.errors import InstrumentError
from instruments.modulator import Electrodes
from instruments.roles import Snapshot

# Shows an instruction, and returns what the operator types.
Operator = Callable[[str], str]

_POWER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*([mu\u00b5\u03bcnp]?)([wW]|(?i:dbm))"
)
_PREFIXES = {"": 1.0, "m": 1e-3, "n": 1e-9, "p": 1e-12}


class Manual:
    """Remembers what the operator has confirmed, and asks only for changes."""

    identity = "set by hand"

    def __init__(self, name: str, operator: Operator, twin: Any = None) -> None:
        self.name, self._operator, self._twin = name, operator, twin
        self._state: Snapshot = {}

    def _tell(self, instruction: str, method: str, *arguments: object, **state: Any) -> None:
        if state and state.items() <= self._state.items():
            return
        # Until it is confirmed, it may or may not have been done.
        self._state |= dict.fromkeys(state)
        self._operator(f"{self.name}: {instruction}, then press Enter.")
        if self._twin is not None:
            getattr(self._twin, method)(*arguments)
        self._state |= state

    def identify(self) -> str:
        return self.identity

    def snapshot(self) -> Snapshot:
        return {"identity": self.identity} | self._state

    def make_safe(self) -> None:
        """A role that only measures has nothing to switch off."""

    def close(self) -> None:
        if self._twin is not None:
            self._twin.close()


def _colour(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e12:.6f} THz ({LIGHT_SPEED / frequency_hz * 1e9:.5f} nm)"


def _move(from_hz: float, to_hz: float) -> str:
    """Say how far and which way, in frequency and in wavelength: a laser's dial has either."""
    step_hz, step_m = abs(to_hz - from_hz), abs(LIGHT_SPEED / to_hz - LIGHT_SPEED / from_hz)
    size = f"{step_hz / 1e9:.4g} GHz" if step_hz >= 1e9 else f"{step_hz / 1e6:.4g} MHz"
    frequency, wavelength = ("raise", "shorten") if to_hz > from_hz else ("lower", "lengthen")
    return (
        f"{frequency} the frequency by {size} "
        f"({wavelength} the wavelength by {step_m * 1e12:.4g} pm) from its last setting,"
    )


class Laser(Manual):
    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        tuned_hz = frequency_hz + offset_hz
        self._tell(
            f"with the light off, tune to {_colour(tuned_hz)} and set {power_dbm:g} dBm",
            "configure", frequency_hz, offset_hz, power_dbm,
            output_on=False, power_dbm=power_dbm, frequency_hz=tuned_hz,
        )  # fmt: skip

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        tuned_hz, last_hz = frequency_hz + offset_hz, self._state.get("frequency_hz")
        move = "tune" if last_hz is None else _move(float(last_hz), tuned_hz)
        self._tell(
            f"with the light on, {move} to {_colour(tuned_hz)} and let it settle",
            "tune", frequency_hz, offset_hz, frequency_hz=tuned_hz,
        )  # fmt: skip

    def power_range_dbm(self) -> tuple[float, float]:
        """Only the bench file's limits are known."""
        return self._twin.power_range_dbm() if self._twin else (-10.0, 30.0)

    def set_power(self, power_dbm: float) -> None:
        self._tell(f"set {power_dbm:.2f} dBm", "set_power", power_dbm, power_dbm=power_dbm)

    def set_output(self, on: bool) -> None:
        instruction = "switch the light on and let it settle" if on else "switch the light off"
        self._tell(instruction, "set_output", on, output_on=on)

    def make_safe(self) -> None:
        self.set_output(False)


class Shutter(Manual):
    def set_shutter(self, is_open: bool) -> None:
        instruction = "let the signal pass" if is_open else "block the signal"
        self._tell(instruction, "set_shutter", is_open, shutter_open=is_open)

    def make_safe(self) -> None:
        self.set_shutter(False)


class Switch(Shutter):
    def configure(self, blocked_port: int) -> None:
        self._tell("block the signal", "configure", blocked_port, shutter_open=False)


class Attenuator(Shutter):
    def configure(self, wavelength_m: float) -> None:
        most_db = self.range_db()[1]
        instruction = f"block the signal and set {most_db:g} dB, or the most that it has"
        self._tell(
            instruction, "configure", wavelength_m, shutter_open=False, attenuation_db=most_db
        )

    def range_db(self) -> tuple[float, float]:
        return 0.0, 45.0

    def set_attenuation(self, attenuation_db: float) -> None:
        instruction = f"set {attenuation_db:.1f} dB"
        self._tell(instruction, "set_attenuation", attenuation_db, attenuation_db=attenuation_db)


class PowerMeter(Manual):
    # One typed reading stands for many, with this relative error.
    reading_error = 0.005

    def configure(self, wavelength_m: float) -> None:
        self._tell(f"set it to {wavelength_m * 1e9:.0f} nm", "configure", wavelength_m)

    def zero(self) -> None:
        self._tell("zero it", "zero")

    def read_power_w(self) -> float:
        shown_w = None if self._twin is None else self._twin.read_power_w()
        hint = "" if shown_w is None else f" Enter alone takes the simulated {shown_w:.4g} W."
        for again in ("", "that was no power with a unit; ", "that was no power either; "):
            text = self._operator(
                f"{self.name}: {again}type its reading with the unit, such as 1.25 uW.{hint}"
            ).strip()
            power_w = shown_w if shown_w is not None and not text else parse_power(text)
            if abs(power_w) < 10:
                return power_w
        raise InstrumentError(f"{self.name}: no reading was given; type one such as 1.25 uW")


def parse_power(text: str) -> float:
    """Return watts, or NaN. A number without a unit could be a thousand times off."""
    if not (match := _POWER.fullmatch(text.replace("\u2212", "-"))):
        return math.nan
    value = float(match[1].replace(",", "."))
    if match[3].lower() == "dbm":
        return watts(value) if not match[2] and value < 100 else math.nan
    return value * _PREFIXES.get(match[2], 1e-6)


class Polarisation(Manual):
    """Hands need a live reading, and not positions, so the procedure does the asking."""

    @property
    def twin(self) -> Any:
        return self._twin

    def configure(self) -> None:
        if self._twin is not None:
            self._twin.configure()


class BiasSupply(Manual):
    def voltage(self, channel: int) -> float:
        volts = self._state.get(f"channel_{channel}_v")
        return math.nan if volts is None else float(volts)

    def turn_to(self, channels: Sequence[int], volts: Sequence[float]) -> None:
        pairs = list(zip(channels, volts, strict=True))
        if all(self.voltage(channel) == value for channel, value in pairs):
            return
        wanted = ", ".join(f"channel {channel} to {value:.2f} V" for channel, value in pairs)
        state = {f"channel_{channel}_v": value for channel, value in pairs}
        self._tell(f"slowly turn {wanted}", "enable", channels, **state)
        for channel, value in pairs if self._twin else ():
            self._twin.set_voltage(channel, value)


class HandElectrodes(Electrodes):
    """The operator makes the ramp."""

    def ramp_to(self, volts: Sequence[float] | np.ndarray) -> None:
        self.check(volts)
        self.is_on = True
        self._ramp(np.asarray(volts, float))

    def _ramp(self, target: np.ndarray) -> np.ndarray:
        assert isinstance(self.supply, BiasSupply)
        start = self.volts()
        self.supply.turn_to(self.channels, target.tolist())
        return start

    def make_safe(self) -> None:
        self.is_on = False
        self._ramp(np.zeros(len(self.channels)))


ROLES: dict[str, type[Manual]] = {
    "laser": Laser,
    "attenuator": Attenuator,
    "switch": Switch,
    "polarisation": Polarisation,
    "power_meter": PowerMeter,
    "bias_supply": BiasSupply,
}

"""An IQ modulator: two AWG channels for the drive, and three supply channels for the bias."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from instruments.errors import InstrumentError, LinkError
from instruments.retry import Retrier
from instruments.roles import BiasSupply, WaveformGenerator

_RAMP_STEP_V = 0.25
_CONFIRMED_V, _CONFIRMING_S, _CONFIRMING_POLLS = 0.1, 2.0, 20
_CHUNK = 2**16  # values that stay in the cache from one pass to the next


class Electrodes:
    """DC electrodes on channels of a supply. Their voltages are capped, and move only in ramps."""

    def __init__(
        self, supply: BiasSupply, channels: Sequence[int], limit_v: float, ramp_v_per_s: float
    ) -> None:
        self.supply = supply
        self.channels = tuple(channels)
        self.limit_v = limit_v
        self._step_s = _RAMP_STEP_V / ramp_v_per_s
        self.is_on = False
        self._wanted_v = np.zeros(len(self.channels))
        self.sleep: Callable[[float], None] = time.sleep

    def volts(self) -> np.ndarray:
        return np.array([self.supply.voltage(channel) for channel in self.channels])

    def check(self, volts: Sequence[float] | np.ndarray) -> None:
        if not all(0 <= value <= self.limit_v for value in volts):
            raise InstrumentError(
                f"a bias of {', '.join(f'{value:.3g}' for value in volts)} V is outside "
                f"0 to {self.limit_v:g} V (modulator.max_bias_v)"
            )

    def ramp_to(self, volts: Sequence[float] | np.ndarray) -> None:
        self.check(volts)
        if not self.is_on:
            self.supply.enable(self.channels)
            self.is_on = True
        start = self._ramp(target := np.asarray(volts, float))
        # A supply that has restarted, or whose fuse has tripped, takes voltages and puts out none.
        rose = (start == 0) & (target > _CONFIRMED_V)
        if rose.any() and not self.volts()[rose].all():
            raise self._astray(self.channels[int(rose.argmax())], 0.0, float(target[rose][0]))
        self._wanted_v = target

    def move(self, index: int, volts: float) -> None:
        """Ramp one electrode, and give it the time of a ramp's step to settle."""
        target = self.volts()
        target[index] = volts
        self.ramp_to(target)
        self.settle()

    def settle(self) -> None:
        self.sleep(self._step_s)

    def confirm(self) -> None:
        """Wait until a supply that can measure its outputs finds there what was set."""
        if (measure := getattr(self.supply, "measured_voltage", None)) is None:
            return
        for channel, set_v in zip(self.channels, self._wanted_v, strict=True):
            for _ in range(_CONFIRMING_POLLS):
                if abs((found_v := measure(channel)) - set_v) <= _CONFIRMED_V:
                    break
                self.sleep(_CONFIRMING_S / _CONFIRMING_POLLS)
            else:
                raise self._astray(channel, found_v, set_v)

    def _astray(self, channel: int, found_v: float, set_v: float) -> InstrumentError:
        return InstrumentError(
            f"{getattr(self.supply, 'name', 'supply')}: channel {channel} puts out {found_v:.2f} V "
            f"instead of {set_v:.2f} V. Unless the supply has restarted or was switched off, look "
            "for a short circuit, and reset its fuse and its overvoltage protection"
        )

    def _ramp(self, target: np.ndarray) -> np.ndarray:
        """Return the voltages from which the ramp began."""
        start = self.volts()
        moving = np.flatnonzero(start != target)
        steps = math.ceil(np.abs(target - start).max() / _RAMP_STEP_V)
        due_s = 0.0
        for volts in np.linspace(start, target, steps + 1)[1:]:
            self.sleep(max(due_s - time.monotonic(), 0))
            due_s = time.monotonic() + self._step_s
            for index in moving:
                self.supply.set_voltage(self.channels[index], float(volts[index]))
        return start

    def make_safe(self) -> None:
        self.is_on = False
        try:
            self._ramp(np.zeros(len(self.channels)))
        except LinkError:
            raise  # the next try ramps on from here
        except InstrumentError:
            pass  # a step is better than a bias that stays on
        self.supply.disable(self.channels)


class IQModulator:
    """Each arm sits at its null and passes the field sin(pi V / (2 V_pi))."""

    def __init__(self, awg: WaveformGenerator, bias: Electrodes | None, depth: float) -> None:
        """`depth` is the drive at the AWG's full scale, over V_pi. No `bias`: it is set by hand."""
        if not 0 < depth <= 1:
            raise InstrumentError(f"a drive of {depth:.3g} V_pi would fold the modulator's field")
        self.awg = awg
        self.bias = bias
        self.retrying = Retrier()
        self._angle = np.float32(np.pi / 2 * depth)
        self.loaded: np.ndarray | None = None  # the field that the AWG surely holds

    def load(self, field: np.ndarray) -> None:
        """Load the drive that makes the light follow `field`, whose I and Q lie within +-1."""
        self.loaded = None
        parts = np.ascontiguousarray(field, np.complex64).view(np.float32)
        drive = np.empty_like(parts)
        for first in range(0, parts.size, _CHUNK):
            wanted, out = parts[first : first + _CHUNK], drive[first : first + _CHUNK]
            if not -1 <= wanted.min() <= wanted.max() <= 1:
                raise InstrumentError("the frame exceeds the modulator's range")
            np.arcsin(np.multiply(wanted, np.sin(self._angle), out=out), out=out)
            out /= self._angle
            # Rounding alone may step past full scale.
            np.clip(out, -1, 1, out=out)
        self.retrying(lambda: self.awg.load(drive.view(np.complex64)))
        self.loaded = field

"""What procedures may ask of an instrument. They never know its model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

Snapshot = dict[str, str | float | bool | None]


class Role(Protocol):
    def identify(self) -> str:
        """Return the instrument's identity, or raise if it is not the expected model."""

    def snapshot(self) -> Snapshot:
        """Return the settings that matter to a run, read back from the instrument."""

    def make_safe(self) -> None:
        """Switch off whatever light or voltage the instrument puts out."""

    def close(self) -> None: ...


class Laser(Role, Protocol):
    def configure(self, frequency_hz: float, offset_hz: float, power_dbm: float) -> None:
        """Tune to frequency + offset with the output off. The offset keeps its full precision."""

    def tune(self, frequency_hz: float, offset_hz: float) -> None:
        """Move a configured laser to frequency + offset with its light on, and let it settle.

        The offset replaces the last one, and holds until the next `tune` or `configure`.
        A lab's own driver may lack this method, so callers ask with `hasattr`.
        """

    def power_range_dbm(self) -> tuple[float, float]: ...

    def set_power(self, power_dbm: float) -> None: ...

    def set_output(self, on: bool) -> None:
        """Switch the light, and return once it has settled."""


@dataclass(frozen=True)
class GeneratorLimits:
    """What a generator can play, known without asking it."""

    sample_rates_hz: tuple[float, float]
    length_multiple: int
    lengths: tuple[int, int]
    amplitudes_v: tuple[float, float]  # peak to peak
    bandwidth_hz: float
    bits: int


class WaveformGenerator(Role, Protocol):
    limits: ClassVar[GeneratorLimits]

    def configure(self, sample_rate_hz: float, amplitude_v: float, external_clock: bool) -> None:
        """Set up two channels that start together, with their outputs off."""

    def load(self, samples: np.ndarray) -> None:
        """Stop, and store I + jQ, each within +-1."""

    def play(self, loop: bool) -> None:
        """Play once or until stopped, with a trigger edge for the scope at the first sample."""

    def stop(self) -> None: ...


class BiasSupply(Role, Protocol):
    def voltage(self, channel: int) -> float:
        """Return the voltage that a channel puts out: zero while it is off."""

    def enable(self, channels: Sequence[int]) -> None:
        """Switch channels on; those that were off start from zero, and no other comes on."""

    def set_voltage(self, channel: int, volts: float) -> None: ...

    def disable(self, channels: Sequence[int]) -> None: ...


class Shutter(Role, Protocol):
    def set_shutter(self, is_open: bool) -> None: ...


class Switch(Shutter, Protocol):
    """It passes the signal on the output `port` that its driver was made with."""

    def configure(self, blocked_port: int) -> None:
        """Go to the output that blocks the signal, as closing the shutter will."""


class Attenuator(Shutter, Protocol):
    def configure(self, wavelength_m: float) -> None:
        """Close the shutter and go to the greatest attenuation."""

    def range_db(self) -> tuple[float, float]: ...

    def set_attenuation(self, attenuation_db: float) -> None: ...


class PolarisationController(Role, Protocol):
    """Bounded axes, each of which runs from 0 to 1."""

    def configure(self) -> None:
        """Get ready to move. The axes stay where they are, if the instrument knows where that is."""

    def position(self) -> np.ndarray:
        """Return where the axes are, shape (axes,)."""

    def move_to(self, position: np.ndarray) -> None:
        """Move the axes, and return once they stand still."""


class PowerMeter(Role, Protocol):
    def configure(self, wavelength_m: float) -> None: ...

    def zero(self) -> None:
        """Take the present, dark reading as zero."""

    def read_power_w(self) -> float:
        """A meter may also have `hold_range(power_w or None)`, which a mean of readings uses."""


@dataclass(frozen=True)
class Acquisition:
    """One channel of a record: int16 codes, with volts = code * volts_per_code + offset_v."""

    codes: np.ndarray
    volts_per_code: float
    offset_v: float
    sample_rate_hz: float
    range_v: float = math.nan  # the input's full scale around 0 V, peak to peak
    is_overloaded: bool = False  # by the scope's own word


class Scope(Role, Protocol):
    def configure(
        self,
        channels: Sequence[int],
        sample_rate_hz: float,
        samples: int,
        trigger_channel: int | None,
        trigger_level_v: float,
    ) -> tuple[float, int]:
        """Set up records that begin at the trigger; return the rate and length really set.

        Without a trigger channel, the auxiliary input is the trigger.
        """

    def set_range(self, range_v: float) -> None:
        """Set the full scale, peak to peak, of every channel in use."""

    def arm(self, triggered: bool) -> None:
        """Start one record, and return once it would see a trigger. Untriggered, it starts now."""

    def fetch(self) -> list[Acquisition]:
        """Wait for the record, and download each channel."""

"""The tables of the bench file that describe equipment."""

import contextlib
from typing import Annotated, ClassVar, Literal

from pydantic import Field, PositiveFloat, field_validator

from instruments import catalog
from instruments.section import Section

SIMULATED = "simulated"
Volts = Annotated[float, Field(ge=0, le=32)]
Channel = Annotated[int, Field(ge=1, le=8)]


class Device(Section):
    role: ClassVar[str]

    model: str
    address: str = Field(default=SIMULATED, pattern=r"^[ -~]{1,200}$")
    """A VISA resource such as "TCPIP0::192.0.2.10::inst0::INSTR", or "simulated"."""

    @field_validator("model")
    @classmethod
    def _spelt(cls, model: str) -> str:
        try:
            return catalog.spelling(cls.role, model)
        except LookupError:
            return model.strip()  # a capture must open where its lab's own driver is missing

    @property
    def is_manual(self) -> bool:
        return self.model == catalog.MANUAL

    @property
    def canonical_address(self) -> str:
        """The same for all spellings of one address."""
        from pyvisa import rname  # slow to import

        address = self.address
        with contextlib.suppress(ValueError):
            kind, mark, rest = address.partition("::")
            address = rname.to_canonical_name(kind.upper() + mark + rest)
        return address.lower().replace("::localhost::", "::127.0.0.1::")

    @field_validator("address")
    @classmethod
    def _trimmed(cls, address: str) -> str:
        return SIMULATED if address.strip().lower() == SIMULATED else address.strip()


class Laser(Device):
    role = "laser"

    model: str = "N7711A"
    port: int = Field(default=1, ge=1, le=160)
    """Which output, on a laser with several; for a BASIK, the module's address."""
    max_power_dbm: float = Field(default=13.0, ge=-40, le=30)
    """No procedure sets more."""


class SignalLaser(Laser):
    """Alice's laser."""

    power_dbm: float = Field(default=10.0, ge=-40, le=30)
    frequency_hz: float = Field(default=193.4e12, ge=150e12, le=400e12)


class LoLaser(Laser):
    """Bob's local oscillator, tuned receiver.lo_offset_hz below the signal laser."""

    power_dbm: float = Field(default=9.0, ge=-40, le=30)
    trim_hz: float = Field(default=0.0, ge=-5e9, le=5e9)
    """Added to its frequency, to make up for the two lasers' tuning errors."""
    tuning_range_hz: float = Field(default=2.2e9, ge=0, le=1e10)
    """How far from there a run may tune it to find the beat. 0 leaves it where it is."""
    power_step_db: float = Field(default=6.0, ge=0, le=20)
    """A run lowers its power by up to this much to measure intensity noise. 0 leaves that out."""


class Awg(Device):
    """The waveform generator. Its first channel drives I, its second Q."""

    role = "awg"

    model: str = "M8190A"
    sample_rate_hz: float | None = Field(default=None, ge=1e6, le=1e11, examples=[2e9])
    """Without it: 2 GS/s, or the model's greatest rate."""
    amplitude_v: float = Field(default=0.4, gt=0, le=10)
    """Peak to peak."""
    external_clock: bool = False
    """Lock to 10 MHz at the reference input."""


class Modulator(Section):
    """The IQ modulator and its driver amplifiers."""

    rf_v_pi: float = Field(default=5.0, gt=0, le=100)
    """In volts, at the modulator's RF inputs."""
    driver_gain_db: float = Field(default=20.0, ge=-40, le=60)
    bias_v_pi: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (6.0, 6.0, 9.5)
    """In volts, for I, Q and their phase."""
    bias_control: Literal["fixed", "auto", "manual"] = "fixed"
    """Ramp to bias_v; find and hold the points with the meter; or leave it to your own controller."""
    bias_v: tuple[Volts, Volts, Volts] = (4.1, 7.3, 5.2)
    """The nulls of I and Q, and the quadrature point."""
    max_bias_v: float = Field(default=16.0, gt=0, le=32)
    """Never exceeded. Take it from the modulator's data sheet."""
    ramp_v_per_s: float = Field(default=20.0, gt=0, le=1e6)
    max_input_dbm: float = Field(default=20.0, le=40)
    """The optical damage limit."""


class BiasSupply(Device):
    """The DC supply on the modulator's bias electrodes. It also drives [lo_phase] and a V1550A."""

    role = "bias_supply"

    model: str = "HMP4040"
    channels: tuple[Channel, Channel, Channel] = (1, 2, 3)
    """For I, Q and their phase."""


class LoPhase(Section):
    """For homodyne: the phase shifter in the locked LO, on a channel of the bias supply."""

    channel: Channel = 4
    v_pi: float = Field(default=4.0, ge=-20, le=20)
    """In volts. Negative if more voltage turns the measured quadrature from p towards x."""
    max_v: float = Field(default=8.0, gt=0, le=32)
    """Never exceeded. It must be at least 1.5 V_pi."""


class Attenuator(Device):
    """It sets V_A, and its shutter blocks the signal for noise records."""

    role = "attenuator"

    model: str = "N7764A"
    port: int = Field(default=1, ge=1, le=4)
    channel: Channel = 4
    """For a V1550A, which has no address and no shutter: its channel of the bias supply."""
    max_v: float = Field(default=5.0, gt=0, le=5)
    """For a V1550A: never exceeded."""

    @property
    def is_on_supply(self) -> bool:
        return self.model == "V1550A"


class OptionalDevice(Device):
    model: str = "none"

    @property
    def is_absent(self) -> bool:
        return self.model.lower() == "none"


class Switch(OptionalDevice):
    """An optional optical switch before the tap. It then blocks the signal for noise records."""

    role = "switch"

    port: int = Field(default=1, ge=1, le=16)
    """The output that leads on to the channel."""
    blocked_port: int = Field(default=2, ge=1, le=16)
    """An output that ends in a beam dump."""


class Polarisation(OptionalDevice):
    """An optional polarisation controller before Bob's detector: paddles, a supply, or hands."""

    role = "polarisation"

    channels: tuple[Channel, ...] = Field(default=(1, 2, 3), min_length=1, max_length=8)
    """For a supply: the channel of each axis."""
    max_v: float | None = Field(default=None, gt=0, le=32, examples=[5.0])
    """For a supply, which must state it: each axis goes from 0 V to this."""
    ramp_v_per_s: float = Field(default=20.0, gt=0, le=1e6)
    max_fade_db: float = Field(default=0.1, gt=0, le=100)
    """A monitor adjusts the controller again once the received tone has fallen by this much."""

    @property
    def is_on_supply(self) -> bool:
        return self.model in catalog.SUPPLIES


class PowerMeter(Device):
    """On a tap at Alice's output."""

    role = "power_meter"

    model: str = "PM100D"
    tap_db: float = Field(default=30.0, ge=-40, le=80)
    """The power at the meter over the power into the channel. An error here is an error in T."""
    relative_error: float = Field(default=0.0, ge=0, le=0.5)
    """The standard error of the meter and the tap, such as 0.02. It enters those of T and xi."""
    readings: int = Field(default=8, ge=4, le=1000)
    """Averaged for each measurement of V_A."""


class Detector(Section):
    """The balanced detector, from its data sheet."""

    efficiency: float = Field(default=0.7, gt=0, le=1)
    """From the channel's end to the photocurrent. An error here is an error in T."""
    efficiency_stderr: float = Field(default=0.0, ge=0, le=0.5)
    shot_noise_error: float = Field(default=0.0, ge=0, le=0.5)
    """The relative standard error of the LO's power between signal and shot-noise records."""
    intensity_noise: float | None = Field(default=None, ge=0, le=10, examples=[0.02])
    """The LO's, over its shot noise, from `labapp detector`. Without it, a run measures it."""
    intensity_noise_stderr: float = Field(default=0.0, ge=0, le=10)
    gain_v_per_a: float = Field(default=16e3, ge=1, le=1e9)
    """Into 50 ohm."""
    bandwidth_hz: float = Field(default=1.2e9, ge=1e6, le=1e11)
    damage_power_w: float | None = Field(default=None, gt=0, le=1, examples=[0.01])
    """Of each diode. A real bench must state it, from the unit's own data sheet."""


class Scope(Device):
    """The oscilloscope, triggered by the AWG's marker."""

    role = "scope"

    model: str = "Infiniium"
    channel: Channel = 1
    second_channel: Channel = 2
    """For the second detector behind a hybrid."""
    sample_rate_hz: float = Field(default=2.5e9, ge=1e6, le=2e11)
    range_v: float | None = Field(default=None, gt=0, le=100, examples=[0.8])
    """Full scale, peak to peak. Without it, it is set from the measured shot noise."""
    trigger_channel: Channel | None = Field(default=None, examples=[4])
    """Without it, the auxiliary input."""
    trigger_level_v: float = Field(default=0.25, ge=-5, le=5)
    max_delay_s: float = Field(default=2e-5, ge=0, le=0.01)
    """The longest time from the trigger to the frame's arrival; 5 us for each km of fibre."""


class Visa(Section):
    """How instruments are reached."""

    backend: str = Field(default="@py", max_length=500)
    """Either "@py" for pyvisa-py, or "@ivi" for the VISA library of Keysight or NI."""
    timeout_s: float = Field(default=5.0, ge=0.05, le=600)
    retries: int = Field(default=3, ge=0, le=10)
    """How often a step is tried again after a fault of the link."""
    log_file: str | None = Field(
        default=None, pattern=r"\.log$", max_length=4096, examples=["visa.log"]
    )
    """All traffic is added to this file, without the contents of waveforms."""

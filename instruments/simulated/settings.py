"""The truth about the simulated bench. The receiver and the estimators never see it."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from instruments.section import Section


class Echo(Section):
    amplitude: float = Field(ge=-0.9, le=0.9)
    delay_s: float = Field(gt=0, le=2e-7)


class Fault(Section):
    kind: Literal[
        "late-reply", "lost-reply", "garbled-reply", "endless-reply", "dropped-link", "reset",
        "dropped-block", "slow-block", "indefinite-block", "empty-block", "no-terminator",
        "short-preamble", "header-mode", "missing-trigger", "overload", "no-lock",
        "stalled-upload",
    ]  # fmt: skip
    instrument: (
        Literal[
            "signal_laser",
            "lo_laser",
            "awg",
            "bias_supply",
            "attenuator",
            "switch",
            "polarisation",
            "power_meter",
            "scope",
        ]
        | None
    ) = None
    after: int = Field(default=0, ge=0)
    times: int = Field(default=1, ge=1)
    probability: float = Field(default=1.0, gt=0, le=1)


class Simulation(Section):
    """The optics behind simulated instruments. A real bench ignores this table."""

    seed: int | None = Field(default=None, ge=0, examples=[1])
    """Repeats the noise, and makes the bench's clock tick per record."""
    loss_db: float = Field(default=2.0, ge=0, le=100)
    """Mean channel loss."""
    excess_noise: float = Field(default=0.005, ge=0, le=1000)
    """In shot-noise units at the channel input, on every sub-channel."""
    linewidth_hz: float = Field(default=200.0, ge=0, le=1e7)
    """Of both lasers together."""
    ripple_db: float = Field(default=0.3, ge=0, le=6)
    """Peak ripple of the loss. Ripple and echoes shrink where they would lift T above 1."""
    ripple_period_hz: float = Field(default=125e6, ge=2e7)
    echoes: tuple[Echo, ...] = Field(
        default=(Echo(amplitude=0.03, delay_s=4.1e-9), Echo(amplitude=0.012, delay_s=12.3e-9)),
        max_length=8,
    )
    """Field amplitudes relative to the direct path."""
    noisy_band_hz: tuple[float, float] = (200e6, 230e6)
    """Sub-channels between these waveform frequencies get more noise."""
    noisy_band_excess: float = Field(default=4.0, ge=0, le=1000)
    user_loss_db: tuple[Annotated[float, Field(ge=0, le=100)], ...] = ()
    """More loss on each user's path."""
    user_excess_noise: tuple[Annotated[float, Field(ge=0, le=1000)], ...] = ()
    """More excess noise on each user's path."""
    fade_db: float = Field(default=0.0, ge=0, le=100)
    """More loss that comes and goes, as a raised cosine."""
    fade_period_s: float = Field(default=20.0, gt=0)
    lo_loss_db: float = Field(default=0.0, ge=0, le=200)
    """Between the LO and the detector. 200 is a fibre that is not plugged in."""
    stuck_shutter: bool = False
    """Alice's light stays blocked, whatever her instruments report."""
    lo_drift_per_s: float = Field(default=0.0, ge=-1, le=1)
    """The relative change of the LO's power in a second. It turns back at 20%."""
    lo_scatter: float = Field(default=0.0, ge=0, le=0.2)
    """The relative scatter of the LO's power from record to record, rms."""
    lo_shot_excess: float = Field(default=0.0, ge=-0.5, le=0.5)
    """The LO's power is higher by this share while the signal is blocked."""
    lo_step_error: float = Field(default=0.0, ge=-0.5, le=0.5)
    """A step of the LO's power from lo_laser.power_dbm, in dB, is larger by this share."""
    rin_db_per_hz: float | None = Field(default=None, ge=-200, le=-100, examples=[-150.0])
    """The LO's white relative intensity noise, one-sided. Without it there is none."""
    cmrr_db: float = Field(default=25.0, ge=0, le=100)
    """How far the balanced detector suppresses the power of that noise."""
    polarisation_rad: tuple[float, float] = (0.0, 0.0)
    """The signal's angle from the LO on the Poincare sphere, and its bearing. pi is crossed."""
    polarisation_drift_rad_per_s: float = Field(default=0.0, ge=0, le=10)
    """How fast the fibre moves the signal over that sphere, along a winding path."""
    attack: Literal["none", "intercept-resend"] = "none"
    """Eve measures each mode by heterodyne at the channel's input, and sends on what she found."""
    attack_band_hz: tuple[float, float] = (0.0, 1e12)
    attack_start_s: float = Field(default=0.0, ge=0)
    beat_error_hz: float = Field(default=2.7e6, ge=-5e9, le=5e9)
    """How far the lasers' beat lies from what they were set to."""
    beat_drift_hz_per_s: float = Field(default=0.0, ge=-1e9, le=1e9)
    """How fast the beat moves on from there, by the bench's clock."""
    dither_hz: float = Field(default=0.0, ge=0, le=1e9)
    """The peak swing of a laser's sinusoidal frequency dither."""
    dither_rate_hz: float = Field(default=888.0, ge=1, le=1e6)
    """How often that dither repeats."""
    clock_ppm: float = Field(default=3.0, ge=-1000, le=1000)
    """The scope's clock against the AWG's."""
    trigger_delay_s: float = Field(default=3.217e-6, ge=0, le=1e-2)
    electronic_noise: float = Field(default=0.08, ge=0, le=1000)
    """In shot-noise units, with 9 dBm of LO on the detector."""
    hybrid_gain_ratio: float = Field(default=0.93, gt=0, le=10)
    """The second detector's electrical gain over the first one's."""
    hybrid_phase_error_rad: float = Field(default=0.07, ge=-1.6, le=1.6)
    hybrid_delay_s: float = Field(default=1.2e-10, ge=-5e-9, le=5e-9)
    lo_phase_rad: float = Field(default=1.0, ge=-7, le=7)
    """The quadrature that a locked LO measures with no voltage on its phase shifter."""
    lo_jitter_rad: float = Field(default=0.01, ge=0, le=1)
    """What the lock leaves of the lasers' phase noise, rms."""
    spur_hz: float = Field(default=100e6, gt=0)
    spur_v: float = Field(default=0.0, ge=0, le=1)
    """The amplitude of a line that the detector's cable picks up."""
    spur_shot_ratio: float = Field(default=1.0, ge=0, le=100)
    """The line's amplitude in shot-noise records, over that in signal records."""
    spur_dark_ratio: float = Field(default=1.0, ge=0, le=100)
    """The line's amplitude in dark records, over that in signal records."""
    saturation_shot_rms: float = Field(default=0.0, ge=0, le=1e6)
    """The detector follows L tanh(v / L); this is L over the nominal shot noise's rms. 0 is linear."""
    lo_saturation_w: float = Field(default=0.018, gt=0)
    """LO power on one detector at which its gain collapses."""
    output_swing_v: float = Field(default=1.8, gt=0)
    adc_bits: int = Field(default=10, ge=4, le=16)
    awg_hold: bool = True
    """The DAC holds each sample, which scales amplitudes by sinc(f / rate)."""
    driver_bandwidth_hz: float = Field(default=2e9, ge=0, le=1e12)
    """The one pole of the modulator's amplifier; 0 for none."""
    driver_ripple_db: float = Field(default=0.0, ge=0, le=6)
    """Peak ripple of that amplifier's power response."""
    driver_ripple_period_hz: float = Field(default=150e6, ge=2e7)
    modulator_loss_db: float = Field(default=5.0, ge=0, le=40)
    bias_points_v: tuple[float, float, float] = (4.12, 7.27, 5.24)
    """The modulator's true nulls and quadrature point."""
    bias_drift_v_per_s: float = Field(default=0.0, ge=-10, le=10)
    controller_dither_rad: float = Field(default=0.0, ge=0, le=0.3)
    """How far the lab's own bias controller swings each electrode, as pi V / V_pi."""
    controller_dither_hz: float = Field(default=1.2e3, ge=10, le=1e5)
    """The rate of that swing on I. Those on Q and the phase are a tenth higher and lower."""
    iq_gain_error: float = Field(default=0.01, ge=-0.5, le=0.5)
    extinction_db: float = Field(default=45.0, ge=0)
    """Of each arm; what it lets through no bias can null."""
    meter_noise_w: float = Field(default=2e-11, ge=0)
    meter_lag: float = Field(default=0.0, ge=0, le=0.8)
    """The share of each reading of the power meter that is carried into the next."""
    earlier_state: int | None = Field(default=None, ge=0, examples=[1])
    """Seeds a random state in which an earlier user left the instruments."""
    settling_s: float = Field(default=0.0, ge=0, le=600)
    """How long the instruments' slow steps take, such as arming or a change of clock."""
    extra_samples: int = Field(default=0, ge=-(10**6), le=10**6)
    """The scope delivers this many samples more than it was asked for."""
    keeps_replies: bool = False
    """Replies that nobody has read outlive the connection. An earlier state implies this."""
    transport: Literal["socket", "vxi-11", "hislip"] = "socket"
    """How the instruments with a network port are served."""
    faults: tuple[Fault, ...] = Field(default=(), max_length=64)
    """Such as [{ kind = "dropped-block", instrument = "scope", after = 5, times = 2 }]."""


@dataclass(frozen=True)
class Hardware:
    """What the data sheets say, taken as true."""

    receiver: str
    efficiency: float
    detector_gain_v_per_a: float
    detector_bandwidth_hz: float
    drive_gain: float  # from AWG volts to units of V_pi
    bias_v_pi: tuple[float, float, float]
    bias_channels: tuple[int, ...]  # none if the lab's own controller holds the bias
    lo_phase_channel: int
    lo_phase_v_pi: float
    tap_db: float
    scope_channels: tuple[int, ...]
    # The public grid of modes, on which excess noise is defined.
    fft_size: int
    prefix_samples: int
    bins: range
    user_widths: tuple[int, ...]
    lo_power_dbm: float = 9.0  # the nominal setting
    sample_rate_hz: float = 2e9  # of that grid
    attenuator_channel: int | None = None  # of the supply, for an attenuator driven by a voltage
    squeezer_channels: tuple[int, ...] = ()  # of the polarisation controller's own supply
    squeezer_max_v: float = 1.0
    # The bench file's limits, by output. The twins watch them, and never enforce them.
    limits: tuple[tuple[str, float], ...] = ()

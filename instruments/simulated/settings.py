"""The truth about the simulated bench. The receiver and the estimators never see it."""

from dataclasses import dataclass

from pydantic import Field

from instruments.section import Section


class Echo(Section):
    amplitude: float = Field(ge=-0.9, le=0.9)
    delay_s: float = Field(gt=0, le=2e-7)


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
    beat_error_hz: float = Field(default=2.7e6, ge=-1e9, le=1e9)
    """How far the lasers' beat lies from what they were set to."""
    clock_ppm: float = Field(default=3.0, ge=-1000, le=1000)
    """The scope's clock against the AWG's."""
    trigger_delay_s: float = Field(default=3.217e-6, ge=0, le=1e-2)
    electronic_noise: float = Field(default=0.08, ge=0, le=1000)
    """In shot-noise units, with 9 dBm of LO on the detector."""
    lo_saturation_w: float = Field(default=0.018, gt=0)
    """LO power on one detector at which its gain collapses."""
    output_swing_v: float = Field(default=1.8, gt=0)
    adc_bits: int = Field(default=10, ge=4, le=16)
    modulator_loss_db: float = Field(default=5.0, ge=0, le=40)
    bias_points_v: tuple[float, float, float] = (4.12, 7.27, 5.24)
    """The modulator's true nulls and quadrature point."""
    iq_gain_error: float = Field(default=0.01, ge=-0.5, le=0.5)
    extinction_db: float = Field(default=45.0, ge=0)
    """Of each arm; what it lets through no bias can null."""
    meter_noise_w: float = Field(default=2e-11, ge=0)


@dataclass(frozen=True)
class Hardware:
    """What the data sheets say, taken as true."""

    receiver: str
    efficiency: float
    detector_gain_v_per_a: float
    detector_bandwidth_hz: float
    drive_gain: float  # from AWG volts to units of V_pi
    bias_v_pi: tuple[float, float, float]
    bias_channels: tuple[int, ...]
    tap_db: float
    scope_channels: tuple[int, ...]
    # The public grid of modes, on which excess noise is defined.
    fft_size: int
    prefix_samples: int
    bins: range

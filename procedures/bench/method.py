"""The tables of the bench file that say what is sent and how it is analysed."""

from typing import Literal

from pydantic import Field

from instruments.section import Section


class Transmitter(Section):
    """The spectrum. Frequencies lie within the waveform, and are rounded to the subcarrier grid.

    Those left out shrink by powers of two until they fit the AWG.
    """

    modulation_variance: float = Field(default=5.0, ge=0.01, le=1e4)
    """V_A per quadrature, in shot-noise units. Adaptive allocation may move this power about."""
    subcarriers: int = Field(default=128, ge=2, le=4096)
    spacing_hz: float | None = Field(default=None, ge=1e4, le=1e9, examples=[1.953125e6])
    """It must divide the AWG's rate. Without it, it shrinks to keep the band within 250 MHz."""
    first_subcarrier_hz: float | None = Field(default=None, gt=0, le=1e11, examples=[78.125e6])
    prefix_fraction: float = Field(default=0.0625, ge=0.01, le=0.5)
    """The cyclic prefix over the symbol. Echoes within half of it do no harm."""
    phase_tone_gap_hz: float | None = Field(default=None, gt=0, le=1e11, examples=[101.5625e6])
    """From the last subcarrier up to the tone that tracks the lasers' phase."""
    phase_tone_db: float = Field(default=12.0, ge=-20, le=30)
    """Its power over that of all subcarriers at V_A."""
    clock_tone_hz: float | None = Field(default=None, gt=0, le=1e11, examples=[31.25e6])
    """Below the band. The distance of the two tones gives the clock error."""
    clock_tone_db: float = Field(default=0.0, ge=-20, le=30)
    response_groups: int | None = Field(default=None, ge=0, le=64, examples=[16])
    """Parts of the band that the meter measures; 0 for none. Without it, 16, or 8 by a manual meter."""


class Frame(Section):
    """What a frame holds."""

    duration_s: float = Field(default=1e-3, ge=1e-5, le=0.1)
    """Rounded up to the AWG's length rule."""
    preamble_symbols: int = Field(default=32, ge=8, le=4096)
    pilot_symbols: int = Field(default=64, ge=0, le=65536)


class Pilots(Section):
    """Estimating the sub-channels' gains."""

    power_db: float = Field(default=3.0, ge=-30, le=20)
    """Over the data's power. The preamble has it too."""
    frames: int = Field(default=2, ge=1, le=1000)
    """Frames of pilots alone, before sub-channels are selected."""
    scheme: Literal["constant", "window"] = "constant"
    """Light every subcarrier, or put the same energy into a window that slides over them."""
    window: int | None = Field(default=None, ge=1, le=4096, examples=[64])
    """Its width in subcarriers. Without it, half the band."""
    repeats: int | None = Field(default=None, ge=1, le=10_000_000, examples=[8])
    """Of the pattern in a pilot frame. Without it, as many as fit."""
    estimator: Literal["delay", "mmse", "least-squares"] = "delay"
    """For the gains that detection uses. "delay" fits the link's impulse response."""
    repeat_when_moved: bool = True
    """Repeat the pilot phase when the gains have moved by more than their error."""


class Selection(Section):
    """Which sub-channels carry data."""

    rule: Literal["key-rate", "threshold", "best", "all"] = "key-rate"
    """With "key-rate", each also gets its own V_A; where no key is to be had, "threshold" serves."""
    best: int | None = Field(default=None, ge=1, le=4096, examples=[96])
    """How many the rule "best" takes, of each user. Without it, three quarters."""
    max_noise_to_gain: float | None = Field(default=None, gt=0, examples=[7.0])
    """All noise per quadrature, referred to Alice. Without it, 1.4 times the median."""


class Codebook(Section):
    dimension: int | None = Field(default=None, ge=1, le=256, examples=[8])
    """Of a codeword. Without it, 8."""
    codewords: int | None = Field(default=None, ge=2, le=1024, examples=[16])
    """In the Gaussian codebook. Without it, 16."""
    codebook_seed: int | None = Field(default=None, ge=0, le=2**62, examples=[0])
    codebook_file: str | None = Field(default=None, max_length=4096, examples=["codebook.csv"])
    """Your own codewords instead, one in each row, as .npy or text. They are scaled to V_A."""


class Detection(Codebook):
    """What data frames carry."""

    mode: Literal["single", "collective"] = "single"
    """Gaussian values, or codewords whose errors are counted. Codewords give no key."""


class Link(Codebook):
    name: str | None = Field(default=None, min_length=1, max_length=60)
    sender: str = Field(default="Alice", min_length=1, max_length=60)
    receiver: str | None = Field(default=None, min_length=1, max_length=60)
    subchannels: int | None = Field(default=None, ge=1, le=4096)


class Users(Section):
    """Each user is a link from a sender to a receiver, with its own part of the band."""

    count: int | None = Field(default=None, ge=1, le=64, examples=[1])
    """Users with equal parts of the band."""
    links: tuple[Link, ...] = Field(default=(), max_length=64)
    """Or each on its own: name, sender, receiver, subchannels, and the codebook keys of [detection]."""
    sharing: Literal["bands", "spread"] = "bands"
    """Codewords stay in their user's part, or are spread over all parts and so interfere."""


class Receiver(Section):
    """Bob's detection."""

    kind: Literal["rf-heterodyne", "heterodyne", "homodyne"] = "rf-heterodyne"
    """One detector and an offset LO; a hybrid and two detectors; or a phase-locked LO."""
    lo_offset_hz: float | None = Field(default=None, ge=-1e11, le=1e11, examples=[250e6])
    """Where the waveform's 0 Hz appears on the scope. Without it, 250 MHz for RF heterodyne, else 0."""
    beat_search_hz: float = Field(default=25e6, ge=1e5, le=1e9)
    """How far from there the receiver looks for it."""
    linewidth_hz: float | None = Field(default=None, gt=0, le=1e7, examples=[200.0])
    """Sets the phase tracker. Without it, it is measured in each frame."""
    corrections: Literal["always", "when-sure"] = "always"
    """Whether compression and the LO's scatter count even where they could be chance."""


class Security(Section):
    """What the key rate assumes."""

    beta: float = Field(default=0.95, gt=0, le=1)
    """The efficiency of reconciliation."""
    trusted_detector: bool = True
    """Whether the detector's loss and noise are out of an eavesdropper's reach."""
    disclosed_fraction: float = Field(default=0.5, gt=0, lt=1)
    """Of the data symbols, for estimating the channel. They give no key."""
    failure_probability: float = Field(default=1e-10, ge=1e-100, le=0.1)
    """Of each of parameter estimation, smoothing and privacy amplification."""
    image_suppression_db: float = Field(default=40.0, ge=0, le=200)
    """The modulator's image is a copy that leaks. A worse figure counts if the run measures one."""


class Monitor(Section):
    """Alarms, and what `labapp monitor` does by itself."""

    max_excess_noise: float = Field(default=0.1, ge=0)
    """In shot-noise units. The alarm is raised where the excess noise is surely above it."""
    max_lo_drift: float = Field(default=0.05, gt=0, le=10)
    """The relative change of the shot-noise unit since the capture began."""
    max_loss_change_db: float = Field(default=0.5, gt=0, le=100)
    """How far the channel's loss may move, either way, from that of the first frames."""
    window_frames: int = Field(default=32, ge=1, le=256)
    """The monitor shows at most this many data frames, and fewer after the link has changed."""
    recalibrate_s: float = Field(default=600.0, gt=0)
    """The longest time between full calibrations. Each begins a new file."""
    file_size_mb: float = Field(default=2000.0, gt=0)
    """A new file begins once this size is reached."""


class Run(Section):
    """How much is recorded."""

    frames: int = Field(default=8, ge=1, le=10_000_000)
    """Data frames."""
    wanted_excess_noise_stderr: float = Field(default=0.002, gt=0, le=1000)
    """In shot-noise units. The error budget says how many frames this would take."""
    store_raw: bool = True
    """Keep the ADC codes. Without them, a capture is reprocessed from its quadratures."""
    note: str = Field(default="", max_length=10_000)
    """For the lab book."""

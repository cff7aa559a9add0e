"""What an analysis reports. `--json`, the summary and the tables all read from here."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from procedures.plain import plain


@dataclass(frozen=True)
class Subchannel:
    index: int
    user: str
    frequency_hz: float
    selected: bool
    source: str | None  # "data" or "pilots": the symbols behind T and xi
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    electronic_noise: float
    noise_to_gain: float
    gain: float  # the MMSE amplitude gain, scaled so that its square is T
    gain_stderr: float
    phase_rad: float


@dataclass(frozen=True)
class Rejection:
    record: int
    kind: str
    reason: str


@dataclass(frozen=True)
class LockSummary:
    """Means over the locked frames."""

    start_s: float
    beat_hz: float
    clock_ppm: float
    linewidth_hz: float
    phase_error_rad: float


@dataclass(frozen=True)
class SingleSummary:
    """Single adaptive detection: signal over noise of z', and the leak between its values."""

    snr: float
    predicted_snr: float
    common_gain_snr: float  # had one gain served all sub-channels
    leak: float  # relative to the signal


@dataclass(frozen=True)
class CodewordSummary:
    """Collective detection. Rates and bounds are errors per codeword."""

    blocks: int
    errors: int
    error_rate: float
    error_rate_low: float  # the 95% interval
    error_rate_high: float
    predicted_error_rate: float
    predicted_error_rate_stderr: float
    union_bound: float
    rayleigh_bound: float  # for gains that fade about this mean
    inversion_error_rate: float
    decorrelator_error_rate: float
    bits_per_codeword: float


@dataclass(frozen=True)
class UserResult:
    name: str
    sender: str
    receiver: str
    subchannels: int  # in use
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    single_detection: SingleSummary | None
    collective_detection: CodewordSummary | None


@dataclass(frozen=True)
class PilotSummary:
    """Amplitude gains, scaled so that their squares are T."""

    estimator: str
    moves: int  # frames in which the gains had moved by more than their error
    single_carrier_gain: float
    single_carrier_gain_stderr: float
    single_carrier_snr: float
    window_gains: tuple[float, ...]  # the mean under the sliding window, step by step


@dataclass(frozen=True)
class HybridSummary:
    """The mismatch of the second detector, which was corrected."""

    gain_ratio: float
    phase_error_rad: float
    delay_s: float


@dataclass(frozen=True)
class HomodyneSummary:
    x_frames: int
    p_frames: int
    lo_phase_error_rad: float  # rms over the data frames


@dataclass(frozen=True)
class Result:
    """NaN marks a value that was not measured; JSON has null there."""

    receiver: str
    frames: int
    frames_rejected: int
    samples: int
    transmittance: float
    transmittance_stderr: float
    excess_noise: float
    excess_noise_stderr: float
    electronic_noise: float
    modulation_variance: float
    key_rate_bps: float
    finite_key_rate_bps: float
    lock: LockSummary | None
    hybrid: HybridSummary | None
    homodyne: HomodyneSummary | None
    pilots: PilotSummary | None
    single_detection: SingleSummary | None
    collective_detection: CodewordSummary | None
    users: tuple[UserResult, ...]
    warnings: tuple[str, ...]
    rejections: tuple[Rejection, ...]
    subchannels: tuple[Subchannel, ...]
    capture: str | None = None
    origin: str | None = None
    status: str | None = None

    @property
    def measured(self) -> bool:
        return math.isfinite(self.transmittance)

    def column(self, name: str) -> np.ndarray:
        """Return one value of every sub-channel, such as `column("transmittance")`."""
        return np.array([getattr(subchannel, name) for subchannel in self.subchannels])

    def as_json(self) -> dict[str, Any]:
        return dict(plain(self))
